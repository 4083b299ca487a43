package jms

import (
	"context"
	"slices"

	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

var errNotReceived = refusal.New(refusal.Invalid, "only a message from a consumer can be acknowledged")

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
	s.mu.Lock()
	var requests []*request
	err := context.Cause(m.consumer.life)
	if err == nil && !slices.Contains(s.received, m) && !m.consumer.hasSettled(m) {
		err = refusal.New(refusal.Invalid, "message %s has been handed back; acknowledge it when it comes again", m.ID)
	}
	if err == nil {
		covered := func(other *Message) bool { return other == m || s.mode == ClientAck }
		requests = s.acknowledgeLocked(s.takeLocked(covered))
	}
	s.mu.Unlock()
	switch {
	case err != nil:
		return err
	case len(requests) == 0:
		return s.conn.drain(ctx) // an earlier call may still be unconfirmed
	}
	return waitAll(ctx, requests)
}

// Nack hands an unacknowledged message back, to be delivered again behind those that have been fetched ahead or,
// after too many tries, moved to the dead-letter queue. A message that is not persistent is dropped.
func (m *Message) Nack(ctx context.Context) error {
	if m.consumer == nil {
		return errNotReceived
	}
	s := m.consumer.session
	s.mu.Lock()
	requests := s.releaseLocked(s.takeLocked(m.is))
	s.mu.Unlock()
	return waitAll(ctx, requests)
}

func (m *Message) is(other *Message) bool { return other == m }

// answer makes an ACK or a NACK. It names the message by subscription and ID, which stay valid after a reconnection.
func (m *Message) answer(command string) outgoing {
	return outgoing{Frame: stomp.NewFrame(command, "subscription", m.consumer.id, stomp.MessageID, m.ID)}
}

// takeLocked removes the chosen messages from those that await settlement, and returns them.
func (s *Session) takeLocked(chosen func(*Message) bool) (taken []*Message) {
	s.received = slices.DeleteFunc(s.received, func(m *Message) bool {
		if !chosen(m) {
			return false
		}
		taken = append(taken, m)
		return true
	})
	return taken
}

// acknowledgeLocked sends an ACK for each message. Each is repeated until confirmed, even if the caller gives up.
func (s *Session) acknowledgeLocked(messages []*Message) (requests []*request) {
	for _, m := range messages {
		m.consumer.settle(m)
		requests = append(requests, newRequest(m.answer(stomp.Ack)))
	}
	s.conn.submit(requests...)
	return requests
}

// releaseLocked hands messages back with a NACK. Each asks for its own RECEIPT frame, in which the daemon can refuse
// it. Without one, the daemon could refuse only with an ERROR frame, which ends the connection.
func (s *Session) releaseLocked(messages []*Message) (requests []*request) {
	for _, m := range messages {
		m.consumer.forget(m)
		r := newRequest(m.answer(stomp.Nack))
		r.once = true
		requests = append(requests, r)
	}
	s.conn.submit(requests...)
	return requests
}

// redeliverLocked releases messages so that they come again ahead of those that were fetched after them.
func (s *Session) redeliverLocked(messages []*Message) []*request {
	requests := s.releaseLocked(messages)
	consumers := map[*Consumer]struct{}{}
	for _, m := range messages {
		consumers[m.consumer] = struct{}{}
	}
	for _, m := range s.received {
		delete(consumers, m.consumer) // rewinding would take this one from the program
	}
	for c := range consumers {
		c.rewindLocked()
	}
	return requests
}
