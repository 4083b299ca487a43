package routing

import (
	"errors"
	"fmt"
	"time"
)

const (
	// Paths are told again, in case a connection failed, if hints still differ
	// after retellAfter, and then after twice as long, up to maxRetells times.
	retellAfter, maxRetells = 3 * time.Second, 4
	// refreshAfter is how soon utilities that have changed are sent to a neighbour again.
	refreshAfter = 2 * time.Hour
)

// HasNews implements Policy.
func (a *adaptive) HasNews(_ time.Duration, peer uint64) bool {
	n := a.neighbours[peer]
	if n == nil {
		return false
	}
	leadsOn := len(a.neighbours) > 1 // or every path would be through the neighbour itself
	pathsDiffer := leadsOn && n.steady && n.hint != 0 && n.hint != a.Hint()
	mayTell := len(a.paths.routes) > 1 && n.tellings <= maxRetells && n.heard >= n.tellFrom
	return !n.introduced || n.toldLowBattery != a.lowBattery || pathsDiffer && mayTell
}

// outdated reports whether the utilities that a neighbour was sent are worth sending again.
func (a *adaptive) outdated(now time.Duration, n *neighbour) bool {
	return n.toldRevision != a.revision && now-n.toldAt >= refreshAfter
}

// AppendGossip implements Policy.
func (a *adaptive) AppendGossip(now time.Duration, peer uint64, b []byte) []byte {
	n := a.neighbour(now, peer)
	if n == nil {
		return b
	}
	g := gossip{Version: wireVersion, Hint: a.Hint(), First: !n.spokenTo, LowBattery: a.lowBattery}
	if n.steady {
		g.Routes = a.paths.encode()
	}
	if !n.introduced || a.outdated(now, n) {
		g.Utilities, g.Sightings = a.utilities.encode(now)
		n.toldRevision, n.toldAt = a.revision, now
	}
	n.introduced, n.spokenTo = true, true
	n.toldLowBattery = a.lowBattery
	if n.tellings <= maxRetells {
		n.tellFrom = now + retellAfter<<n.tellings
		n.tellings++
	}
	b, _ = g.MarshalMsg(b) // Appending these fields cannot fail.
	return b
}

// Learn implements Policy.
func (a *adaptive) Learn(now time.Duration, peer uint64, b []byte) error {
	if len(b) == 0 {
		return nil
	}
	if len(b) > MaxGossip {
		return fmt.Errorf("routing gossip of %d bytes is over the limit of %d", len(b), MaxGossip)
	}
	var g gossip
	if _, err := g.UnmarshalMsg(b); err != nil {
		return fmt.Errorf("routing gossip is damaged: %w", err)
	}
	if g.Version != wireVersion {
		return nil
	}
	if !validTables(g.Utilities, g.Sightings) || len(g.Routes)%routeSize != 0 {
		return errors.New("routing gossip is damaged: a table is cut short or out of order")
	}
	if n := a.neighbour(now, peer); n != nil {
		a.takeGossip(now, n, &g)
	}
	return nil
}

func validTables(rated ratings, sighted sightings) bool {
	return rated.valid() && (len(sighted) == 0 || len(sighted) == rated.count())
}

func (a *adaptive) takeGossip(now time.Duration, n *neighbour, g *gossip) {
	if g.First && n.spoke {
		// It has restarted, or forgotten us: it knows nothing of us, and routes through it may be gone.
		n.introduced = false
		if n.steady {
			a.newEpoch(now, a.paths.epoch+1)
		}
	}
	n.spoke = true
	if len(g.Utilities) > 0 {
		n.ratings, n.sightings = g.Utilities, g.Sightings
		a.hearRatings(n)
		a.utilities.hearSightings(now, n)
		a.sizeUp(now, n)
	}
	if g.LowBattery != n.lowBattery {
		n.lowBattery = g.LowBattery
		a.reconsider(n)
	}
	n.hint, n.heard = g.Hint, now
	n.routes, n.routesEpoch = g.Routes, epochOf(g.Hint)
	a.followPaths(now, n)
}

// AppendSnapshot implements Policy.
func (a *adaptive) AppendSnapshot(_ time.Duration, b []byte) []byte {
	s := snapshot{Version: wireVersion, Taken: int64(a.utilities.faded)}
	s.Utilities, s.Sightings = a.utilities.encode(a.utilities.faded)
	b, _ = s.MarshalMsg(b) // Appending these fields cannot fail.
	return b
}

// Restore implements Policy.
func (a *adaptive) Restore(now time.Duration, b []byte) error {
	if len(b) == 0 {
		return nil
	}
	var s snapshot
	if _, err := s.UnmarshalMsg(b); err != nil {
		return fmt.Errorf("the routing snapshot is damaged: %w", err)
	}
	if s.Version != wireVersion || !validTables(s.Utilities, s.Sightings) {
		return errors.New("the routing snapshot is damaged or from another version")
	}
	a.utilities.restore(s.Utilities, s.Sightings, min(max(time.Duration(s.Taken), 0), now))
	a.utilities.fade(now)
	return nil
}
