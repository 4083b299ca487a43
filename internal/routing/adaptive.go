package routing

import (
	"errors"
	"fmt"
	"time"
)

// settleTime is how long neighbours get to notice a change for themselves.
const settleTime = time.Second

// adaptive learns who is connected now (paths) and who tends to meet whom
// (utilities). This file holds the learning; forward.go holds the decisions.
type adaptive struct {
	self       uint64
	standing   Self
	neighbours map[uint64]*neighbour
	paths      paths
	utilities  utilities
	generation uint64
	revision   uint64
}

type neighbour struct {
	Neighbour
	ratings    ratings
	generation uint64
	introduced bool          // it has been sent our utilities
	untold     bool          // our paths have changed since we last sent them
	tellFrom   time.Duration // a hint heard from then on that differs from ours is news
	heard      time.Duration
}

func newAdaptive(self uint64) *adaptive {
	return &adaptive{self: self, neighbours: make(map[uint64]*neighbour), paths: newPaths(self)}
}

func (*adaptive) Name() string       { return "adaptive" }
func (a *adaptive) Hint() uint64     { return a.paths.hint() }
func (a *adaptive) Revision() uint64 { return a.revision }

func (a *adaptive) Generation(peer uint64) uint64 {
	if n := a.neighbours[peer]; n != nil {
		return n.generation
	}
	return 0
}

func (a *adaptive) reconsider(n *neighbour) {
	a.generation++
	n.generation = a.generation
}

func (a *adaptive) Tick(now time.Duration, self Self) {
	a.standing = self
	a.utilities.fade(now)
}

func (a *adaptive) Heard(now time.Duration, beacon Neighbour) {
	n := a.neighbour(now, beacon.Node)
	if n == nil {
		return
	}
	if beacon.Sociable && !n.Sociable {
		a.reconsider(n)
	}
	n.Neighbour, n.heard = beacon, now
	if a.paths.behind(beacon.Hint) {
		a.newEpoch(epochOf(beacon.Hint), now+settleTime)
	}
}

// neighbour finds or adds a neighbour. It returns nil if there are too many.
func (a *adaptive) neighbour(now time.Duration, node uint64) *neighbour {
	n := a.neighbours[node]
	if n != nil || node == a.self || len(a.neighbours) >= maxNeighbours {
		return n
	}
	n = &neighbour{Neighbour: Neighbour{Node: node}, heard: now}
	a.neighbours[node] = n
	a.reconsider(n)
	a.utilities.fade(now)
	a.utilities.met(node)
	a.revision++
	a.paths.add(node, route{node, 1})
	a.pathsChanged(now + settleTime)
	return n
}

func (a *adaptive) Lost(now time.Duration, peer uint64) {
	if a.neighbours[peer] != nil {
		delete(a.neighbours, peer)
		a.newEpoch(a.paths.epoch+1, now+settleTime)
	}
}

func (a *adaptive) newEpoch(epoch uint32, tellFrom time.Duration) {
	a.paths.reset(epoch)
	for node, n := range a.neighbours {
		a.paths.add(node, route{node, 1})
		a.reconsider(n)
	}
	a.pathsChanged(tellFrom)
}

func (a *adaptive) pathsChanged(tellFrom time.Duration) {
	for _, n := range a.neighbours {
		if !n.untold || tellFrom < n.tellFrom {
			n.untold, n.tellFrom = true, tellFrom
		}
	}
}

func (a *adaptive) HasNews(_ time.Duration, peer uint64) bool {
	n := a.neighbours[peer]
	return n != nil && (!n.introduced || n.untold && n.heard >= n.tellFrom && n.Hint != a.Hint())
}

func (a *adaptive) AppendGossip(now time.Duration, peer uint64, b []byte) []byte {
	n := a.neighbour(now, peer)
	if n == nil {
		return b
	}
	g := gossip{Version: wireVersion, Hint: a.Hint(), Routes: a.paths.encode()}
	if !n.introduced {
		g.Utilities = a.utilities.ratings.encode()
	}
	n.introduced, n.untold = true, false
	b, _ = g.MarshalMsg(b) // Appending these fields cannot fail.
	return b
}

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
	theirs, ok := decodeRatings(g.Utilities)
	if !ok || len(g.Routes)%routeSize != 0 {
		return errors.New("routing gossip is damaged: a table is cut short or out of order")
	}
	n := a.neighbour(now, peer)
	if n == nil {
		return nil
	}
	n.Hint, n.heard = g.Hint, now
	if len(theirs) > 0 {
		n.ratings = theirs
		a.utilities.hear(a.self, peer, theirs)
	}
	if a.paths.behind(g.Hint) {
		a.newEpoch(epochOf(g.Hint), now+settleTime)
	}
	if epochOf(g.Hint) == a.paths.epoch && a.paths.merge(peer, g.Routes) {
		a.pathsChanged(0)
	}
	a.reconsider(n)
	return nil
}

func (a *adaptive) AppendSnapshot(_ time.Duration, b []byte) []byte {
	s := snapshot{Version: wireVersion, Taken: int64(a.utilities.faded), Utilities: a.utilities.ratings.encode()}
	b, _ = s.MarshalMsg(b) // Appending these fields cannot fail.
	return b
}

func (a *adaptive) Restore(now time.Duration, b []byte) error {
	if len(b) == 0 {
		return nil
	}
	var s snapshot
	if _, err := s.UnmarshalMsg(b); err != nil {
		return fmt.Errorf("the routing snapshot is damaged: %w", err)
	}
	r, ok := decodeRatings(s.Utilities)
	if s.Version != wireVersion || !ok {
		return errors.New("the routing snapshot is damaged or from another version")
	}
	a.utilities = utilities{ratings: r, faded: min(max(time.Duration(s.Taken), 0), now)}
	a.utilities.fade(now)
	return nil
}
