package mesh

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/topic"
)

// waitingSession is a session of which some members have come (SU5). Only the parts that this node wants count.
type waitingSession struct {
	parts    []sessionPart
	deadline time.Duration
	grown    bool // since it was last found incomplete
}

type sessionPart struct {
	route        message.Route
	stream       message.StreamID
	first, count uint32
}

// await notes a wanted member. The time-out runs from the first, and waiting is of no use once any has expired.
func (c *Core) await(e *buffer.Entry, m *message.Message, since time.Duration) {
	first := m.Session.Parts[0]
	key := message.ID{Stream: m.PartRoute(first).Stream(), Seq: first.First}
	deadline := min(since+time.Duration(m.Session.Timeout)*time.Millisecond, e.Deadline)
	session := c.sessions[key]
	if session == nil {
		session = &waitingSession{deadline: deadline}
		for _, part := range m.Session.Parts {
			route := m.PartRoute(part)
			session.parts = append(session.parts, sessionPart{route, route.Stream(), part.First, part.Count})
		}
		c.sessions[key] = session
	}
	session.deadline, session.grown = min(session.deadline, deadline), true
}

func (c *Core) wantedMembers(session *waitingSession) iter.Seq[message.ID] {
	return func(yield func(message.ID) bool) {
		for _, part := range session.parts {
			if !c.wants(&part.route) {
				continue
			}
			for i := range part.count {
				if !yield(message.ID{Stream: part.stream, Seq: part.first + i}) {
					return
				}
			}
		}
	}
}

// releaseSessions delivers each session that has become whole, in one commit and in its sender's order.
func (c *Core) releaseSessions() {
	now := c.store.Now()
	for key, session := range c.sessions {
		if !session.grown || now >= session.deadline {
			continue
		}
		session.grown = false
		if members, whole := c.gather(session, now); whole {
			delete(c.sessions, key)
			slices.SortFunc(members, func(a, b *buffer.Entry) int { return cmp.Compare(a.Serial, b.Serial) })
			for _, e := range members {
				c.deliver(e, nil)
			}
		}
	}
}

// gather returns a session's undelivered members, if none is missing.
func (c *Core) gather(session *waitingSession, now time.Duration) (members []*buffer.Entry, whole bool) {
	for id := range c.wantedMembers(session) {
		switch e := c.store.Get(id); {
		case e == nil && c.store.Fate(id) == buffer.FateDelivered, e != nil && e.Is(buffer.Delivered):
		case e == nil || e.Is(buffer.Partial) || e.Deadline <= now:
			return nil, false
		default:
			members = append(members, e)
		}
	}
	return members, true
}

// WithoutRemnants leaves out of some topic entries each session that has lost a member on a pattern's topics, by
// expiry or eviction, so that a late subscriber is not shown the rest. The caller holds the lock.
func (c *Core) WithoutRemnants(entries []*buffer.Entry, pattern string) []*buffer.Entry {
	remnant := map[*buffer.Entry]bool{}
	return slices.DeleteFunc(entries, func(e *buffer.Entry) bool {
		if _, known := remnant[e]; !known && e.Is(buffer.InSession) {
			members, lost := c.membersOn(e, pattern)
			for _, member := range append(members, e) {
				remnant[member] = lost
			}
		}
		return remnant[e]
	})
}

// membersOn returns what is held of an entry's session on a pattern's topics, and whether any of it has gone for good.
func (c *Core) membersOn(e *buffer.Entry, pattern string) (members []*buffer.Entry, lost bool) {
	m, err := c.store.Read(e)
	if err != nil {
		return nil, true
	}
	now := c.store.Now()
	for _, part := range m.Session.Parts {
		if len(part.Node) > 0 || !topic.Match(pattern, part.Name) {
			continue
		}
		stream := m.PartRoute(part).Stream()
		for i := range part.Count {
			id := message.ID{Stream: stream, Seq: part.First + i}
			if member := c.store.Get(id); member != nil {
				members, lost = append(members, member), lost || member.Deadline <= now
			} else {
				lost = lost || c.store.Fate(id) != buffer.NoFate
			}
		}
	}
	return members, lost
}

// timeOutSessions rolls back sessions that stayed incomplete, and refuses their late members.
func (c *Core) timeOutSessions(now time.Duration) {
	for key, session := range c.sessions {
		if now < session.deadline {
			session.grown = true // a subscription may have ended, leaving the rest whole
			continue
		}
		delete(c.sessions, key)
		for id := range c.wantedMembers(session) {
			if e := c.store.Get(id); e != nil && !e.Is(buffer.Delivered) {
				c.store.Remove(e, buffer.Incomplete)
			} else if e == nil && c.store.Fate(id) == buffer.NoFate {
				c.store.SetFate(id, buffer.FateExpired)
			}
		}
		c.options.Log.Info("a session timed out incomplete and was dropped", "first", key.String())
	}
	c.releaseSessions()
	c.CommitIfDue()
}
