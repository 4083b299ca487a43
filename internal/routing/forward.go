package routing

import (
	"math"
	"time"
)

// This file decides who is given a copy. docs/routing.md explains the rules.

const (
	// overdueAfter is how long a message may wait for its receipt while there is a path to its target. The path is then
	// taken to be blocked, as by a full buffer on the way.
	overdueAfter = 10 * time.Minute
	// settledAfter is how long a neighbour must have stayed before it is expected to stay on.
	settledAfter = 10 * time.Minute
	// Below goodHands, the best utility among a message's holders shows that none of them is likely to meet the target.
	goodHands = 0.2
	// No long shot is taken in the last 1/lastMoments of a message's TTL.
	lastMoments = 100
)

// A copy's merit is the neighbour's lead over the best holder, divided by the number of holders and by the square root
// of the target's silence.
const (
	// meritBar is the least merit of a good copy. A neighbour that is as good as the best, for a target that has been
	// silent for one TTL, clears it while there are up to eight holders.
	meritBar = 0.12
	// firstCarriers is how many copies a node may give as good ones, whatever their merit, to neighbours that lead
	// somewhere new.
	firstCarriers = 2
	// A target's silence counts within these bounds, in TTLs.
	shortestSilence, longestSilence = 0.02, 4
	// slightUtility is added to both utilities that are compared, so that nothing is divided by zero.
	slightUtility = 0.006
)

const (
	// defaultPriority is the one at which merit is not adjusted, and topPriority the highest.
	defaultPriority = 4
	topPriority     = 9
	// stepsToDoubleMerit is in steps of priority.
	stepsToDoubleMerit = 4
)

// topMerit bounds the preference that comes of merit, so that a copy for its next hop goes before any other.
const topMerit, nextHopPreference = 32, 64

// Offer implements Policy.
func (a *adaptive) Offer(now time.Duration, peer uint64, m *Message) (float32, Use) {
	n := a.neighbours[peer]
	if n == nil {
		return 0, NoUse
	}
	if m.Spare {
		return 0, a.longShotIf(m.Copy.OneWay && n.leadsElsewhere, n, m)
	}
	p := a.prospectsWith(now, n, m)
	if p.nextHop {
		return nextHopPreference, GoodUse
	}
	if p.targets == 0 {
		return 0, NoUse
	}
	merit := p.chances / float32(m.Copy.holders())
	preference := min(merit, topMerit)
	leadsSomewhereNew := n.leadsElsewhere || p.far && n.wayOut
	switch {
	case p.bestSoFar, merit/float32(p.targets)*urgency(m) >= meritBar:
		return preference, GoodUse
	case leadsSomewhereNew && m.Copy.Handed < firstCarriers:
		return preference, GoodUse
	}
	mostAreElusive := 2*p.elusive >= p.targets
	lateForMost := 2*p.late > p.targets
	return preference, a.longShotIf(leadsSomewhereNew || mostAreElusive || lateForMost, n, m)
}

// longShotIf makes a long shot of a copy that might help, unless it is about to expire or either node must save its
// battery.
func (a *adaptive) longShotIf(mightHelp bool, n *neighbour, m *Message) Use {
	expiring := m.Remaining < m.ttl()/lastMoments
	if !mightHelp || expiring || a.lowBattery || n.lowBattery {
		return NoUse
	}
	return LongShot
}

// prospects is what a neighbour could do for those of a message's targets that no path is looking after.
type prospects struct {
	// nextHop is set if it is the next hop to some target. The other fields then mean nothing.
	nextHop bool
	targets int
	// far is set if some target has met neither this node nor any of its acquaintances.
	far bool
	// elusive counts the targets that have been met within a TTL, but that are far or that no holder is likely to meet.
	// Any member of the crowd may then be the one.
	elusive int
	// late counts the targets for which the message is late, in a crowd where merit is a poor guide.
	late int
	// bestSoFar is set if its utility for some target is at least that of any holder.
	bestSoFar bool
	// chances adds up, over the targets, its lead divided by the square root of their silence.
	chances float32
}

func (a *adaptive) prospectsWith(now time.Duration, n *neighbour, m *Message) (p prospects) {
	if len(m.Targets) == 0 {
		// A topic with no known subscriber counts as having one that nobody has heard of.
		a.weigh(now, n, m, &unheardOf, 0, 0, &p)
	}
	for _, target := range m.Targets {
		r, connected := a.routeTo(target)
		if connected && r.via == n.node {
			return prospects{nextHop: true}
		}
		onItsWay := connected && min(m.Held, now-r.since) < overdueAfter
		mayWait := !connected && now-n.since >= settledAfter && a.paths.relearning(now, target)
		if !onItsWay && !mayWait {
			a.weigh(now, n, m, a.utilities.about(target), n.ratings.of(target), m.best(target).utility(), &p)
		}
	}
	return p
}

// weigh adds one target to the prospects, given the neighbour's utility for it and the best among the holders.
func (a *adaptive) weigh(now time.Duration, n *neighbour, m *Message, target *row, theirs, best float32, p *prospects) {
	best = max(best, target.utility)
	// Each node's mean utility is added. A few chance meetings say little, and one that gets about may meet anyone.
	known := float32(len(a.utilities.rows) + 1)
	lead := (theirs + n.getsAbout/known + slightUtility) / (best + a.utilities.getsAbout/known + slightUtility)
	silence := min(target.silence(now, m)+shortestSilence, longestSilence)

	p.targets++
	p.far = p.far || target.far(now)
	metLately := target != &unheardOf && silence < 1
	if metLately && (target.far(now) || best < goodHands) {
		p.elusive++
	}
	if a.late(now, m, target) {
		p.late++
	}
	p.bestSoFar = p.bestSoFar || theirs > 0 && theirs >= best
	p.chances += lead / sqrt(silence)
}

// urgency is what a message's priority multiplies its merit by.
func urgency(m *Message) float32 { return urgencies[min(m.Priority, topPriority)] }

var urgencies = func() (factors [topPriority + 1]float32) {
	for priority := range factors {
		factors[priority] = float32(math.Exp2(float64(priority-defaultPriority) / stepsToDoubleMerit))
	}
	return factors
}()

func sqrt(x float32) float32 { return float32(math.Sqrt(float64(x))) }

// routeTo finds the way to a target that is connected to this node now.
func (a *adaptive) routeTo(target uint64) (r route, connected bool) {
	if n := a.neighbours[target]; n != nil {
		return route{via: target, hops: 1, since: n.since}, true
	}
	r, connected = a.paths.routes[target]
	return r, connected
}

// Give implements Policy.
func (a *adaptive) Give(now time.Duration, peer uint64, m *Message) Copy {
	c := m.child(now)
	if m.endsAt(peer) {
		return Copy{Hops: c.Hops} // the rest would be sent for nothing
	}
	n := a.neighbours[peer]
	if n != nil && n.leadsElsewhere {
		c.Holders = 0 // those on this side are no help where the neighbour goes
	}
	if n != nil && n.usesTickets() {
		c.Tickets = allTickets
	}
	return a.heldBy(peer, m, c)
}

// Settle implements Policy.
func (a *adaptive) Settle(_ time.Duration, peer uint64, m *Message, answer Answer) Copy {
	if answer == Refused {
		return m.Copy
	}
	return a.heldBy(peer, m, m.Copy.settle(answer))
}

// heldBy notes in c that this node and the peer both hold the message.
func (a *adaptive) heldBy(peer uint64, m *Message, c Copy) Copy {
	c.Holders |= m.holderBit(a.self) | m.holderBit(peer)
	if n := a.neighbours[peer]; n != nil {
		for _, target := range m.Targets {
			c.raiseBest(m.bestShift(target), levelOf(max(n.ratings.of(target), a.utilities.of(target))))
		}
	}
	return c
}
