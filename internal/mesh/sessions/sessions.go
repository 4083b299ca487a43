// Package sessions holds back the members of a session until all that this node wants of it have come, so that programs
// are shown the whole or nothing.
package sessions

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/message"
)

// maxEmptySessions bounds those that are remembered although every member that came has been displaced.
const maxEmptySessions = 1024

// Options are the parts of the node that the assembler uses.
type Options struct {
	Store     *buffer.Store
	Directory *directory.Directory
	Refusals  *refusals.Book
	Health    *health.Board
	// Deliver is given each session that has become whole.
	Deliver func(Assembly)
}

// Assembler has the sessions of which some members have come.
type Assembler struct {
	options  Options
	byKey    map[message.ID]*session
	byMember map[*buffer.Entry]*session
	places   uint64
	// displacedAt is when members were last displaced, until displacements has been raised to tell the peers.
	displacedAt   time.Duration
	displacements uint32
}

// session is one that is still incomplete. Only the parts that this node wants count.
type session struct {
	key      message.ID
	parts    []part
	deadline time.Duration
	grown    bool // since it was last found incomplete

	// shortestWait is the least of its time-out and the TTLs of the members that have come.
	shortestWait time.Duration
	// longestLife is the greatest of those TTLs.
	longestLife time.Duration

	members map[*buffer.Entry]struct{} // that wait here
	bytes   int64

	// priority, and then the lower place, decide which session makes way for which.
	priority    uint8
	place       uint64
	lastArrival time.Duration
	patience    time.Duration
	displaced   bool // since its last arrival
}

// part is a session's messages to one destination.
type part struct {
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

// New returns an assembler with no sessions. Members are added as they come, or are found at the start.
func New(options Options) *Assembler {
	return &Assembler{options: options, byKey: map[message.ID]*session{}, byMember: map[*buffer.Entry]*session{}}
}

// Len returns how many sessions are incomplete.
func (a *Assembler) Len() int { return len(a.byKey) }

func inSendersOrder(a, b *buffer.Entry) int { return cmp.Compare(a.Serial, b.Serial) }

func partsOf(m *message.Message) (parts []part) {
	for _, p := range m.Session.Parts {
		route := m.PartRoute(p)
		parts = append(parts, part{route: route, stream: route.Stream(), first: p.First, count: p.Count})
	}
	return parts
}

func (a *Assembler) nextPlace() uint64 {
	a.places++
	return a.places
}

// Await notes a wanted member, which has waited here since a time. The session's time-out runs from its first member,
// and it ends sooner if any member expires.
func (a *Assembler) Await(e *buffer.Entry, m *message.Message, since time.Duration) {
	now := a.options.Store.Now()
	timeout := time.Duration(m.Session.Timeout) * time.Millisecond
	deadline := min(since+timeout, e.Deadline)
	s := a.byKey[m.SessionID()]
	if s == nil {
		s = &session{
			key:          m.SessionID(),
			parts:        partsOf(m),
			deadline:     deadline,
			shortestWait: timeout,
			members:      map[*buffer.Entry]struct{}{},
			priority:     m.Urgency(),
			place:        a.nextPlace(),
			patience:     leastPatience,
		}
		a.byKey[s.key] = s
	}
	if s.displaced {
		// It had only paused. Without more patience, two sessions that come by turns could displace each other for
		// ever.
		s.patience = max(s.patience, 2*(now-s.lastArrival))
		s.displaced = false
	}
	s.deadline = min(s.deadline, deadline)
	s.shortestWait = min(s.shortestWait, m.Lifetime())
	s.longestLife = max(s.longestLife, m.Lifetime())
	s.grown = true
	s.lastArrival = now
	if a.byMember[e] == nil {
		a.byMember[e] = s
		s.members[e] = struct{}{}
		s.bytes += e.Size()
	}
}

// Removed follows an entry that has left the buffer, and may have been a waiting member.
func (a *Assembler) Removed(e *buffer.Entry) {
	s := a.byMember[e]
	if s == nil {
		return
	}
	delete(a.byMember, e)
	delete(s.members, e)
	s.bytes -= e.Size()
	if len(s.members) == 0 && len(a.byKey) > maxEmptySessions {
		delete(a.byKey, s.key)
	}
}

func (a *Assembler) end(s *session) {
	for e := range s.members {
		delete(a.byMember, e)
	}
	delete(a.byKey, s.key)
}

// wanted yields the parts of which this node is a destination.
func (a *Assembler) wanted(parts []part) iter.Seq[*part] {
	return func(yield func(*part) bool) {
		for i := range parts {
			if a.options.Directory.WantedHere(&parts[i].route) && !yield(&parts[i]) {
				return
			}
		}
	}
}

// wantedMembers yields each member of which this node is a destination, with its part.
func (a *Assembler) wantedMembers(s *session) iter.Seq2[message.ID, *part] {
	return func(yield func(message.ID, *part) bool) {
		for p := range a.wanted(s.parts) {
			for i := range p.count {
				if !yield(message.ID{Stream: p.stream, Seq: p.first + i}, p) {
					return
				}
			}
		}
	}
}

func (p *part) run() message.Run {
	return message.Run{Stream: p.stream, First: p.first, Count: p.count}
}

// Release delivers each session that has become whole.
func (a *Assembler) Release() {
	now := a.options.Store.Now()
	for _, s := range a.byKey {
		if !s.grown || now >= s.deadline {
			continue
		}
		s.grown = false
		assembly, whole := a.gather(s, now)
		if !whole {
			continue
		}
		a.end(s)
		if len(assembly.Fresh) > 0 {
			a.options.Deliver(assembly)
		}
	}
}

// gather sorts a session's members, if none is missing.
func (a *Assembler) gather(s *session, now time.Duration) (assembly Assembly, whole bool) {
	store := a.options.Store
	for id, p := range a.wantedMembers(s) {
		e := store.Get(id)
		var alive, delivered bool
		if e == nil {
			delivered = store.Fate(id) == buffer.FateDelivered
		} else {
			delivered = e.Is(buffer.Delivered)
			alive = now < e.Deadline
		}
		switch {
		case delivered && p.route.Kind == message.KindQueue:
		case delivered && alive:
			assembly.Earlier = append(assembly.Earlier, e)
		case delivered:
			assembly.Spent = append(assembly.Spent, p.route.Name)
		case !alive || e.Is(buffer.Partial):
			return Assembly{}, false
		default:
			assembly.Fresh = append(assembly.Fresh, e)
		}
	}
	slices.SortFunc(assembly.Fresh, inSendersOrder)
	assembly.Spent = slices.Compact(assembly.Spent)
	return assembly, true
}
