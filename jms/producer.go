package jms

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	// A connection has at most windowBytes of unconfirmed sends, each counted with sendOverhead.
	windowBytes  = 16 << 20
	sendOverhead = 8 << 10

	maxHeaderBytes = 56 << 10
	maxHeaders     = 250
)

// Producer sends to one destination. Set its fields before sending.
type Producer struct {
	// Priority is from 0 to 9, and starts as 4.
	Priority int
	// TTL is each message's lifetime. Zero means the daemon's default.
	TTL time.Duration
	// Persistent starts as true. A message that is not persistent is delivered at most once, and may be lost.
	Persistent bool

	session     *Session
	destination Destination
}

// Producer returns a producer. The daemon checks the destination at each send.
func (s *Session) Producer(destination Destination) *Producer {
	return &Producer{Priority: 4, Persistent: true, session: s, destination: destination}
}

// Send returns the message's ID once the daemon has it on disk. If the context ends first, the message may or
// may not have been sent; give it a DedupID to be able to try again. In a transacted session Send only adds
// the message to the transaction, and the ID is "".
func (p *Producer) Send(ctx context.Context, m *Message) (id string, err error) {
	confirmation, err := p.SendAsync(ctx, m)
	if err != nil {
		return "", err
	}
	if err := p.session.conn.await(ctx, confirmation.request); err != nil {
		return "", err
	}
	return confirmation.request.reply.Get(stomp.MessageID), nil
}

// SendAsync is Send without the wait, which lets many messages share one write to the disk. They keep their
// order. It blocks only while too many sends are unconfirmed.
func (p *Producer) SendAsync(ctx context.Context, m *Message) (*Confirmation, error) {
	s := p.session
	if err := cmp.Or(ctx.Err(), s.checkOpen()); err != nil {
		return nil, err
	}
	frame, err := p.encode(m)
	if err != nil {
		return nil, err
	}
	r := newRequest(frame)
	if s.mode == Transacted {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.sends = append(s.sends, frame)
		r.finish(stomp.Frame{}, nil)
		return &Confirmation{r}, nil
	}
	weight := min(windowBytes, int64(len(m.Body))+sendOverhead)
	if err := s.conn.window.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	r.then = func(error) { s.conn.window.Release(weight) }
	s.conn.submit(r)
	return &Confirmation{r}, nil
}

// SendAndWait sends the message and then waits, as [Connection.Wait] does, until it is delivered. It returns
// the ID whenever the message was sent, so that a caller who gives up can cancel it.
func (p *Producer) SendAndWait(ctx context.Context, m *Message) (id string, err error) {
	if p.session.mode == Transacted {
		return "", refusal.New(refusal.Invalid, "in a transacted session, wait for the IDs that Commit returns")
	}
	if err := p.session.conn.checkSocket(); err != nil {
		return "", err
	}
	if id, err = p.Send(ctx, m); err != nil {
		return "", err
	}
	return id, p.session.conn.Wait(ctx, id)
}

// Confirmation is the daemon's answer to a send, which may not have come yet.
type Confirmation struct{ request *request }

// Wait returns what Send would have. If the context ends first, the send goes on.
func (c *Confirmation) Wait(ctx context.Context) (id string, err error) {
	if err := c.request.wait(ctx); err != nil {
		return "", err
	}
	return c.request.reply.Get(stomp.MessageID), nil
}

func (p *Producer) encode(m *Message) (outgoing, error) {
	if len(m.Body) > maxBody {
		return outgoing{}, refusal.New(refusal.Limit, "the body is %s and the limit is %s; split it",
			units.Size(len(m.Body)), units.Size(maxBody))
	}
	f := stomp.NewFrame(stomp.Send,
		"destination", string(p.destination),
		"content-length", strconv.Itoa(len(m.Body)),
		stomp.DedupID, cmp.Or(m.DedupID, rand.Text()),
		stomp.Priority, strconv.Itoa(p.Priority),
		stomp.Persistent, strconv.FormatBool(p.Persistent),
		stomp.ContentType, m.ContentType,
		stomp.Type, m.Type,
		stomp.CorrelationID, m.CorrelationID,
		stomp.ReplyTo, string(m.ReplyTo),
	)
	if p.TTL != 0 {
		f.Add(stomp.TTL, milliseconds(p.TTL))
	}
	if err := m.addProperties(&f); err != nil {
		return outgoing{}, err
	}
	return outgoing{f, bytes.Clone(m.Body)}, checkHeaders(f)
}

// checkHeaders refuses here what would make the daemon close the link, or would not arrive as it was given.
func checkHeaders(f stomp.Frame) error {
	size := 0
	for _, h := range f.Headers {
		line := h.Name + h.Value
		if !utf8.ValidString(h.Name) || !utf8.ValidString(h.Value) || strings.Contains(line, "\x00") {
			return refusal.New(refusal.Invalid,
				"%.40q must be UTF-8 text without a NUL; binary data belongs in the body", h.Name)
		}
		size += len(line) + len(":\n")
		for _, escaped := range []string{":", "\\", "\r", "\n"} {
			size += strings.Count(line, escaped)
		}
	}
	if size > maxHeaderBytes || len(f.Headers) > maxHeaders {
		return refusal.New(refusal.Limit,
			"the headers pass the limit of %d, or of %s in all", maxHeaders, units.Size(maxHeaderBytes))
	}
	return nil
}

// milliseconds rounds away from zero, so that a tiny duration does not become 0, which would mean the default.
func milliseconds(d time.Duration) string {
	return strconv.FormatInt(d.Milliseconds()+int64(cmp.Compare(d%time.Millisecond, 0)), 10)
}
