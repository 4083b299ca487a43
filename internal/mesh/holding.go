package mesh

import (
	"errors"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// freshKept is how many new entries a peer can catch up on without a look at the whole buffer.
const freshKept = 2048

// shelves tracks the entries that may be offered.
type shelves struct {
	wire.Shelves
	order uint32          // of the latest to be shared
	fresh []*buffer.Entry // the latest, oldest first; nil where one has gone, so that its memory is freed
}

func shelfOf(kind message.Kind) wire.Shelf {
	if kind.IsControl() {
		return wire.Control
	}
	return wire.Data
}

func (c *Core) share(e *buffer.Entry) {
	if e.Is(buffer.Shared|buffer.Partial) || e.Lapsed() || e.Stream.Kind == message.KindQueue && e.Stream.Node == c.self {
		return
	}
	s, shelf := &c.shelves, shelfOf(e.Stream.Kind)
	s.Digests[shelf] ^= e.ID().Key()
	s.Counts[shelf]++
	s.order++
	c.store.Share(e, s.order)
	if len(s.fresh) == 2*freshKept {
		s.fresh = slices.Delete(s.fresh, 0, freshKept)
	}
	s.fresh = append(s.fresh, e)
}

func (c *Core) unshare(e *buffer.Entry) {
	if !e.Is(buffer.Shared) {
		return
	}
	s, shelf := &c.shelves, shelfOf(e.Stream.Kind)
	s.Digests[shelf] ^= e.ID().Key()
	s.Counts[shelf]--
	c.store.Unshare(e)
	if behind := s.order - e.Order; int64(behind) < int64(len(s.fresh)) {
		s.fresh[len(s.fresh)-1-int(behind)] = nil
	}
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
	c.markDelivered(e)
	c.consumers.Claim(e, m)
	c.confirmUnlessPutOff(e)
}

// hide keeps an entry from being shown until the next commit is on disk.
func (c *Core) hide(e *buffer.Entry) {
	if last := len(c.revealing) - 1; last >= 0 && c.revealing[last] == e {
		return
	}
	c.revealing = append(c.revealing, e)
	if e.Is(buffer.Pending) {
		c.revealedLater[e]++ // the commit that stores it may be under way, and does not have this
	}
	c.store.Hide(e)
}

func (c *Core) markDelivered(e *buffer.Entry) {
	c.hide(e)
	c.store.MarkDelivered(e)
	if e.Is(buffer.Own) && !e.Is(buffer.Transient) && e.Stream.Kind == message.KindTopic {
		c.store.MarkUnread(e)
	}
	c.counters.Delivered++
	c.note(events.Delivered, e, identity.ID{}, "")
}

func (c *Core) confirmUnlessPutOff(e *buffer.Entry) {
	if !e.Is(buffer.Unconfirmed) {
		c.Confirm(e)
	}
}

// Confirm tells a delivered message's origin, in the next commit, that it has arrived. The broker puts that off by
// marking the entry Unconfirmed as it claims it, and then calls this itself. The caller holds the lock.
func (c *Core) Confirm(e *buffer.Entry) {
	c.store.SetUnconfirmed(e, false)
	if e.Is(buffer.Own) {
		c.outboxChanged()
	} else {
		c.owe(e)
	}
}

// SetInterests says which topics have subscribers here. Held messages that are newly wanted are delivered.
// The caller holds the lock, and commits.
func (c *Core) SetInterests(patterns []string) {
	before := c.interests
	c.interests = topic.NewInterests(patterns)
	if !slices.Equal(before.Patterns(), c.interests.Patterns()) {
		c.view.targetsChanged()
	}
	c.census.discard()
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
			if m := c.readOrRetry(e); m != nil {
				c.await(e, m, since(e))
			}
		default:
			c.deliver(e, nil)
			if len(c.revealing) >= perCommit {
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
		c.receipts.awaitPages(stream)
		for e := range stream.Entries() {
			if e.Is(buffer.Recovered) && stream.Origin == c.self {
				c.store.Reclaim(e)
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
	// Announcements come first, since they say which receipts count.
	isAnnouncement := func(e *buffer.Entry) bool { return e.Stream.Kind == message.KindAnnouncement }
	for _, first := range []bool{true, false} {
		for _, e := range control {
			if isAnnouncement(e) == first {
				c.learnHeld(e)
			}
		}
	}
	c.deliverHeld(wanted, func(e *buffer.Entry) time.Duration { return e.Arrived })
}

// readOrRetry reads a message that is to be acted on. If that cannot be done now, the next tick takes it up.
func (c *Core) readOrRetry(e *buffer.Entry) *message.Message {
	m, err := c.store.Read(e)
	if errors.Is(err, buffer.ErrUnreadable) {
		c.unread = append(c.unread, e)
	}
	return m
}

func (c *Core) retryUnread() {
	unread := c.unread
	c.unread = nil
	for _, e := range unread {
		if e.Stream.Kind.IsControl() {
			c.learnHeld(e)
		} else if c.wants(&e.Stream.Route) {
			c.deliverHeld([]*buffer.Entry{e}, func(e *buffer.Entry) time.Duration { return c.store.Now() })
		}
	}
}

func (c *Core) learnHeld(e *buffer.Entry) {
	if m := c.readOrRetry(e); m != nil {
		c.learn(e, m)
	}
}

// learn acts on a control message, which replaces any before it in its stream.
func (c *Core) learn(e *buffer.Entry, m *message.Message) {
	switch m.Kind {
	case message.KindReceipt, message.KindPageReceipt:
		c.learnReceipt(e, m)
	case message.KindRefusal:
		c.learnRefusal(e, m)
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
	case message.KindReceipt, message.KindPageReceipt:
		c.receipts.forget(e)
		c.view.receiptsChanged()
	case message.KindRefusal:
		c.refusals.forget(e)
	case message.KindAnnouncement:
		c.forgetAnnouncement(e)
	}
}
