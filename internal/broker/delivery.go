package broker

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/identity"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
)

// Delivery is a message on its way to a program.
type Delivery struct {
	ID          message.ID
	Destination string
	// OriginalDestination is where a message in the dead-letter queue was sent.
	OriginalDestination string
	Origin              identity.ID
	OriginName          string // empty until the origin's announcement has come
	Timestamp           int64  // Unix milliseconds by the origin's clock, which may be wrong
	Remaining           time.Duration
	Priority            uint8
	Persistent          bool
	Redelivered         bool
	// Failures counts the earlier deliveries that were refused.
	Failures int
	// Session describes the session that the message is in, if any.
	Session *message.Session
	// Properties are the sender's. A reply-to queue on the sender's node is given that node's ID.
	Properties []message.Property
	Size       int64
	Body       io.ReadCloser
}

var errUndeliverable = errors.New("the message has expired")

func (b *Broker) delivery(h *holder, e *buffer.Entry) (*Delivery, error) {
	remaining := e.Deadline - b.store.Now()
	if remaining <= 0 {
		return nil, errUndeliverable
	}
	m, err := b.store.Read(e)
	if err != nil {
		return nil, err
	}
	cipher, properties, err := b.open(m)
	if err != nil {
		return nil, err
	}
	d := &Delivery{
		ID: m.ID, Destination: Destination{Queue: m.Kind == message.KindQueue, Name: m.Name}.String(), Origin: m.Origin, OriginName: b.core.NameOf(m.Origin),
		Timestamp: m.Timestamp, Remaining: remaining, Priority: m.Priority, Persistent: !m.Transient, Session: m.Session,
		Properties: properties, Size: m.ContentSize(),
	}
	if hold := h.hold(e); hold != nil {
		d.Redelivered, d.Failures = hold.Shown, int(hold.Tries)
	}
	if h.holdID(e) == deadLetterID {
		d.OriginalDestination, d.Destination = d.Destination, Destination{Queue: true, Name: DeadLetterQueue}.String()
	}
	for i, p := range properties {
		if p.Name == "reply-to" && d.Origin != b.core.ID() && strings.HasPrefix(p.Value, "/queue/") && !strings.Contains(p.Value, "@") {
			properties[i].Value += "@" + d.Origin.String()
		}
	}
	if !m.Chunked() {
		content, err := cipher.OpenChunk(0, m.Body)
		d.Body = io.NopCloser(bytes.NewReader(content))
		return d, err
	}
	body, err := b.store.OpenBody(e, m)
	d.Body = &longBody{CheckedBody: mesh.CheckedBody{Core: b.core, Entry: e, Body: body}, cipher: cipher, count: m.Chunks()}
	return d, err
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
		if err == nil {
			b.unread, err = b.cipher.OpenChunk(b.next, chunk)
		}
		if b.next++; err != nil {
			return 0, err
		}
	}
	n := copy(into, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}
