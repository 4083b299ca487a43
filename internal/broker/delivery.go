package broker

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/selector"
)

// Delivery is a message on its way to a program.
type Delivery struct {
	ID          message.ID
	Destination string
	// OriginalDestination is where a message in the dead-letter queue was sent.
	OriginalDestination string
	// DeadReason is why it is there: failed, rejected, expired or undeclared.
	DeadReason  string
	Origin      identity.ID
	OriginName  string // empty until the origin's announcement has come
	Timestamp   int64  // Unix milliseconds by the origin's clock, which may be wrong
	Remaining   time.Duration
	Priority    uint8
	Persistent  bool
	Redelivered bool
	// Failures counts the earlier deliveries that were refused.
	Failures int
	// Session describes the session that the message is in, if any.
	Session *message.Session
	// Properties are the sender's. A reply-to queue on the sender's node is given that node's ID.
	Properties []message.Property
	Size       int64
	Body       io.ReadCloser
}

// Why a message is not delivered, beside the store's errors.
var (
	errExpired     = errors.New("the message has expired")
	errNotSelected = errors.New("the selector does not pick the message")
	errUnopenable  = errors.New("the message was sealed wrongly")
)

// remaining is how long a backlog still has to deliver a message.
func (bl *backlog) remaining(now time.Duration, e *buffer.Entry) time.Duration {
	if bl.plain() {
		return e.Deadline - now
	}
	if hold := bl.hold(e); hold != nil {
		return e.EndOf(*hold) - now
	}
	return 0
}

// endUndeliverable removes a message that has turned out to be of no use to anyone. The store sets damaged ones aside.
func (b *Broker) endUndeliverable(n *mesh.Locked, e *buffer.Entry, cause error) {
	switch {
	case e.Is(buffer.Gone):
	case errors.Is(cause, errExpired) && e.Deadline <= n.Store.Now():
		n.Store.Expire(e)
	case errors.Is(cause, errUnopenable):
		origin := e.Stream.Origin.Short()
		latest := fmt.Sprintf("the latest was %s to %s, from node %s", e.ID(), destinationOf(e), origin)
		b.core.Health().Tally(health.Unopenable, 1, func(total uint64) string {
			count := units.Count(total, "message")
			return fmt.Sprintf("%s could not be decrypted, and had to be dropped; %s", count, latest)
		}, "check the memory and the software of the node that sent it")
		n.Store.Remove(e, buffer.Unopenable)
	}
}

func (b *Broker) delivery(n *mesh.Locked, bl *backlog, e *buffer.Entry, filter *selector.Selector) (*Delivery, error) {
	remaining := bl.remaining(n.Store.Now(), e)
	if remaining <= 0 {
		return nil, errExpired
	}
	m, err := n.Store.Read(e)
	if err != nil {
		return nil, err
	}
	cipher, properties, err := b.open(m)
	if err != nil {
		return nil, errors.Join(errUnopenable, err)
	}
	f := &fields{message: m, properties: properties, read: true}
	if !f.mayMatch(filter) {
		return nil, errNotSelected
	}
	d := &Delivery{
		ID:          m.ID,
		Destination: Destination{Queue: m.Kind == message.KindQueue, Name: m.Name}.String(),
		Origin:      m.Origin,
		OriginName:  n.NameOf(m.Origin),
		Timestamp:   m.Timestamp,
		Remaining:   remaining,
		Priority:    m.Priority,
		Persistent:  !m.Transient,
		Session:     m.Session,
		Properties:  properties,
		Size:        m.ContentSize(),
		Redelivered: e.Is(buffer.Recovered),
	}
	if hold := bl.hold(e); hold != nil {
		d.Redelivered = hold.Shown
		d.Failures = int(hold.Tries)
		d.DeadReason = reasons[hold.Cause]
	}
	if bl.holdID(e) == deadLetterID {
		d.OriginalDestination = d.Destination
		d.Destination = Destination{Queue: true, Name: DeadLetterQueue}.String()
	}
	for i, p := range properties {
		if p.Name == "reply-to" && d.Origin != b.core.ID() && isLocalQueue(p.Value) {
			properties[i].Value += "@" + d.Origin.String()
		}
	}
	if !m.Chunked() {
		content, err := cipher.OpenChunk(0, m.Body)
		if err != nil {
			return nil, errors.Join(errUnopenable, err)
		}
		d.Body = io.NopCloser(bytes.NewReader(content))
		return d, nil
	}
	body, err := n.OpenBody(e, m)
	d.Body = &longBody{CheckedBody: body, cipher: cipher, count: m.Chunks()}
	return d, err
}

// isLocalQueue reports whether a destination is a queue with no node named.
func isLocalQueue(destination string) bool {
	return strings.HasPrefix(destination, "/queue/") && !strings.Contains(destination, "@")
}

// verify reads a long body through before any of it is shown, so that no program gets part of a damaged message.
func (d *Delivery) verify() error {
	body, long := d.Body.(*longBody)
	if !long {
		return nil
	}
	if _, err := io.Copy(io.Discard, body); err != nil {
		return errors.Join(err, body.Close())
	}
	body.next = 0
	return nil
}

type longBody struct {
	mesh.CheckedBody
	cipher        message.Cipher
	next, count   int
	space, unread []byte
}

func (b *longBody) Read(into []byte) (int, error) {
	if len(b.unread) == 0 {
		if b.next == b.count {
			return 0, io.EOF
		}
		if b.space == nil {
			b.space = make([]byte, message.ChunkSize)
		}
		chunk, err := b.ReadChunk(b.next, b.space)
		if err != nil {
			return 0, err
		}
		if b.unread, err = b.cipher.OpenChunk(b.next, chunk); err != nil {
			return 0, errors.Join(errUnopenable, err)
		}
		b.next++
	}
	n := copy(into, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}
