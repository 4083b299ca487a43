package mesh

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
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

// await notes a wanted member. The time-out runs from the first.
func (c *Core) await(m *message.Message, since time.Duration) {
	first := m.Session.Parts[0]
	key := message.ID{Stream: m.PartRoute(first).Stream(), Seq: first.First}
	deadline := since + time.Duration(m.Session.Timeout)*time.Millisecond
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
