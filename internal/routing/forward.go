package routing

import (
	"math"
	"time"
)

// A neighbour is given a copy if its utility for a target leads by enough over the best utility among the nodes that
// have had the message. The lead, and the bar that it must clear, are counted in doublings: 1 is twice as good.
//
// The bar is barBase, moved by five quantities. Each barPer constant is how far it moves when its quantity doubles.
const (
	barBase = 0.625
	// barPerDensity raises it with this node's mean utility. Where good carriers are common, a node can be choosy.
	barPerDensity = 0.7
	// barPerTargets raises it with the number of targets, since a lead for any one of them justifies a copy.
	barPerTargets = 0.2
	// barPerReach lowers it with the sum of the neighbour's utilities over the sum of this node's, which favours nodes
	// that get about more.
	barPerReach = 0.625
	// barPerHops lowers it with the copy's hops, which favours copies that have left the origin's circle.
	barPerHops = 0.125
	// barPerBest lowers it with the best utility so far. Between two low utilities a small lead means little.
	barPerBest = 0.2
	// barLimit is the highest that the bar gets at the default priority, so a clearly better carrier is always taken.
	barLimit = 0.25

	// slightUtility is added to both utilities that are compared, and slightReach to both sums of utilities. Values
	// much below these are then as good as none, and nothing is divided by zero.
	slightUtility = 0.006
	slightReach   = 0.1
)

const (
	// defaultPriority is the one at which the tickets and the bar are not adjusted, and topPriority the highest.
	defaultPriority = 4
	topPriority     = 9
	// perPriority is how many doublings each step of priority adds to the tickets, and takes off the bar.
	perPriority = 0.25

	// minTickets is the fewest that a message of the default priority starts with.
	minTickets = 6
	// shortestLifetime, in hours, stands in for any shorter one when tickets are counted.
	shortestLifetime = 0.01
	// longStay is how long a neighbour can have been in range and still be given tickets. One that stays longer goes
	// where this node goes, so the tickets are better kept for passers-by.
	longStay = time.Hour

	// novicePeriod is how long after its first meeting a node has too little to go on, and offers copies to everyone.
	novicePeriod = 30 * time.Minute
	// livelyFactor is how many times this node's score a sociable neighbour's must exceed, for it to be given messages
	// whose targets nobody has heard of.
	livelyFactor = 1.1
)

// The ranks that Offer gives. The higher goes first.
const (
	// rankFloor is where an ordinary copy starts. Each target adds up to 1, by the neighbour's advantage for it, as far
	// as rankCeiling.
	rankFloor   = 0.125
	rankCeiling = 8
	// rankOwed is for a copy whose loan to the neighbour is still open.
	rankOwed = 16
	// rankRouted is for a copy whose next hop on a connected path is the neighbour.
	rankRouted = 32
)

// The constants of a message's value in a full buffer.
const (
	// unknownUtility is added to the utility for each target, so that one never heard of still counts. A certain target
	// then counts seven times as much, which is less than three steps of priority.
	unknownUtility = 0.02
	// fullScaleTargets is how many certain targets give a message its full value.
	fullScaleTargets = 8
	// swapMargin understates a copy's value to a full neighbour, which is then sent only clearly better ones.
	swapMargin = 0.6
)

// Originate gives more tickets in a larger network, and fewer where meetings are
// frequent and there is time to wait for them.
func (a *adaptive) Originate(_ time.Duration, m *Message) Copy {
	knownNodes := float64(len(a.utilities.rows) + 1)
	lifetime := max((m.Age + m.Remaining).Hours(), shortestLifetime)
	chances := float64(a.utilities.density()) * lifetime
	tickets := max(knownNodes/2/math.Sqrt(chances), minTickets)
	return Copy{Tickets: uint8(min(tickets*math.Exp2(float64(urgency(m))), math.MaxUint8))}
}

// urgency is the doublings that a message's priority is worth. It is negative below the default.
func urgency(m *Message) float32 {
	return perPriority * (float32(min(m.Priority, topPriority)) - defaultPriority)
}

// nextHop finds the way to a target that is connected to this node now.
func (a *adaptive) nextHop(target uint64) (via uint64, connected bool) {
	if a.neighbours[target] != nil {
		return target, true
	}
	r, ok := a.paths.routes[target]
	return r.via, ok
}

// Offer applies the rules that docs/routing.md lists.
func (a *adaptive) Offer(now time.Duration, peer uint64, m *Message) (float32, bool) {
	n := a.neighbours[peer]
	if n == nil || m.Spare {
		return 0, false
	}
	state := m.current()
	p := a.prospectsWith(n, m, state)
	if p.routed {
		return rankRouted, true
	}
	if state.Owes(peer) {
		return rankOwed, true
	}
	ticketToSpare := state.Tickets > 1 && n.passingBy(now)
	novice := now-a.utilities.since < novicePeriod
	spread := p.distant && (ticketToSpare || novice)
	explore := p.unheardOf && (n.lively || a.shutIn())
	return min(p.rank, rankCeiling), p.clearsBar || spread || explore
}

// prospects is what a neighbour could do for a message's targets. A message with no known target counts as having one
// that is distant and unheard of.
type prospects struct {
	// routed is set if the neighbour is the next hop to a target. The other fields then mean nothing.
	routed bool
	// distant is set if some target is not connected now.
	distant bool
	// unheardOf is set if no node that has had the message has heard of some distant target.
	unheardOf bool
	// clearsBar is set if the neighbour is a good enough carrier for some distant target.
	clearsBar bool
	rank      float32
}

func (a *adaptive) prospectsWith(n *neighbour, m *Message, state Copy) prospects {
	noTargets := len(m.Targets) == 0
	p := prospects{distant: noTargets, unheardOf: noTargets, rank: rankFloor}
	bar := messageBar(n.bar, len(m.Targets), state.Hops)
	for _, target := range m.Targets {
		via, connected := a.nextHop(target)
		if connected && via == n.node {
			return prospects{routed: true}
		}
		if connected {
			continue
		}
		best := max(state.best(target).utility(), a.utilities.of(target))
		p.distant = true
		p.unheardOf = p.unheardOf || best == 0

		best += slightUtility
		theirs := n.ratings.of(target) + slightUtility
		p.clearsBar = p.clearsBar || log2(theirs/best) > targetBar(bar, best, m)
		p.rank += theirs / (theirs + best)
	}
	return p
}

// passingBy reports whether the neighbour came into range lately enough to be given tickets.
func (n *neighbour) passingBy(now time.Duration) bool { return now-n.since < longStay }

// shutIn reports whether most of the nodes ever heard of are connected to this one
// now. Any of them may then be the only way out.
func (a *adaptive) shutIn() bool { return 2*len(a.paths.routes) >= len(a.utilities.rows) }

// neighbourBar is the part of the bar that is the same for every message.
func (a *adaptive) neighbourBar(theirs ratings) float32 {
	return barBase + barPerDensity*log2(a.utilities.density()) -
		barPerReach*log2((theirs.reach()+slightReach)/(a.utilities.reach+slightReach))
}

// messageBar adds the part that is the same for each of a message's targets.
func messageBar(neighbourBar float32, targets int, hops uint8) float32 {
	return neighbourBar + barPerTargets*log2(float32(max(targets, 1))) - barPerHops*log2(1+float32(hops))
}

// targetBar is the whole bar, for a target with the given best utility so far.
func targetBar(messageBar, best float32, m *Message) float32 {
	return min(messageBar-barPerBest*log2(best), barLimit) - urgency(m)
}

// log2 is exact at powers of two and linear between them: close enough, cheap,
// and the same on every processor.
func log2(x float32) float32 {
	const mantissaBits, exponentBias = 23, 127 // of a float32
	return float32(int32(math.Float32bits(x))-exponentBias<<mantissaBits) / (1 << mantissaBits)
}

// Split lends half of the tickets, unless every target is within reach already.
func (a *adaptive) Split(now time.Duration, peer uint64, m *Message) (keep, give Copy) {
	state := m.current()
	distant := len(m.Targets) == 0 && !m.Spare
	for _, target := range m.Targets {
		_, connected := a.nextHop(target)
		distant = distant || !connected && target != peer
	}
	var tickets uint8
	n := a.neighbours[peer]
	if distant && n != nil && n.passingBy(now) {
		tickets = state.Tickets / 2
	}
	keep, give = state.lend(peer, tickets, m.stage())
	return keep, a.heldBy(peer, m, give)
}

func (a *adaptive) Settle(_ time.Duration, peer uint64, m *Message, answer Answer) Copy {
	c := m.Copy.settle(peer, answer)
	if answer == Refused {
		return c
	}
	return a.heldBy(peer, m, c)
}

// heldBy raises the best utilities in c to those of this node and the peer, which both hold the message.
func (a *adaptive) heldBy(peer uint64, m *Message, c Copy) Copy {
	if n := a.neighbours[peer]; n != nil {
		for _, target := range m.Targets {
			c.raiseBest(target, levelOf(max(n.ratings.of(target), a.utilities.of(target))))
		}
	}
	return c
}

func (a *adaptive) Scale(_ time.Duration, m *Message) float32 { return scale(m, a.utilities.of) }

func (a *adaptive) PeerScale(_ time.Duration, peer uint64, m *Message) float32 {
	var theirs ratings
	if n := a.neighbours[peer]; n != nil {
		theirs = n.ratings
	}
	return swapMargin * scale(m, theirs.of)
}

// scale grows with the number of targets and the carrier's utility for them.
func scale(m *Message, utility func(uint64) float32) float32 {
	var sum float64
	for _, target := range m.Targets {
		sum += math.Sqrt(float64(utility(target)) + unknownUtility)
	}
	return float32(min(max(sum, math.Sqrt(unknownUtility))/fullScaleTargets, 1))
}
