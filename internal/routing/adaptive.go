package routing

import (
	"errors"
	"fmt"
	"time"
)

const (
	// settleTime is how long neighbours get to notice a change for themselves.
	settleTime = time.Second
	// Paths are told again, in case a connection failed, if hints still differ
	// after retellAfter, and then after twice as long, up to maxRetells times.
	retellAfter, maxRetells = 3 * time.Second, 4
	// reviewEvery is how often a lasting contact counts as another meeting.
	reviewEvery = 30 * time.Minute
)

// adaptive learns who is connected now (paths) and who tends to meet whom
// (utilities). This file holds the learning; forward.go holds the decisions.
type adaptive struct {
	self       uint64
	standing   Self // what its own beacon says
	neighbours map[uint64]*neighbour
	paths      paths
	churn      churn
	utilities  utilities
	generation uint64
	revision   uint64
}

// neighbour is what the policy knows of a node in range.
type neighbour struct {
	node       uint64
	hint       uint64        // its latest
	since      time.Duration // when it came into range
	heard      time.Duration // when its hint last came
	generation uint64
	lively     bool // it is sociable, and more so than this node

	ratings ratings // its utilities
	bar     float32 // from neighbourBar
	// met is when the latest meeting with it was counted. weight is how much that counted, from 0 to 1, until its
	// ratings have been taken in.
	met    time.Duration
	weight float32
	// introduced is set once it has been sent this node's utilities, and toldRevision is the revision that they had.
	introduced   bool
	toldRevision uint64

	steady bool // the link has lasted long enough to be part of paths
	// routes is its latest table of paths until that has been merged, and routesEpoch the epoch of that table.
	routes      []byte
	routesEpoch uint32
	// It is sent this node's paths if its hint differs at tellFrom or later. tellings counts the times that it has been
	// sent them since they last changed.
	tellFrom time.Duration
	tellings int

	spokenTo bool // it has been sent gossip
	spoke    bool // it has sent gossip
}

func newAdaptive(self uint64) *adaptive {
	return &adaptive{
		self:       self,
		neighbours: make(map[uint64]*neighbour),
		paths:      newPaths(self),
		utilities:  utilities{self: shortKey(self)},
	}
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

// reconsider changes a neighbour's Generation, so that Offer is asked again about what it turned down.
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
	lively := beacon.Sociable && beacon.Score > livelyFactor*a.standing.Score
	if lively != n.lively {
		n.lively = lively
		a.reconsider(n)
	}
	n.hint, n.heard = beacon.Hint, now
	if now-n.met >= reviewEvery {
		n.met, n.weight = now, a.utilities.meet(now, n.node)
		n.introduced = n.introduced && n.toldRevision == a.revision
		a.rate(n, n.ratings)
	}
	a.followPaths(now, n)
}

// rate takes in a neighbour's ratings, once for each meeting.
func (a *adaptive) rate(n *neighbour, theirs ratings) {
	n.ratings, n.bar = theirs, a.neighbourBar(theirs)
	if a.utilities.hear(theirs, n.weight) {
		a.revision++
	}
	n.weight = 0
	a.reconsider(n)
}

// neighbour finds or adds a neighbour. It returns nil if there are too many.
func (a *adaptive) neighbour(now time.Duration, node uint64) *neighbour {
	n := a.neighbours[node]
	if n != nil || node == a.self || len(a.neighbours) >= maxNeighbours {
		return n
	}
	n = &neighbour{node: node, since: now, heard: now, tellFrom: now + settleTime, met: now}
	n.weight = a.utilities.meet(now, node)
	n.bar = a.neighbourBar(nil)
	a.neighbours[node] = n
	a.reconsider(n)
	a.revision++
	a.followPaths(now, n)
	return n
}

// followPaths acts on what is known of a neighbour's paths, once its link is steady.
func (a *adaptive) followPaths(now time.Duration, n *neighbour) {
	if !n.steady {
		if now-n.since < a.churn.probation(now) {
			return
		}
		n.steady = true
		a.paths.add(n.node, route{n.node, 1})
		a.pathsChanged(now + settleTime)
	}
	if a.paths.behind(n.hint) {
		a.newEpoch(now, epochOf(n.hint))
	}
	if n.routesEpoch == a.paths.epoch && len(n.routes) > 0 {
		if a.paths.merge(n.node, n.routes) {
			a.pathsChanged(0)
		}
		n.routes = nil
		a.reconsider(n)
	}
}

func (a *adaptive) Lost(now time.Duration, peer uint64) {
	n := a.neighbours[peer]
	if n == nil {
		return
	}
	delete(a.neighbours, peer)
	if n.steady {
		a.newEpoch(now, a.paths.epoch+1)
		return
	}
	// While it was in range, messages for it were offered to nobody else.
	for _, other := range a.neighbours {
		a.reconsider(other)
	}
}

// newEpoch forgets every path but those to steady neighbours.
func (a *adaptive) newEpoch(now time.Duration, epoch uint32) {
	a.paths.reset(epoch)
	a.churn.count(now)
	for node, n := range a.neighbours {
		if n.steady {
			a.paths.add(node, route{node, 1})
		}
		a.reconsider(n)
	}
	a.pathsChanged(now + settleTime)
}

// pathsChanged makes the paths news to each neighbour whose hint still differs at a time.
func (a *adaptive) pathsChanged(tellFrom time.Duration) {
	for _, n := range a.neighbours {
		if n.tellings > 0 || tellFrom < n.tellFrom {
			n.tellings, n.tellFrom = 0, tellFrom
		}
	}
}

func (a *adaptive) HasNews(_ time.Duration, peer uint64) bool {
	n := a.neighbours[peer]
	if n == nil {
		return false
	}
	pathsDiffer := n.steady && n.hint != 0 && n.hint != a.Hint()
	mayTell := n.tellings <= maxRetells && n.heard >= n.tellFrom
	return !n.introduced || pathsDiffer && mayTell
}

func (a *adaptive) AppendGossip(now time.Duration, peer uint64, b []byte) []byte {
	n := a.neighbour(now, peer)
	if n == nil {
		return b
	}
	g := gossip{Version: wireVersion, Hint: a.Hint(), First: !n.spokenTo}
	if n.steady {
		g.Routes = a.paths.encode()
	}
	if !n.introduced {
		g.Utilities, n.toldRevision = a.utilities.encode(), a.revision
	}
	n.introduced, n.spokenTo = true, true
	if n.tellings <= maxRetells {
		n.tellFrom = now + retellAfter<<n.tellings
		n.tellings++
	}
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
	if !ratings(g.Utilities).valid() || len(g.Routes)%routeSize != 0 {
		return errors.New("routing gossip is damaged: a table is cut short or out of order")
	}
	n := a.neighbour(now, peer)
	if n == nil {
		return nil
	}
	if g.First && n.spoke {
		// It has restarted, or lost us for a while: it knows nothing of us, and routes through it may be gone.
		n.introduced = false
		if n.steady {
			a.newEpoch(now, a.paths.epoch+1)
		}
	}
	n.spoke = true
	if len(g.Utilities) > 0 {
		a.rate(n, g.Utilities)
	}
	n.hint, n.heard = g.Hint, now
	n.routes, n.routesEpoch = g.Routes, epochOf(g.Hint)
	a.followPaths(now, n)
	return nil
}

func (a *adaptive) AppendSnapshot(_ time.Duration, b []byte) []byte {
	s := snapshot{
		Version:   wireVersion,
		Taken:     int64(a.utilities.faded),
		Since:     int64(a.utilities.since),
		Utilities: a.utilities.encode(),
	}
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
	if s.Version != wireVersion || !ratings(s.Utilities).valid() {
		return errors.New("the routing snapshot is damaged or from another version")
	}
	past := func(t int64) time.Duration { return min(max(time.Duration(t), 0), now) }
	a.utilities.restore(s.Utilities, past(s.Taken), past(s.Since))
	a.utilities.fade(now)
	return nil
}
