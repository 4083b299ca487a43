package jms

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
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

	// mu is held from choosing messages until the frames about them are in line, so that none follows its
	// consumer's UNSUBSCRIBE. Methods of Session and Consumer whose names end in Locked run with it held.
	mu       sync.Mutex
	closed   bool
	sends    []outgoing // of the open transaction
	received []*Message // handed to the program and not yet settled
	lost     []*Message // received in the open transaction, by consumers that have been closed
}

// Session starts a session. It costs nothing at the daemon.
func (c *Connection) Session(mode Mode) *Session { return &Session{conn: c, mode: mode} }

// Commit applies the sends and acknowledgements since the last Commit or Rollback, all or none, and returns the
// IDs of the messages sent. Their receivers get all of them, in order, or none.
//
// The daemon first sees the sends here, so this is where a bad destination or a limit shows. A refusal rolls the
// transaction back and wraps [ErrRolledBack].
//
// If the context ends first the outcome is unknown and the transaction is kept: calling Commit again is safe.
func (s *Session) Commit(ctx context.Context) ([]string, error) {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := cmp.Or(s.checkTransacted(), ctx.Err()); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.lost) > 0 {
		s.rollBackLocked()
		return nil, fmt.Errorf("%w: a consumer was closed before its messages were committed; commit first",
			ErrRolledBack)
	}
	sends := len(s.sends)
	received := slices.Clone(s.received)
	if sends == 0 && len(received) == 0 {
		return nil, nil
	}
	r := s.commitRequest(s.sends, received)
	s.conn.submit(r)
	s.mu.Unlock()
	err := s.conn.await(ctx, r)
	s.mu.Lock()
	if err != nil && isPassing(err) {
		return nil, err
	}
	// Meanwhile other goroutines may have begun the next transaction, or closed the session.
	s.sends = slices.Delete(s.sends, 0, min(sends, len(s.sends)))
	included := make(map[*Message]bool, len(received))
	for _, m := range received {
		included[m] = true
	}
	isIncluded := func(m *Message) bool { return included[m] }
	s.lost = slices.DeleteFunc(s.lost, isIncluded)
	received = s.takeLocked(isIncluded)
	if err != nil {
		s.redeliverLocked(received)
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

// Rollback drops the sends since the last Commit or Rollback, and has what was received delivered again, as
// [Session.Recover] does.
func (s *Session) Rollback(ctx context.Context) error {
	if err := s.checkTransacted(); err != nil {
		return err
	}
	return s.Recover(ctx)
}

// Recover has every persistent message that was received and not acknowledged delivered again. A queue or a durable
// subscription starts again at the first of them; on another subscription they follow what has been fetched ahead.
// In a transacted session it is Rollback.
func (s *Session) Recover(ctx context.Context) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.checkOpen(); err != nil {
		return err
	}
	s.mu.Lock()
	requests := s.rollBackLocked()
	s.mu.Unlock()
	return waitAll(ctx, requests)
}

func (s *Session) rollBackLocked() []*request {
	s.sends, s.lost = nil, nil
	return s.redeliverLocked(s.takeLocked(func(*Message) bool { return true }))
}

// Close closes the session's consumers and drops any open transaction.
func (s *Session) Close() error {
	s.mu.Lock()
	s.closed = true
	s.sends = nil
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
