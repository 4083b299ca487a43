package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/events"
	"github.com/jims-mesh/jims/internal/identity"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/seqset"
	"github.com/jims-mesh/jims/internal/topic"
	"github.com/jims-mesh/jims/internal/wire"
)

// freshKept is how many new entries a peer can catch up on without a look at the whole buffer.
const freshKept = 2048

// shelves tracks the entries that may be offered.
type shelves struct {
	wire.Shelves
	order uint32          // of the latest to be shared
	fresh []*buffer.Entry // the latest, oldest first
}

func shelfOf(kind message.Kind) wire.Shelf {
	if kind.IsControl() {
		return wire.Control
	}
	return wire.Data
}

func (c *Core) share(e *buffer.Entry) {
	if e.Is(buffer.Shared|buffer.Partial) || e.Stream.Kind == message.KindQueue && e.Stream.Node == c.self {
		return
	}
	s, shelf := &c.shelves, shelfOf(e.Stream.Kind)
	s.Digests[shelf] ^= e.ID().Key()
	s.Counts[shelf]++
	s.order++
	e.Flags, e.Order = e.Flags|buffer.Shared, s.order
	if len(s.fresh) == 2*freshKept {
		s.fresh = slices.Delete(s.fresh, 0, freshKept)
	}
	s.fresh = append(s.fresh, e)
}

// wants reports whether this node is a destination of a route's messages.
func (c *Core) wants(route *message.Route) bool {
	switch route.Kind {
	case message.KindQueue:
		return route.Node == c.self
	case message.KindTopic:
		return c.interests.Wants(route.Name)
	}
	return false
}

// arrived acts on a whole message that has just been stored.
func (c *Core) arrived(e *buffer.Entry, m *message.Message) {
	c.revealing = append(c.revealing, e)
	switch {
	case e.Stream.Kind.IsControl():
		c.learn(e, m)
	case !c.wants(&e.Stream.Route):
	case e.Is(buffer.InSession) && !e.Is(buffer.Own):
		c.await(e, m, c.store.Now())
	default:
		c.deliver(e, m)
	}
}

// deliver hands a message to the broker, which shows it only once the next commit has made that lasting.
func (c *Core) deliver(e *buffer.Entry, m *message.Message) {
	if last := len(c.revealing) - 1; last < 0 || c.revealing[last] != e {
		if c.revealing = append(c.revealing, e); e.Is(buffer.Pending) {
			c.revealedLater[e] = struct{}{} // the commit that stores it may be under way, and does not have this
		}
	}
	e.Flags |= buffer.Delivered | buffer.Pending
	c.counters.Delivered++
	c.note(events.Delivered, e, identity.ID{}, "")
	if c.consumers.Claim(e, m); !e.Is(buffer.Unconfirmed) {
		c.Confirm(e)
	}
}

// Confirm tells a delivered message's origin, in the next commit, that it has arrived. The broker puts that off by
// marking the entry Unconfirmed as it claims it, and then calls this itself. The caller holds the lock.
func (c *Core) Confirm(e *buffer.Entry) {
	e.Flags &^= buffer.Unconfirmed
	c.store.Save(e)
	if e.Is(buffer.Own) {
		c.outboxChanged()
	} else {
		c.receipts.owe(e.Stream.ID, e.Stream.Route, seqset.Range{First: e.Seq, Last: e.Seq}, e.Deadline)
	}
}

// SetInterests says which topics have subscribers here. Held messages that are newly wanted are delivered.
// The caller holds the lock, and commits.
func (c *Core) SetInterests(patterns []string) {
	before := c.interests
	c.interests = topic.NewInterests(patterns)
	var wanted []*buffer.Entry
	for stream := range c.store.Streams() {
		if stream.Kind == message.KindTopic && c.interests.Wants(stream.Name) && !before.Wants(stream.Name) {
			wanted = slices.AppendSeq(wanted, stream.Entries())
		}
	}
	now := c.store.Now()
	c.deliverHeld(wanted, func(*buffer.Entry) time.Duration { return now })
	c.announcer.review(c, now)
}

// deliverHeld delivers those of some wanted entries that have not been; since says when a session's wait began.
func (c *Core) deliverHeld(entries []*buffer.Entry, since func(*buffer.Entry) time.Duration) {
	const perCommit = 400
	now := c.store.Now()
	for _, e := range entries {
		switch {
		case e.Is(buffer.Delivered|buffer.Partial|buffer.Gone) || e.Deadline <= now:
		case e.Is(buffer.InSession) && !e.Is(buffer.Own):
			if m, err := c.store.Read(e); err == nil {
				c.await(e, m, since(e))
			}
		default:
			if c.deliver(e, nil); len(c.revealing) >= perCommit {
				c.Commit()
			}
		}
	}
	c.releaseSessions()
}

// resume brings the entries found at the start into play.
func (c *Core) resume() {
	var control, wanted, denied []*buffer.Entry
	for stream := range c.store.Streams() {
		wants := c.wants(&stream.Route)
		for e := range stream.Entries() {
			if e.Is(buffer.Recovered) && stream.Origin == c.self {
				e.Flags |= buffer.Own | buffer.Sent
			}
			switch c.share(e); {
			case c.denied[stream.Origin] && !e.Is(buffer.Delivered):
				denied = append(denied, e)
			case stream.Kind.IsControl():
				control = append(control, e)
			case wants && !e.Is(buffer.Delivered):
				wanted = append(wanted, e)
			}
		}
	}
	for _, e := range denied {
		c.store.Remove(e, buffer.Evicted)
		c.store.Checkpoint()
	}
	for _, e := range control {
		if m, err := c.store.Read(e); err == nil {
			c.learn(e, m)
		}
	}
	c.deliverHeld(wanted, func(e *buffer.Entry) time.Duration { return e.Arrived })
}

// keeper is the core as its buffer sees it.
type keeper struct{ *Core }

func (c keeper) Appraise(now time.Duration, e *buffer.Entry) (scale float32, spare, evictable bool) {
	view := c.viewOf(now, e)
	switch {
	case e.Deadline <= now:
		return 1, true, true
	case e.Is(buffer.Partial):
		evictable = c.claims[e.ID()] == nil
	case e.Is(buffer.Own):
		evictable = view.Spare || e.Is(buffer.Transient)
	default:
		evictable = !e.Is(buffer.InSession) || e.Is(buffer.Delivered) || !c.wants(&e.Stream.Route)
	}
	return c.policy.Scale(now, view), view.Spare, evictable
}

func (c keeper) Removed(e *buffer.Entry, why buffer.Reason) {
	if s, shelf := &c.shelves, shelfOf(e.Stream.Kind); e.Is(buffer.Shared) {
		s.Digests[shelf] ^= e.ID().Key()
		s.Counts[shelf]--
	}
	if e.Stream.Kind.IsControl() {
		c.unlearn(e)
		return
	}
	switch why {
	case buffer.Evicted:
		c.counters.Evicted++
	case buffer.Expired:
		c.counters.Expired++
	}
	c.note(events.Removed, e, identity.ID{}, string(why))
	delete(c.partials, e.ID())
	if e.Is(buffer.Own) {
		if (why == buffer.Expired || why == buffer.Evicted) && e.Stream.Kind == message.KindTopic && !e.Is(buffer.Unconfirmed) && c.viewOf(0, e).Spare {
			c.store.SetFate(e.ID(), buffer.FateDelivered)
		}
		c.outboxChanged()
	}
	if e.Owed() && c.consumers != nil {
		c.consumers.Removed(e)
	}
}

// learn acts on a control message, which replaces any before it in its stream.
func (c *Core) learn(e *buffer.Entry, m *message.Message) {
	switch m.Kind {
	case message.KindReceipt:
		c.learnReceipt(e, m)
	case message.KindAnnouncement:
		c.learnAnnouncement(e, m)
	}
	if last := e.Stream.Last(); last != nil {
		for _, older := range slices.Collect(e.Stream.Between(0, last.Seq-1)) {
			c.store.Remove(older, buffer.Superseded)
		}
	}
}

func (c *Core) unlearn(e *buffer.Entry) {
	switch e.Stream.Kind {
	case message.KindReceipt:
		c.receipts.forget(e)
		c.view.receiptsChanged()
	case message.KindAnnouncement:
		c.directory.forget(e)
		c.view.targetsChanged()
	}
}
