package mesh

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// maxEmptySessions bounds those that are remembered although every member that came has been displaced.
const maxEmptySessions = 1024

// sessions is those of which some members have come (SU5).
type sessions struct {
	byKey    map[message.ID]*waitingSession
	byMember map[*buffer.Entry]*waitingSession
	places   uint64
	// displacedAt is when members were last displaced, until dropped has been raised to tell the peers.
	displacedAt time.Duration
	dropped     uint32
}

// waitingSession is an incomplete session. Only the parts that this node wants count.
type waitingSession struct {
	key      message.ID
	parts    []sessionPart
	deadline time.Duration
	grown    bool // since it was last found incomplete

	// shortestWait is the least of its time-out and the TTLs of the members that have come, and longestLife the greatest TTL.
	shortestWait, longestLife time.Duration

	members map[*buffer.Entry]struct{} // that wait here
	bytes   int64

	// priority, and then the lower place, decide which session makes way for which.
	priority    uint8
	place       uint64
	lastArrival time.Duration
	patience    time.Duration
	displaced   bool // since its last arrival
}

type sessionPart struct {
	route        message.Route
	stream       message.StreamID
	first, count uint32
}

// Assembly is a session that has become whole.
type Assembly struct {
	// Fresh are the members that are delivered now, in their sender's order.
	Fresh []*buffer.Entry
	// Earlier are the topic members that were delivered before, when the node wanted no more than those.
	Earlier []*buffer.Entry
	// Spent are the topics of earlier members that are no longer held.
	Spent []string
}

func newSessions() sessions {
	return sessions{byKey: map[message.ID]*waitingSession{}, byMember: map[*buffer.Entry]*waitingSession{}}
}

func inSendersOrder(a, b *buffer.Entry) int { return cmp.Compare(a.Serial, b.Serial) }

func (w *sessions) nextPlace() uint64 {
	w.places++
	return w.places
}

// drop stops counting a member as waiting.
func (w *sessions) drop(e *buffer.Entry) {
	session := w.byMember[e]
	if session == nil {
		return
	}
	delete(w.byMember, e)
	delete(session.members, e)
	session.bytes -= e.Size()
	if len(session.members) == 0 && len(w.byKey) > maxEmptySessions {
		delete(w.byKey, session.key)
	}
}

func (w *sessions) end(session *waitingSession) {
	for e := range session.members {
		delete(w.byMember, e)
	}
	delete(w.byKey, session.key)
}

// await notes a wanted member. The time-out runs from the first, and waiting is of no use once any has expired.
func (c *Core) await(e *buffer.Entry, m *message.Message, since time.Duration) {
	w, now := &c.sessions, c.store.Now()
	timeout := time.Duration(m.Session.Timeout) * time.Millisecond
	deadline := min(since+timeout, e.Deadline)
	key := m.SessionID()
	session := w.byKey[key]
	if session == nil {
		session = &waitingSession{
			key: key, deadline: deadline, shortestWait: timeout, members: map[*buffer.Entry]struct{}{},
			priority: m.Urgency(), place: w.nextPlace(), patience: leastPatience,
		}
		for _, part := range m.Session.Parts {
			route := m.PartRoute(part)
			session.parts = append(session.parts, sessionPart{route, route.Stream(), part.First, part.Count})
		}
		w.byKey[key] = session
	}
	if session.displaced {
		// It had only paused. Without more patience, two sessions that come by turns could displace each other for ever.
		session.patience = max(session.patience, 2*(now-session.lastArrival))
	}
	session.deadline = min(session.deadline, deadline)
	session.shortestWait = min(session.shortestWait, m.Lifetime())
	session.longestLife = max(session.longestLife, m.Lifetime())
	session.grown, session.displaced, session.lastArrival = true, false, now
	if w.byMember[e] == nil {
		w.byMember[e], session.members[e] = session, struct{}{}
		session.bytes += e.Size()
	}
}

// wantedMembers yields each with its part.
func (c *Core) wantedMembers(session *waitingSession) iter.Seq2[message.ID, *sessionPart] {
	return func(yield func(message.ID, *sessionPart) bool) {
		for i := range session.parts {
			part := &session.parts[i]
			if !c.wants(&part.route) {
				continue
			}
			for i := range part.count {
				if !yield(message.ID{Stream: part.stream, Seq: part.first + i}, part) {
					return
				}
			}
		}
	}
}

// releaseSessions delivers each session that has become whole, in one commit and in its sender's order.
func (c *Core) releaseSessions() {
	now := c.store.Now()
	for _, session := range c.sessions.byKey {
		if !session.grown || now >= session.deadline {
			continue
		}
		session.grown = false
		if assembly, whole := c.gather(session, now); whole {
			c.sessions.end(session)
			c.deliverSession(assembly)
		}
	}
}

// gather sorts a session's members, if none is missing.
func (c *Core) gather(session *waitingSession, now time.Duration) (a Assembly, whole bool) {
	for id, part := range c.wantedMembers(session) {
		e := c.store.Get(id)
		alive := e != nil && now < e.Deadline
		delivered := e == nil && c.store.Fate(id) == buffer.FateDelivered || e != nil && e.Is(buffer.Delivered)
		switch {
		case delivered && part.route.Kind == message.KindQueue:
		case delivered && alive:
			a.Earlier = append(a.Earlier, e)
		case delivered:
			a.Spent = append(a.Spent, part.route.Name)
		case !alive || e.Is(buffer.Partial):
			return Assembly{}, false
		default:
			a.Fresh = append(a.Fresh, e)
		}
	}
	slices.SortFunc(a.Fresh, inSendersOrder)
	a.Spent = slices.Compact(a.Spent)
	return a, true
}

func (c *Core) deliverSession(a Assembly) {
	if len(a.Fresh) == 0 {
		return
	}
	for _, e := range a.Earlier {
		c.hide(e)
	}
	for _, e := range a.Fresh {
		c.markDelivered(e)
	}
	c.consumers.ClaimSession(a)
	for _, e := range a.Fresh {
		c.confirmUnlessPutOff(e)
	}
	c.census.discard()
}

// WholeSessionsOnly leaves out of some topic entries each session that is not whole on a pattern's topics, so that a
// late subscriber is not shown a part. One that becomes whole later is given to it then. It reads a member of each
// session whose header it is not given. The caller holds the lock.
func (c *Core) WholeSessionsOnly(entries []*buffer.Entry, pattern string, headers iter.Seq[*message.Header]) ([]*buffer.Entry, error) {
	whole := map[*buffer.Entry]bool{}
	for header := range headers {
		c.noteWhole(whole, header, pattern)
	}
	var kept []*buffer.Entry
	for _, e := range entries {
		if _, known := whole[e]; !known && e.Is(buffer.InSession) {
			m, err := c.store.Read(e)
			if errors.Is(err, buffer.ErrUnreadable) {
				return nil, err
			}
			if err == nil {
				c.noteWhole(whole, &m.Header, pattern)
			}
		}
		if whole[e] || !e.Is(buffer.InSession) {
			kept = append(kept, e)
		}
	}
	return kept, nil
}

// noteWhole records, for the held members of a message's session on a pattern's topics, whether all of them are here.
func (c *Core) noteWhole(whole map[*buffer.Entry]bool, m *message.Header, pattern string) {
	now, complete := c.store.Now(), true
	var members []*buffer.Entry
	for _, part := range m.Session.Parts {
		if len(part.Node) > 0 || !topic.Match(pattern, part.Name) {
			continue
		}
		stream := c.store.Stream(m.PartRoute(part).Stream())
		for i := range part.Count {
			member := stream.Get(part.First + i)
			complete = complete && member != nil && member.Is(buffer.Delivered) && now < member.Deadline
			members = append(members, member)
		}
	}
	for _, member := range members {
		whole[member] = complete
	}
}
