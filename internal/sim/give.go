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

// giver is the part of an exchange that offers and sends.
type giver struct {
	offered    [wire.ShelfCount]bitset // and not yet answered
	unanswered int
	groups     uint32 // counts those that have been offered
	comparing  [wire.ShelfCount]bool
	toldDone   bool // the peer has been told that no comparison is under way

	queue       []*offer // asked for and not yet sent, the next one first
	upload      *offer   // the long message whose chunks are being sent
	nextChunk   int64
	lastParcel  *envelope
	withdrawals []answer
}

// offer is one offered message.
type offer struct {
	*envelope
	entry *entry // nil for a control message
	place routing.Place
	group uint32
	// download is the taker's entry for a long message.
	download *entry

	lent bool
	give routing.Copy
	// newTickets is set while tickets that were set aside for it have yet to leave.
	newTickets bool
}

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
	due := append(n.controlDue[:0], n.shared[wire.Control]...)
	n.controlDue = due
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

	var urgent, urgentCost, cost int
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

// takeAnswers acts on the peer's verdicts.
func (x *exchange) takeAnswers(answers []answer) {
	queued := len(x.queue)
	for _, a := range answers {
		if a.verdict == wire.Want {
			x.lend(a.offer)
			x.queue = append(x.queue, a.offer)
		} else {
			x.conclude(a.offer, a.verdict)
		}
	}
	byRank := func(a, b *offer) int { return cmp.Compare(b.place.Rank, a.place.Rank) }
	if len(x.queue) > queued && !slices.IsSortedFunc(x.queue, byRank) {
		slices.SortStableFunc(x.queue, byRank)
	}
}

// current returns the node's entry for an offered message, which may have been evicted and fetched again, or nil.
func (x *exchange) current(o *offer) *entry {
	if o.shelf != wire.Data || !x.node.shared[wire.Data].has(o.index) {
		return nil
	}
	if o.entry.place == gone {
		o.entry = x.node.entryOf(o.index)
	}
	return o.entry
}

// lend sets tickets aside for a message as soon as it is asked for, however long it must then wait to be sent.
func (x *exchange) lend(o *offer) {
	n, e := x.node, x.current(o)
	if e == nil {
		o.lent = o.shelf == wire.Control
		return
	}
	// Tickets and room may have run out since the offer.
	if _, ok := x.rank(e, x.other.wants(e.destination)); !ok {
		return
	}
	x.room.Sent(e.stored)
	keep, give := n.policy.Split(n.now, x.other.key, n.view(e))
	o.lent, o.give = true, give
	o.newTickets = keep.Owes(x.other.key) && !e.message.Copy.Owes(x.other.key)
	e.message.Copy = keep
}

// recall takes back the tickets of a message that never left.
func (x *exchange) recall(o *offer) {
	if e := x.current(o); e != nil && o.newTickets {
		x.settle(e, routing.Refused)
	}
}

func (x *exchange) recallUnsent() {
	for _, o := range x.queue {
		x.recall(o)
	}
}

// conclude acts on the last word about an offer.
func (x *exchange) conclude(o *offer, verdict wire.Verdict) {
	x.offered[o.shelf].unset(o.index)
	x.unanswered--
	if o == x.upload {
		x.upload = nil
	}
	e, outcome := x.current(o), routing.Refused
	switch {
	case verdict == wire.Stored:
		outcome, x.retryWait = routing.Stored, minRetry
		x.known[o.shelf].set(o.index)
	case verdict == wire.Held:
		outcome = routing.AlreadyHeld
		x.known[o.shelf].set(o.index)
	case e != nil:
		x.declined.set(o.index)
		x.noRoom()
	}
	if verdict == wire.Gone {
		x.recall(o)
	} else if e != nil {
		x.settle(e, outcome)
	}
}

// sendNext adds a parcel or a chunk to the frames, and reports whether there may be more to add.
func (x *exchange) sendNext() bool {
	if x.upload != nil && (len(x.queue) == 0 || x.queue[0].place.Rank <= x.upload.place.Rank || x.queue[0].chunked()) {
		x.sendChunk()
		return true
	}
	if len(x.queue) == 0 {
		return false
	}
	o := x.queue[0]
	x.queue = x.queue[1:]
	if !o.lent || !x.node.shared[o.shelf].has(o.index) {
		x.withdraw(o)
		return true
	}
	o.newTickets = false
	parcel := frame{size: x.node.parcelFrame(o, x.lastParcel)}
	x.lastParcel = o.envelope
	if o.chunked() {
		x.beginUpload(o)
	} else {
		parcel.arrive = func() { x.remote.takeParcel(o) }
		if o.shelf == wire.Data {
			parcel.body = int(o.size)
		}
	}
	x.send(parcel)
	return true
}

// beginUpload learns at once which chunks the peer lacks. The daemon hides that round trip behind other messages.
func (x *exchange) beginUpload(o *offer) {
	first, accepted := x.remote.beginDownload(o)
	if accepted {
		x.upload, x.nextChunk = o, first
	}
}

func (x *exchange) sendChunk() {
	o, index := x.upload, x.nextChunk
	length := min(o.size-index*message.ChunkSize, message.ChunkSize)
	x.nextChunk++
	if x.nextChunk*message.ChunkSize >= o.size {
		x.upload = nil
	}
	size := x.node.sizer.chunkFrame(o, index, length)
	if length == message.ChunkSize {
		size += recordOverhead // a frame this long is written past the buffer, and its end takes a record of its own
	}
	x.send(frame{size: size, body: int(length), arrive: func() { x.remote.takeChunk(o, index) }})
}

// withdraw gives up a message that was asked for, because the node no longer has it or would no longer offer it.
func (x *exchange) withdraw(o *offer) {
	x.conclude(o, wire.Gone)
	x.withdrawals = append(x.withdrawals, answer{o, wire.Gone})
}

func (x *exchange) sendWithdrawals() {
	withdrawn := x.withdrawals
	if len(withdrawn) == 0 {
		return
	}
	x.withdrawals = nil
	x.send(frame{size: x.node.sizer.answerFrame(withdrawn), arrive: func() {
		for _, a := range withdrawn {
			x.remote.unclaim(a.offer)
		}
	}})
}
