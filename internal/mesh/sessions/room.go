package sessions

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/message"
)

// A session is shown only when it is whole, so two that each have half of the buffer would wait for each other for
// ever. Members have had no receipt, and their senders still keep them. An incomplete session therefore makes way for
// any other message, for a session that comes before it, and for any session once it has stopped arriving.

const (
	// leastPatience is how long a session may go without a new member and keep its place.
	leastPatience = 5 * time.Second
	// displacedNewsAfter gives a peer time to hear that its members were stored. If the news that they have been
	// displaced came first, the peer would go on believing that they are here.
	displacedNewsAfter = 500 * time.Millisecond
)

// Claim is the session for which room is asked. It may be the first that is heard of it.
type Claim struct {
	key      message.ID
	priority uint8
}

// ClaimOf returns a message's claim, or nil if it is in no session.
func ClaimOf(m *message.Message) *Claim {
	if m.Session == nil {
		return nil
	}
	return &Claim{key: m.SessionID(), priority: m.Urgency()}
}

// yieldsTo reports whether a session must give up its room.
func (a *Assembler) yieldsTo(now time.Duration, s *session, claim *Claim) bool {
	if claim == nil {
		return true
	}
	rival := a.byKey[claim.key]
	switch {
	case rival == s:
		return false
	case now-s.lastArrival >= s.patience:
		return true
	case claim.priority != s.priority:
		return claim.priority > s.priority
	}
	return rival != nil && rival.place < s.place
}

// Immovable returns the bytes of the waiting members that a claim cannot displace.
func (a *Assembler) Immovable(now time.Duration, claim *Claim) (bytes int64) {
	if claim == nil {
		return 0
	}
	for _, s := range a.byKey {
		if !a.yieldsTo(now, s, claim) {
			bytes += s.bytes
		}
	}
	return bytes
}

// Displace drops waiting members until so many bytes are free, and reports whether there were any to drop.
func (a *Assembler) Displace(now time.Duration, bytes int64, claim *Claim) (displaced bool) {
	yielding := slices.DeleteFunc(slices.Collect(maps.Values(a.byKey)), func(s *session) bool {
		return s.bytes == 0 || !a.yieldsTo(now, s, claim)
	})
	slices.SortFunc(yielding, func(x, y *session) int {
		return cmp.Or(cmp.Compare(x.priority, y.priority), cmp.Compare(y.place, x.place))
	})
	for _, s := range yielding {
		members := slices.SortedFunc(maps.Keys(s.members), inSendersOrder)
		for _, e := range slices.Backward(members) {
			if bytes <= 0 {
				return displaced
			}
			bytes -= e.Size()
			a.options.Store.Remove(e, buffer.Displaced)
			s.displaced = true
			s.place = a.nextPlace()
			a.displacedAt = now
			displaced = true
		}
	}
	return displaced
}

// Displacements rises soon after members have been displaced. Peers are told, since what they gave is wanted again.
func (a *Assembler) Displacements() uint32 { return a.displacements }

func (a *Assembler) countDisplacement(now time.Duration) {
	if a.displacedAt != 0 && now-a.displacedAt >= displacedNewsAfter {
		a.displacedAt = 0
		a.displacements++
	}
}

// LeastSize returns the bytes that the wanted part of a message's session is known to take, at least.
func (a *Assembler) LeastSize(m *message.Message) int64 {
	proven := buffer.SizeOf(m)
	if s := a.byKey[m.SessionID()]; s != nil {
		proven += s.bytes
	}
	if len(m.Session.Sizes) != len(m.Session.Parts) {
		return proven // its origin is an older node, which states no sizes
	}
	const (
		// Members differ a little in their headers and proofs, but each has at least the session and a signature.
		leastOverhead = 256
		// mostPartSize keeps the sum from overflowing, whatever the origin states.
		mostPartSize = 1 << 40
	)
	overhead := int64(leastOverhead + Overhead(m.Session.Parts))
	var stated int64
	for i, p := range m.Session.Parts {
		if route := m.PartRoute(p); a.options.Directory.WantedHere(&route) {
			stated += int64(min(m.Session.Sizes[i], mostPartSize)) + int64(p.Count)*overhead
		}
	}
	return max(proven, stated)
}

// Overhead is the least that a session's description adds to each member.
func Overhead(parts []message.Part) (bytes int) {
	for _, p := range parts {
		bytes += len(p.Name) + len(p.Node)
	}
	return bytes
}

// Abandon drops what has come of a message's session, and returns the part of it that this node wants.
func (a *Assembler) Abandon(m *message.Message) (runs refusals.Runs, routes []message.Route) {
	if s := a.byKey[m.SessionID()]; s != nil {
		for e := range s.members {
			a.options.Store.Remove(e, buffer.TooLarge)
		}
		a.end(s)
	}
	for p := range a.wanted(partsOf(m)) {
		runs = append(runs, p.run())
		routes = append(routes, p.route)
	}
	return runs, routes
}
