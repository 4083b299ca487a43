package mesh

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// A session is shown only when it is whole, so two that each have half of the buffer would wait for each other for
// ever. Members have had no receipt, and their senders still keep them. An incomplete session therefore makes way for
// any other message, for a session that comes before it, and for any session once it has stopped arriving.

const (
	// leastPatience is how long a session may go without a new member and keep its place.
	leastPatience = 5 * time.Second
	// droppedNewsAfter lets the answers about displaced members reach their giver before the news that undoes them.
	droppedNewsAfter = 500 * time.Millisecond
)

// sessionClaim is the session for which room is asked. It may be the first that is heard of it.
type sessionClaim struct {
	key      message.ID
	priority uint8
}

// yieldsTo reports whether a session must give up its room. A nil claim is for a message that is in no session.
func (w *sessions) yieldsTo(now time.Duration, session *waitingSession, claim *sessionClaim) bool {
	if claim == nil {
		return true
	}
	rival := w.byKey[claim.key]
	switch {
	case rival == session:
		return false
	case now-session.lastArrival >= session.patience:
		return true
	case claim.priority != session.priority:
		return claim.priority > session.priority
	}
	return rival != nil && rival.place < session.place
}

// immovable returns the bytes of the waiting members that a claim cannot displace.
func (w *sessions) immovable(now time.Duration, claim *sessionClaim) (bytes int64) {
	if claim == nil {
		return 0
	}
	for _, session := range w.byKey {
		if !w.yieldsTo(now, session, claim) {
			bytes += session.bytes
		}
	}
	return bytes
}

// displaceSessions drops waiting members until so many bytes are free, and reports whether there were any to drop.
func (c *Core) displaceSessions(now time.Duration, bytes int64, claim *sessionClaim) (displaced bool) {
	w := &c.sessions
	yielding := slices.DeleteFunc(slices.Collect(maps.Values(w.byKey)), func(session *waitingSession) bool {
		return session.bytes == 0 || !w.yieldsTo(now, session, claim)
	})
	slices.SortFunc(yielding, func(a, b *waitingSession) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), cmp.Compare(b.place, a.place))
	})
	for _, session := range yielding {
		members := slices.SortedFunc(maps.Keys(session.members), inSendersOrder)
		for _, e := range slices.Backward(members) {
			if bytes <= 0 {
				return displaced
			}
			bytes -= e.Size()
			c.store.Remove(e, buffer.Displaced)
			session.displaced, session.place = true, w.nextPlace()
			w.displacedAt, displaced = now, true
		}
	}
	return displaced
}

// announceDisplaced has the peers told, by way of the profile, that what they gave may be wanted again.
func (w *sessions) announceDisplaced(now time.Duration) {
	if w.displacedAt != 0 && now-w.displacedAt >= droppedNewsAfter {
		w.displacedAt = 0
		w.dropped++
	}
}

// leastSessionSize returns the bytes that the wanted part of a message's session is known to take, at least.
func (c *Core) leastSessionSize(m *message.Message) int64 {
	proven := buffer.SizeOf(m)
	if session := c.sessions.byKey[m.SessionID()]; session != nil {
		proven += session.bytes
	}
	if len(m.Session.Sizes) != len(m.Session.Parts) {
		return proven
	}
	// Members differ a little in their headers and proofs, but each has at least the session and a signature.
	const leastOverhead = 256
	overhead := int64(leastOverhead + sessionOverhead(m.Session.Parts))
	var declared int64
	for i, part := range m.Session.Parts {
		if route := m.PartRoute(part); c.wants(&route) {
			declared += int64(min(m.Session.Sizes[i], 1<<40)) + int64(part.Count)*overhead
		}
	}
	return max(proven, declared)
}

// sessionOverhead is the least that a session's description adds to each member.
func sessionOverhead(parts []message.Part) (bytes int) {
	for _, part := range parts {
		bytes += len(part.Name) + len(part.Node)
	}
	return bytes
}

// abandonSession drops what has come of a message's session, and returns the part of it that this node wants.
func (c *Core) abandonSession(m *message.Message) (wanted []message.Run, routes []message.Route) {
	if session := c.sessions.byKey[m.SessionID()]; session != nil {
		for e := range session.members {
			c.store.Remove(e, buffer.TooLarge)
		}
		c.sessions.end(session)
	}
	for _, part := range m.Session.Parts {
		if route := m.PartRoute(part); c.wants(&route) {
			wanted = append(wanted, message.Run{Stream: route.Stream(), First: part.First, Count: part.Count})
			routes = append(routes, route)
		}
	}
	return wanted, routes
}
