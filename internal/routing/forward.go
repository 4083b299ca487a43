package routing

import (
	"math"
	"time"
)

// The constants of forwarding. Those in the bar that a carrier must clear are
// exponents, or else count doublings.
const (
	// slightUtility and slightReach are too little to tell from none.
	slightUtility, slightReach = 0.006, 0.1

	barBase       = 0.625
	barPerDensity = 0.7   // be choosy where good carriers are common,
	barPerTargets = 0.2   // and where any of many targets can justify a copy;
	barPerReach   = 0.625 // favour nodes that get about more than we do,
	barPerHops    = 0.125 // and copies that have left the origin's circle;
	barPerBest    = 0.2   // and count a small lead for less when all utilities are low.
	barLimit      = 0.25  // Whoever is clearly better than every holder is always taken.

	// perPriority is the doublings of tickets, and halvings of the bar, for each step of priority.
	perPriority     = 0.25
	defaultPriority = 4
	minTickets      = 6

	// novice is how long after its first meeting a node has too little to go on, and asks everyone.
	novice = 30 * time.Minute
	// housemate is the length of a contact after which tickets are kept for passers-by.
	housemate = time.Hour
	// livelier is how far a sociable node's score must exceed ours.
	livelier = 1.1
	// swapMargin makes a full peer swap a copy only for a clearly better one.
	swapMargin = 0.6
)

// Ranks of relay copies. Those below rankOwed grow with the peer's advantage.
const rankFloor, rankOwed, rankRouted = 0.125, 16, 32

// Originate gives more tickets in a larger network, and fewer where meetings are
// frequent and there is time to wait for them.
func (a *adaptive) Originate(_ time.Duration, m *Message) Copy {
	chances := float64(a.utilities.density()) * max((m.Age+m.Remaining).Hours(), 0.01)
	tickets := max(float64(len(a.utilities.rows)+1)/2/math.Sqrt(chances), minTickets)
	return Copy{Tickets: uint8(min(tickets*math.Exp2(float64(urgency(m))), math.MaxUint8))}
}

func urgency(m *Message) float32 {
	return perPriority * (float32(min(m.Priority, 9)) - defaultPriority)
}

// nextHop finds the way to a target that is connected to us now.
func (a *adaptive) nextHop(target uint64) (via uint64, connected bool) {
	if a.neighbours[target] != nil {
		return target, true
	}
	r, ok := a.paths.routes[target]
	return r.via, ok
}

func (a *adaptive) Offer(now time.Duration, peer uint64, m *Message) (float32, bool) {
	n := a.neighbours[peer]
	if n == nil || m.Spare {
		return 0, false
	}
	c := m.current()
	bar := n.bar + barPerTargets*log2(float32(max(len(m.Targets), 1))) - barPerHops*log2(1+float32(c.Hops))
	distant, unmet, better := len(m.Targets) == 0, len(m.Targets) == 0, false
	rank := float32(rankFloor)
	for _, target := range m.Targets {
		if via, connected := a.nextHop(target); connected && via == peer {
			return rankRouted, true
		} else if connected {
			continue
		}
		best := max(c.best(target).utility(), a.utilities.of(target))
		distant, unmet = true, unmet || best == 0
		theirs := n.ratings.of(target) + slightUtility
		best += slightUtility
		better = better || log2(theirs/best) > min(bar-barPerBest*log2(best), barLimit)-urgency(m)
		rank += theirs / (theirs + best)
	}
	if c.Owes(peer) {
		return rankOwed, true
	}
	return min(rank, rankOwed/2), better ||
		distant && (c.Tickets > 1 && now-n.since < housemate || now-a.utilities.since < novice) ||
		unmet && (n.lively || a.shutIn())
}

// shutIn reports whether most of the nodes ever heard of are connected to us
// now. Any of them may then be the only way out.
func (a *adaptive) shutIn() bool { return 2*len(a.paths.routes) >= len(a.utilities.rows) }

// barFor is the part of the bar that is the same for every message.
func (a *adaptive) barFor(theirs ratings) float32 {
	return barBase + barPerDensity*log2(a.utilities.density()) -
		barPerReach*log2((theirs.reach()+slightReach)/(a.utilities.reach+slightReach))
}

// log2 is exact at powers of two and linear between them: close enough, cheap,
// and the same on every processor.
func log2(x float32) float32 { return float32(int32(math.Float32bits(x))-127<<23) / (1 << 23) }

// Split lends half of the tickets, unless every target is within reach already.
func (a *adaptive) Split(now time.Duration, peer uint64, m *Message) (keep, give Copy) {
	c, distant := m.current(), len(m.Targets) == 0 && !m.Spare
	for _, target := range m.Targets {
		_, connected := a.nextHop(target)
		distant = distant || !connected && target != peer
	}
	var tickets uint8
	if n := a.neighbours[peer]; distant && n != nil && now-n.since < housemate {
		tickets = c.Tickets / 2
	}
	keep, give = c.lend(peer, tickets, m.stage())
	return keep, a.heldBy(peer, m, give)
}

func (a *adaptive) Settle(_ time.Duration, peer uint64, m *Message, answer Answer) Copy {
	c := m.Copy.settle(peer, answer)
	if answer == Refused {
		return c
	}
	return a.heldBy(peer, m, c)
}

// heldBy notes in c that both we and the peer hold the message.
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

// scale grows with the number of targets and the holder's utility for them. A
// certain target counts seven times an unknown one: under three steps of priority.
func scale(m *Message, utility func(uint64) float32) float32 {
	const unknown, full = 0.02, 8
	var sum float64
	for _, target := range m.Targets {
		sum += math.Sqrt(float64(utility(target)) + unknown)
	}
	return float32(min(max(sum, math.Sqrt(unknown))/full, 1))
}
