package sim

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// How the exchange chooses between offering everything and asking for a sketch, as in the antientropy package.
const (
	// It reckons that a group, with its answer, costs groupCost bytes and rangeCost for each range of numbers in it.
	groupCost, rangeCost = 32, 5
	// A sketch must save plainOffers bytes, beyond differenceCost for each message that only one side has.
	plainOffers, differenceCost = 200, 18
	// The first request is for firstSymbols beyond what the counts call for, and later ones for at least moreSymbols.
	firstSymbols, moreSymbols = 9, 48
)

// offerWhatIsDue offers the peer what it has not been offered and is not known to have.
func (x *exchange) offerWhatIsDue() {
	maySketch := x.maySketch || x.mustSurveyAll()
	x.maySketch = false
	offers := x.controlDue(maySketch)
	x.sendOffers(append(offers, x.dataDue(maySketch)...))
}

// controlDue returns the control messages to offer now. The rest wait for a sketch.
func (x *exchange) controlDue(maySketch bool) []*offer {
	n := x.node
	due := append(n.controlSpace[:0], n.shared[wire.Control]...)
	n.controlSpace = due
	due.remove(x.known[wire.Control])
	due.remove(x.offered[wire.Control])
	count := due.countWithout(nil)
	if count == 0 {
		return nil
	}
	x.offered[wire.Control].add(due)
	x.unanswered += count

	cost := count * (groupCost + rangeCost) // each is the only one of its stream
	if !maySketch || !x.worthSketching(wire.Control, cost) {
		return x.controlOffers(due, nil)
	}
	waiting := slices.Clone(due)
	x.sketch(wire.Control, cost, func(theirs bitset) []*offer {
		offers := x.controlOffers(waiting, theirs)
		// The rest are settled together, since they can be thousands at every meeting.
		for _, o := range offers {
			waiting.unset(o.index)
		}
		x.known[wire.Control].add(waiting)
		x.offered[wire.Control].remove(waiting)
		x.unanswered -= count - len(offers)
		return offers
	})
	return nil
}

// controlOffers returns offers of some control messages, but for those that the peer has.
func (x *exchange) controlOffers(due, theirs bitset) []*offer {
	space := make([]offer, due.countWithout(theirs))
	offers := make([]*offer, 0, len(space))
	for _, receipts := range [...]bool{true, false} {
		for index := range due.without(theirs) {
			m := x.node.envelopes[wire.Control][index]
			if (m.stream.route.Kind == message.KindReceipt) == receipts {
				o := &space[len(offers)]
				o.envelope, o.place.Rank = m, routing.ControlRank(receipts)
				offers = append(offers, o)
			}
		}
	}
	return offers
}

// dataDue is controlDue for topic and queue messages. The first few that the peer itself wants never wait.
func (x *exchange) dataDue(maySketch bool) []*offer {
	due := x.survey()
	if len(due) == 0 {
		return nil
	}
	space := make([]offer, len(due))
	offers := make([]*offer, len(due))
	for i, c := range due {
		space[i] = offer{envelope: c.entry.envelope, entry: c.entry, place: routing.Place{Rank: c.rank}}
		offers[i] = &space[i]
		x.offered[wire.Data].set(c.entry.index)
	}
	x.unanswered += len(offers)
	lineUp(offers)

	var urgent int // how many do not wait
	var urgentCost, cost int
	for group := range groupsOf(offers) {
		cost += offerCost(group)
		if group[0].place.Rank.Wanted() && cost <= plainOffers/2 {
			urgent, urgentCost = urgent+len(group), cost
		}
	}
	cost -= urgentCost
	if !maySketch || !x.worthSketching(wire.Data, cost) {
		return offers
	}
	x.sketch(wire.Data, cost, func(theirs bitset) []*offer {
		return slices.DeleteFunc(offers[urgent:], func(o *offer) bool {
			held := theirs.has(o.index)
			if held {
				x.conclude(o, wire.Held)
			}
			return held
		})
	})
	return offers[:urgent:urgent]
}

// lineUp orders offers as they will be sent: in groups of one stream and rank, each at the place of its oldest member.
func lineUp(offers []*offer) {
	slices.SortFunc(offers, func(a, b *offer) int {
		if a.stream != b.stream {
			return cmp.Compare(a.stream.number, b.stream.number)
		}
		return cmp.Or(cmp.Compare(a.place.Rank, b.place.Rank), cmp.Compare(a.seq, b.seq))
	})
	for group := range groupsOf(offers) {
		oldest := never
		for _, o := range group {
			oldest = min(oldest, o.entry.arrived)
		}
		for _, o := range group {
			o.place.Arrived = oldest
		}
	}
	slices.SortFunc(offers, func(a, b *offer) int {
		if order := a.place.Compare(b.place); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.stream.number, b.stream.number), cmp.Compare(a.seq, b.seq))
	})
}

// groupsOf yields the runs of offers that have one stream and one rank.
func groupsOf(offers []*offer) iter.Seq[[]*offer] {
	alike := func(a, b *offer) bool { return a.stream == b.stream && a.place.Rank == b.place.Rank }
	return func(yield func([]*offer) bool) {
		for start, end := 0, 0; start < len(offers); start = end {
			for end < len(offers) && alike(offers[start], offers[end]) {
				end++
			}
			if !yield(offers[start:end]) {
				return
			}
		}
	}
}

func offerCost(group []*offer) int {
	cost := groupCost + rangeCost
	for i := 1; i < len(group); i++ {
		if group[i].seq != group[i-1].seq+1 {
			cost += rangeCost
		}
	}
	return cost
}

// leastDifference is how many messages only one side has, to judge by the counts alone.
func (x *exchange) leastDifference(shelf wire.Shelf) int {
	surplus := int(x.node.shelves.Counts[shelf]) - int(x.peerCounts[shelf])
	return max(surplus, -surplus)
}

func (x *exchange) worthSketching(shelf wire.Shelf, offerCost int) bool {
	return !x.comparing[shelf] && offerCost > plainOffers+differenceCost*x.leastDifference(shelf)
}

// sketch asks for symbols until they reveal what the peer holds on a shelf, or have cost as much as offering everything
// would. It then offers what lacking returns, which is told what was revealed: nothing, in the second case.
func (x *exchange) sketch(shelf wire.Shelf, offerCost int, lacking func(theirs bitset) []*offer) {
	x.comparing[shelf] = true
	sizer := &x.node.sizer
	var theirs bitset
	var needed int
	var ask func(from, to int)

	received := func(symbols int) {
		revealed := symbols >= needed
		if !revealed && symbols*symbolBytes < offerCost {
			ask(symbols, symbols+max(symbols/3, moreSymbols))
			return
		}
		if !revealed {
			theirs = nil
		}
		x.send(frame{size: framed(sizer.of(&wire.SketchRequest{Shelf: shelf}))}) // which ends the sketch
		x.comparing[shelf] = false
		x.sendOffers(lacking(theirs))
	}
	ask = func(from, to int) {
		request := wire.SketchRequest{Shelf: shelf, Salt: math.MaxUint32, From: uint32(from), To: uint32(to)}
		x.send(frame{size: framed(sizer.of(&request)), arrive: func() {
			if from == 0 {
				ours := x.node.shared[shelf]
				theirs = slices.Clone(x.other.shared[shelf])
				needed = symbolsNeeded(ours.countWithout(theirs) + theirs.countWithout(ours))
			}
			x.remote.send(frame{size: sizer.sketchFrame(shelf, to-from), arrive: func() { received(to) }})
		}})
	}
	ask(0, firstSymbols+x.leastDifference(shelf)*3/2)
}

// sendOffers sends a frame if there are offers, or if the peer must be told that a comparison has begun or ended.
func (x *exchange) sendOffers(offers []*offer) {
	done := !x.comparing[wire.Control] && !x.comparing[wire.Data]
	if len(offers) == 0 && done == x.toldDone {
		return
	}
	x.toldDone = done
	sizer := &x.node.sizer
	record := &sizer.offer
	record.Groups, record.More = record.Groups[:0], !done
	for group := range groupsOf(offers) {
		for _, o := range group {
			o.group = x.groups
		}
		x.groups++
		record.Groups = append(record.Groups, wire.Group{Rank: uint32(group[0].place.Rank), Spans: sizer.spans(group)})
	}
	x.send(frame{size: framed(sizer.of(record)), arrive: func() { x.remote.takeOffers(offers) }})
}
