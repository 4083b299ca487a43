package mesh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// State is how far a message published here has got.
type State string

// The states.
const (
	Queued    State = "queued"
	Handed    State = "handed" // to a carrier, or to some of a topic's subscribers
	Delivered State = "delivered"
	Expired   State = "expired"
	Cancelled State = "cancelled"
)

// Why the outbox cannot do as asked.
var (
	ErrUnknownMessage = errors.New("unknown message")
	ErrTooLate        = errors.New("too late to cancel")
)

// Sent is a message published here. Of one that has left the buffer only the ID, route and state are known.
type Sent struct {
	ID             message.ID
	Route          message.Route
	NodeName       string // of a queue's node
	State          State
	Size           int64
	Priority       uint8
	Age, Remaining time.Duration
	// Carriers counts the nodes that it was handed to, and Waiting those known to want it that have sent no receipt.
	Carriers, Waiting int
}

func fateState(fate buffer.Fate) State {
	switch fate {
	case buffer.FateDelivered:
		return Delivered
	case buffer.FateCancelled:
		return Cancelled
	}
	return Expired
}

func (c *Core) stateOf(now time.Duration, e *buffer.Entry) State {
	switch {
	case e.Lapsed():
		return fateState(c.store.Fate(e.ID()))
	case c.delivered(now, e), c.isBeingRead(now, e):
		return Delivered
	case e.Deadline <= now, c.givenUp(e):
		return Expired
	case e.Copy.Handed > 0:
		return Handed
	}
	return Queued
}

// isBeingRead reports whether a topic message's only subscriber is one here that has yet to accept it. Whoever waits for
// delivery is answered by that, although the message is kept, and is pending again if the subscriber goes without it.
func (c *Core) isBeingRead(now time.Duration, e *buffer.Entry) bool {
	return e.Unread() && !e.Is(buffer.Unconfirmed) && len(c.viewOf(now, e).Targets) == 0 && c.view.wantedHere
}

func (c *Core) describe(now time.Duration, e *buffer.Entry) Sent {
	sent := Sent{
		ID: e.ID(), Route: e.Stream.Route, NodeName: c.NameOf(e.Stream.Node), State: c.stateOf(now, e), Size: int64(e.BodySize),
		Priority: e.Priority, Age: now - e.Arrived, Remaining: max(0, e.Deadline-now), Carriers: int(e.Copy.Handed),
	}
	if sent.State != Delivered {
		sent.Waiting = len(c.viewOf(now, e).Targets)
	}
	return sent
}

// Outbox returns how many messages are queued or handed, and up to limit of those published here for other nodes or
// for topics: the pending ones, oldest first, then the finished ones, latest first.
func (c *Core) Outbox(limit int) (pending int, list []Sent) {
	c.Lock()
	defer c.Unlock()
	now := c.store.Now()
	waiting := shortlist{limit: limit, order: func(a, b *buffer.Entry) int { return cmp.Compare(a.Arrived, b.Arrived) }}
	finished := shortlist{limit: limit, order: func(a, b *buffer.Entry) int { return cmp.Compare(b.Arrived, a.Arrived) }}
	for stream := range c.store.Streams() {
		if stream.Origin != c.self || stream.Kind.IsControl() {
			continue
		}
		local := stream.Node == c.self
		for e := range stream.Entries() {
			if !e.Is(buffer.Own) || local && !e.Is(buffer.Unconfirmed) {
				continue
			}
			if state := c.stateOf(now, e); state == Queued || state == Handed {
				pending++
				waiting.consider(e)
			} else {
				finished.consider(e)
			}
		}
	}
	if limit <= 0 {
		return pending, nil
	}
	entries := slices.Concat(waiting.best(), finished.best())
	for _, e := range entries[:min(limit, len(entries))] {
		list = append(list, c.describe(now, e))
	}
	return pending, append(list, c.departed(limit-len(list))...)
}

// shortlist finds the first few entries in some order without sorting them all.
type shortlist struct {
	limit   int
	order   func(a, b *buffer.Entry) int
	entries []*buffer.Entry
}

func (s *shortlist) consider(e *buffer.Entry) {
	if s.limit <= 0 {
		return
	}
	if s.entries = append(s.entries, e); len(s.entries) >= 4*s.limit {
		s.best()
	}
}

func (s *shortlist) best() []*buffer.Entry {
	slices.SortFunc(s.entries, s.order)
	s.entries = s.entries[:min(len(s.entries), s.limit)]
	return s.entries
}

// departed lists the latest of our messages that have left the buffer.
func (c *Core) departed(limit int) (list []Sent) {
	trim := func() {
		slices.SortFunc(list, func(a, b Sent) int {
			return cmp.Or(cmp.Compare(b.Route.Epoch, a.Route.Epoch), cmp.Compare(a.Route.Name, b.Route.Name), cmp.Compare(b.ID.Seq, a.ID.Seq))
		})
		list = list[:min(len(list), limit)]
	}
	for stream, route := range c.store.OwnStreams() {
		if route.Node == c.self {
			continue
		}
		for _, fate := range []buffer.Fate{buffer.FateDelivered, buffer.FateExpired, buffer.FateCancelled} {
			seqs, room := c.store.Fates(stream, fate), limit
			for _, r := range slices.Backward(seqs.Ranges()) {
				for seq := r.Last; seq >= max(r.First, 1) && room > 0; seq, room = seq-1, room-1 {
					list = append(list, Sent{ID: message.ID{Stream: stream, Seq: seq}, Route: route, NodeName: c.NameOf(route.Node), State: fateState(fate)})
				}
			}
		}
		if len(list) > 2*limit {
			trim()
		}
	}
	trim()
	return list
}

// Sent returns one message published here.
func (c *Core) Sent(id message.ID) (Sent, error) {
	c.Lock()
	defer c.Unlock()
	return c.sent(id)
}

func (c *Core) sent(id message.ID) (Sent, error) {
	if e := c.store.Get(id); e != nil && e.Is(buffer.Own) && !e.Stream.Kind.IsControl() {
		return c.describe(c.store.Now(), e), nil
	}
	if route, own := c.store.OwnRoute(id.Stream); own && c.store.Fate(id) != buffer.NoFate {
		return Sent{ID: id, Route: route, NodeName: c.NameOf(route.Node), State: fateState(c.store.Fate(id))}, nil
	}
	return Sent{}, fmt.Errorf("%w: %s was not published on this node; `jims outbox` lists those that were", ErrUnknownMessage, id)
}

// AwaitSent returns a message once it is delivered, expired or cancelled, or as it stands when ctx ends.
func (c *Core) AwaitSent(ctx context.Context, id message.ID) (Sent, error) {
	for {
		c.Lock()
		sent, err := c.sent(id)
		if c.outboxWatchers == nil {
			c.outboxWatchers = make(chan struct{})
		}
		changed := c.outboxWatchers
		c.Unlock()
		if err != nil || sent.State != Queued && sent.State != Handed {
			return sent, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return sent, ctx.Err()
		}
	}
}

func (c *Core) outboxChanged() {
	if c.outboxWatchers != nil {
		close(c.outboxWatchers)
		c.outboxWatchers = nil
	}
}

// Cancel withdraws a message that has not begun to leave or can never fit, and with it the rest of its session.
// It returns how many messages that is.
func (c *Core) Cancel(ctx context.Context, id message.ID) (int, error) {
	c.Lock()
	members, err := c.cancellable(id)
	for _, e := range members {
		c.store.Remove(e, buffer.Cancelled)
	}
	commit := c.Commit()
	c.signal()
	c.Unlock()
	if err != nil {
		return 0, err
	}
	return len(members), commit.Wait(ctx)
}

func (c *Core) cancellable(id message.ID) ([]*buffer.Entry, error) {
	sent, err := c.sent(id)
	if err != nil || sent.State == Cancelled {
		return nil, err
	}
	members := []*buffer.Entry{c.store.Get(id)}
	if e := members[0]; e != nil && e.Is(buffer.InSession) {
		m, err := c.store.Read(e)
		if err != nil {
			return nil, err
		}
		members = nil
		for _, part := range m.Session.Parts {
			stream := c.store.Stream(m.PartRoute(part).Stream())
			for i := range part.Count {
				members = append(members, stream.Get(part.First+i))
			}
		}
	}
	held := slices.DeleteFunc(slices.Clone(members), func(e *buffer.Entry) bool { return e == nil || e.Owed() })
	if slices.ContainsFunc(held, func(e *buffer.Entry) bool { return c.refusedForGood(e) != nil }) {
		return held, nil
	}
	if slices.ContainsFunc(members, func(e *buffer.Entry) bool { return e == nil || e.Is(buffer.Sent|buffer.Delivered) }) {
		return nil, fmt.Errorf("%w: %s, or part of its session, has already been passed on or has expired; its state is %q", ErrTooLate, id, sent.State)
	}
	return members, nil
}
