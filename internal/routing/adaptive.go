package routing

import (
	"time"

	"github.com/jims-mesh/jims/internal/base/cache"
)

const (
	// settleTime is how long neighbours get to notice a change for themselves.
	settleTime = time.Second
	// reviewEvery is how often a lasting contact counts as another meeting.
	reviewEvery = 30 * time.Minute
)

// adaptive learns who is connected now (paths) and who tends to meet whom (utilities). This file follows neighbours as
// they come and go, and gossip.go what they say. forward.go and scale.go hold the decisions.
type adaptive struct {
	self       uint64
	lowBattery bool
	neighbours map[uint64]*neighbour
	departed   *cache.LRU[uint64, conversation]
	paths      paths
	// epochs counts the new epochs of paths, and visits the neighbours that left soon after they came.
	epochs, visits churn
	utilities      utilities
	regularity     float32 // the mean of its latest neighbours', or zero before the first
	generation     uint64
	revision       uint64
}

func newAdaptive(self uint64) *adaptive {
	return &adaptive{
		self:       self,
		neighbours: make(map[uint64]*neighbour),
		departed:   cache.New[uint64, conversation](departedKept),
		paths:      newPaths(self),
		epochs:     churn{halfLife: epochHalfLife},
		visits:     churn{halfLife: visitHalfLife},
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

func (a *adaptive) reconsiderAll() {
	for _, n := range a.neighbours {
		a.reconsider(n)
	}
}

func (a *adaptive) Tick(now time.Duration, self Self) {
	a.utilities.fade(now)
	outOfReach := a.paths.giveUp(now)
	if outOfReach || self.LowBattery != a.lowBattery {
		a.lowBattery = self.LowBattery
		a.reconsiderAll()
	}
}

func (a *adaptive) Heard(now time.Duration, beacon Neighbour) {
	n := a.neighbour(now, beacon.Node)
	if n == nil {
		return
	}
	n.hint, n.heard = beacon.Hint, now
	if now-n.reconsidered >= overdueAfter {
		n.reconsidered = now
		a.reconsider(n)
	}
	if now-n.met >= reviewEvery {
		n.met, n.weight = now, a.utilities.meet(now, n.node)
		n.introduced = n.introduced && !a.outdated(now, n)
		a.hearRatings(n)
		a.sizeUp(now, n)
	}
	a.followPaths(now, n)
}

// hearRatings takes in a neighbour's ratings, once for each meeting.
func (a *adaptive) hearRatings(n *neighbour) {
	if a.utilities.hear(n.ratings, n.weight) {
		a.revision++
	}
	n.weight = 0
}

// neighbour finds or adds a neighbour. It returns nil if there are too many.
func (a *adaptive) neighbour(now time.Duration, node uint64) *neighbour {
	n := a.neighbours[node]
	if n != nil || node == a.self || len(a.neighbours) >= maxNeighbours {
		return n
	}
	n = &neighbour{node: node, since: now, heard: now, met: now, reconsidered: now, tellFrom: now + settleTime}
	if earlier, remembered := a.departed.Peek(node); remembered && now-earlier.toldAt < rememberFor {
		n.conversation = earlier
	}
	a.departed.Remove(node)
	n.weight = min(n.weight+a.utilities.meet(now, node), 1)
	a.neighbours[node] = n
	a.sizeUp(now, n)
	a.revision++
	a.followPaths(now, n)
	return n
}

// followPaths acts on what is known of a neighbour's paths, once its link is steady.
func (a *adaptive) followPaths(now time.Duration, n *neighbour) {
	if !n.steady {
		if now-n.since < max(a.epochs.probation(now), a.visits.probation(now)) {
			return
		}
		n.steady = true
		a.paths.add(now, n.node, n.node, 1)
		a.pathsChanged(now + settleTime)
	}
	if a.paths.behind(n.hint) {
		a.newEpoch(now, epochOf(n.hint))
	}
	if n.routesEpoch == a.paths.epoch && len(n.routes) > 0 {
		if a.paths.merge(now, n.node, n.routes) {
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
	a.utilities.part(now, peer)
	if now-n.since < probationLimit {
		a.visits.count(now)
	}
	// A node of the first release forgets a neighbour as soon as it has left.
	if n.spoke && !n.usesTickets() {
		a.remember(n)
	}
	if n.steady {
		a.newEpoch(now, a.paths.epoch+1)
	} else {
		a.reconsiderAll() // while it was in range, messages for it were offered to nobody else
	}
}

// remember keeps the conversation with a neighbour that has left. Fewer are kept where each is long.
func (a *adaptive) remember(n *neighbour) {
	a.departed.Add(n.node, n.conversation)
	for a.departed.Len()*(len(n.ratings)+len(n.sightings)) > departedBytes {
		a.departed.RemoveOldest()
	}
}

// newEpoch forgets every path but those to steady neighbours.
func (a *adaptive) newEpoch(now time.Duration, epoch uint32) {
	for node := range a.paths.routes {
		a.utilities.reached(now, node)
	}
	a.paths.reset(now, epoch)
	a.epochs.count(now)
	for node, n := range a.neighbours {
		if n.steady {
			a.paths.add(now, node, node, 1)
		}
	}
	a.reconsiderAll()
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
