package jms

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/refusal"
	"github.com/jims-mesh/jims/internal/stomp"
)

// Mode says how a session's messages are acknowledged.
type Mode int

const (
	// AutoAck acknowledges a message as Receive returns it, or when Listen's handler returns nil.
	AutoAck Mode = iota
	// ClientAck has [Message.Ack] acknowledge everything that the session has received so far.
	ClientAck
	// IndividualAck has [Message.Ack] acknowledge that message alone.
	IndividualAck
	// Transacted holds sends and acknowledgements back until [Session.Commit] applies all of them or none.
	Transacted
)

// Session groups producers and consumers under one [Mode].
type Session struct {
	// Timeout is how long a receiving node waits for the rest of a committed group of messages before it drops
	// the part that it has. Zero means their lifetime. Set it before Commit.
	Timeout time.Duration

	conn       *Connection
	mode       Mode
	committing sync.Mutex

	mu       sync.Mutex
	closed   bool
	spoilt   bool       // the open transaction has lost a message that it received
	sends    []outgoing // of the open transaction
	received []*Message // handed to the program and not yet settled
}

// Session starts a session. It costs nothing at the daemon.
func (c *Connection) Session(mode Mode) *Session { return &Session{conn: c, mode: mode} }

// Commit applies the sends and acknowledgements since the last Commit or Rollback, all or none, and returns the
// IDs of the messages sent. Their receivers get all of them, in order, or none.
//
// A refusal rolls the transaction back and wraps [ErrRolledBack]. If the context ends first the outcome is
// unknown and the transaction is kept: calling Commit again is safe.
func (s *Session) Commit(ctx context.Context) ([]string, error) {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.checkTransacted(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	sends, received, spoilt := slices.Clone(s.sends), slices.Clone(s.received), s.spoilt
	s.mu.Unlock()
	if spoilt {
		s.rollBack()
		return nil, fmt.Errorf("%w: a consumer was closed before its messages were committed", ErrRolledBack)
	}
	if len(sends) == 0 && len(received) == 0 {
		return nil, nil
	}
	r := s.commitRequest(sends, received)
	err := s.conn.call(ctx, r)
	if err != nil && isPassing(err) {
		return nil, err
	}
	s.mu.Lock()
	s.sends = slices.Delete(s.sends, 0, len(sends))
	s.mu.Unlock()
	included := make(map[*Message]bool, len(received))
	for _, m := range received {
		included[m] = true
	}
	received = s.take(func(m *Message) bool { return included[m] })
	if err != nil {
		s.release(received)
		return nil, fmt.Errorf("%w: %w", ErrRolledBack, err)
	}
	for _, m := range received {
		m.consumer.settle(m)
	}
	return strings.FieldsFunc(r.reply.Get(stomp.MessageIDs), func(r rune) bool { return r == ',' }), nil
}

// commitRequest is the whole transaction at once, so that a new link can simply repeat it.
func (s *Session) commitRequest(sends []outgoing, received []*Message) *request {
	commit := stomp.NewFrame(stomp.Commit)
	if s.Timeout > 0 {
		commit.Add(stomp.SessionTimeout, milliseconds(s.Timeout))
	}
	frames := append([]outgoing{{Frame: stomp.NewFrame(stomp.Begin)}}, sends...)
	for _, m := range received {
		frames = append(frames, m.answer(stomp.Ack))
	}
	frames = append(frames, outgoing{Frame: commit})
	transaction := stomp.Header{Name: "transaction", Value: rand.Text()}
	for i := range frames {
		frames[i].Headers = append(slices.Clip(frames[i].Headers), transaction)
	}
	return newRequest(frames...)
}

// Rollback drops the sends since the last Commit or Rollback, and has what was received delivered again.
func (s *Session) Rollback(ctx context.Context) error {
	if err := s.checkTransacted(); err != nil {
		return err
	}
	return s.Recover(ctx)
}

// Recover has every message that was received and not acknowledged delivered again. In a transacted session it
// is Rollback.
func (s *Session) Recover(ctx context.Context) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	return s.rollBack().wait(ctx)
}

func (s *Session) rollBack() *request {
	s.mu.Lock()
	s.sends, s.spoilt = nil, false
	s.mu.Unlock()
	return s.release(s.take(func(*Message) bool { return true }))
}

// Close closes the session's consumers and drops any open transaction.
func (s *Session) Close() error {
	s.mu.Lock()
	s.closed, s.sends = true, nil
	s.mu.Unlock()
	var failures []error
	for _, consumer := range s.conn.openConsumers() {
		if consumer.session == s {
			failures = append(failures, consumer.Close())
		}
	}
	return errors.Join(failures...)
}

func (s *Session) checkOpen() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return ErrClosed
	}
	return context.Cause(s.conn.life)
}

func (s *Session) checkTransacted() error {
	if s.mode != Transacted {
		return refusal.New(refusal.Invalid, "the session is not transacted")
	}
	return s.checkOpen()
}

// take removes the chosen messages from those that await settlement, and returns them.
func (s *Session) take(chosen func(*Message) bool) (taken []*Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.received = slices.DeleteFunc(s.received, func(m *Message) bool {
		if !chosen(m) {
			return false
		}
		taken = append(taken, m)
		return true
	})
	return taken
}

// acknowledge is repeated until confirmed, whatever becomes of the caller.
func (s *Session) acknowledge(messages []*Message) *request {
	r := newRequest()
	for _, m := range messages {
		m.consumer.settle(m)
		r = s.conn.submit(newRequest(m.answer(stomp.Ack)))
	}
	if len(messages) == 0 {
		r.finish(stomp.Frame{}, nil)
	}
	return r
}

func (s *Session) release(messages []*Message) *request {
	r := newRequest()
	for _, m := range messages {
		m.consumer.forget(m)
		r.frames = append(r.frames, m.answer(stomp.Nack))
	}
	if len(messages) == 0 {
		r.finish(stomp.Frame{}, nil)
		return r
	}
	r.once = true
	return s.conn.submit(r)
}

// Ack acknowledges the message, or under [ClientAck] all that its session has received. Once it returns nil the
// acknowledgement is on the daemon's disk. Under [AutoAck] and [Transacted] it does nothing.
func (m *Message) Ack(ctx context.Context) error {
	if m.consumer == nil {
		return errNotReceived
	}
	s := m.consumer.session
	if s.mode == AutoAck || s.mode == Transacted {
		return nil
	}
	if m.consumer.life.Err() != nil {
		return context.Cause(m.consumer.life)
	}
	taken := s.take(func(other *Message) bool { return other == m || s.mode == ClientAck })
	if len(taken) == 0 {
		return s.conn.drain(ctx) // an earlier call may still be unconfirmed
	}
	return s.acknowledge(taken).wait(ctx)
}

// Nack hands an unacknowledged message back, to be delivered again or, after too many tries, moved to the
// dead-letter queue. A message that is not persistent is dropped.
func (m *Message) Nack(ctx context.Context) error {
	if m.consumer == nil {
		return errNotReceived
	}
	s := m.consumer.session
	return s.release(s.take(func(other *Message) bool { return other == m })).wait(ctx)
}

var errNotReceived = refusal.New(refusal.Invalid, "only a message from a consumer can be acknowledged")

// answer names the message in a way that holds on any link.
func (m *Message) answer(command string) outgoing {
	return outgoing{Frame: stomp.NewFrame(command, "subscription", m.consumer.id, stomp.MessageID, m.ID)}
}

func milliseconds(d time.Duration) string {
	return strconv.FormatInt((d + time.Millisecond - 1).Milliseconds(), 10)
}
