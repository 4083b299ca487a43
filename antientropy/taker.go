package antientropy

import (
	"context"
	"slices"
	"time"

	"github.com/jims-mesh/jims/antientropy/internal/sketch"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// askAtOnce is how many messages of one group are asked for before the next group is chosen.
	askAtOnce = 64
	// busyRecheck is how often to look again at what another exchange was fetching.
	busyRecheck = 50 * time.Millisecond
	// In a backlog, what has come is stored every storeEvery, or as soon as it is storeAtOnce bytes.
	storeEvery  = 100 * time.Millisecond
	storeAtOnce = 32 << 10
	// refusalsToGiveUp in a row mean that the rest of a group would be refused too.
	refusalsToGiveUp = 16
)

// offered is a group that the peer has offered.
type offered struct {
	number uint32
	stream message.StreamID
	precedence
	partial bool // the peer is still fetching these
	eager   bool // the peer sends them without waiting to be asked

	undecided seqset.Set // not judged yet
	busy      seqset.Set // being fetched by another exchange, and so to be judged again
	wanted    seqset.Set // asked for, and not yet come

	ranges   int // what the group adds to openRanges
	refusals int // in a row
}

// place names a message within an exchange.
type place struct{ group, seq uint32 }

// taker asks for what the node lacks and stores what comes.
type taker struct {
	*exchange
	groups      []*offered // by number
	next        uint32
	openRanges  int
	complete    bool // the peer has made its first offers
	outstanding int
	window      window
	turns       turns
	verifier    message.Verifier
	batch       []*checkedParcel
	storedAt    time.Time
	downloads   map[place]*download
	encoders    [wire.ShelfCount]*sketch.Encoder
	verdicts    verdicts
	frames      []frame
	symbolBytes int
	backedUp    bool
	answered    int32 // quick frames, since the last report
}

func newTaker(x *exchange) *taker {
	return &taker{exchange: x, window: newWindow(!x.options.Contested), downloads: map[place]*download{}}
}

func (t *taker) run(ctx context.Context) error {
	var recheck, gathered <-chan time.Time
	for {
		select {
		case <-t.toTaker.filled:
		case <-gathered:
		case <-recheck:
			recheck = nil
			for _, g := range t.groups {
				g.undecided.AddSet(g.busy)
				g.busy = seqset.Set{}
			}
		case <-ctx.Done():
			return ctx.Err()
		}
		for _, a := range t.verified() {
			if err := t.handle(ctx, a); err != nil {
				return err
			}
			if a.quick() {
				t.answered++
			}
		}
		// Asking comes before storing, so that the link is busy during the sync.
		t.ask(ctx)
		gathered = nil
		if wait := t.gatherFor(); wait > 0 {
			gathered = time.After(wait)
		} else if len(t.batch) > 0 {
			t.report(false)
			t.store(ctx)
		}
		t.groups = slices.DeleteFunc(t.groups, t.retire)
		idle := t.complete && len(t.groups) == 0 && len(t.batch) == 0
		t.report(idle)
		if t.backedUp {
			return errNotReading
		}
		if recheck == nil && slices.ContainsFunc(t.groups, func(g *offered) bool { return !g.busy.Empty() }) {
			recheck = time.After(busyRecheck)
		}
	}
}

// gatherFor returns how long the messages that have come should wait for more, if at all. Each commit costs a write to
// the card, an answer and a receipt, so in the middle of a backlog they are not made for every packet.
func (t *taker) gatherFor() time.Duration {
	bytes := 0
	var top uint32
	for _, p := range t.batch {
		bytes += len(p.Meta) + len(p.Body) + itemOverhead
		top = max(top, p.rank)
	}
	isAsUrgent := func(g *offered) bool { return !g.wanted.Empty() && g.rank >= top }
	moreLikeThem := t.outstanding > len(t.downloads) && slices.ContainsFunc(t.groups, isAsUrgent)
	if len(t.batch) == 0 || !moreLikeThem || bytes >= storeAtOnce {
		return 0
	}
	return storeEvery - time.Since(t.storedAt)
}

// verified returns what has arrived, with the message taken out of each forged parcel. It checks the latest first,
// because one signature also vouches for the messages before it: the further a slow processor falls behind, the less
// it has to do.
func (t *taker) verified() []arrival {
	arrivals := t.toTaker.takeAll()
	for _, a := range slices.Backward(arrivals) {
		p := a.parcel
		if p == nil || p.Message == nil || p.apart {
			continue
		}
		if err := t.verifier.Check(&p.claim); err != nil {
			p.Parcel = Parcel{}
		}
	}
	return arrivals
}

// finish stores what came before the stream ended.
func (t *taker) finish(ctx context.Context) {
	for _, a := range t.verified() {
		shortMessage := a.parcel != nil && a.parcel.Message != nil && !a.parcel.Chunked() && !a.parcel.apart
		if a.chunk == nil && !shortMessage {
			continue
		}
		if err := t.handle(ctx, a); err != nil {
			break
		}
	}
	t.store(ctx)
	for at := range t.downloads {
		t.abandonDownload(at)
	}
}

// retire reports whether a group is finished with, and if so stops counting its ranges.
func (t *taker) retire(g *offered) bool {
	done := g.undecided.Empty() && g.busy.Empty() && g.wanted.Empty()
	if done {
		t.openRanges -= g.ranges
	}
	return done
}

// report hands the giver the frames that have gathered, for it to write.
func (t *taker) report(idle bool) {
	frames := append(t.frames, t.verdicts.drain(answerFrame)...)
	report := &takerReport{frames: frames, idle: idle, awaitsBetter: t.awaitsBetter(), answered: t.answered}
	waiting := t.toGiver.put(instruction{taker: report}, itemOverhead*len(frames)+t.symbolBytes)
	t.backedUp = waiting > maxInstructions
	t.frames = nil
	t.answered = 0
	t.symbolBytes = 0
}

func (t *taker) awaitsBetter() bool {
	return slices.ContainsFunc(t.groups, func(g *offered) bool { return !g.wanted.Empty() && !g.longShot() })
}

func (t *taker) group(number uint32) *offered {
	at, found := slices.BinarySearchFunc(t.groups, number, func(g *offered, number uint32) int {
		return int(int32(g.number - number)) // keeps the order when the numbers wrap round
	})
	if !found {
		return nil
	}
	return t.groups[at]
}

func (t *taker) handle(ctx context.Context, a arrival) error {
	switch {
	case a.offer != nil:
		return t.takeOffer(a.offer)
	case a.withdrawal != nil:
		return t.withdraw(a.withdrawal)
	case a.parcel != nil:
		return t.takeParcel(ctx, a.parcel)
	case a.chunk != nil:
		t.takeChunk(ctx, a.chunk)
		return nil
	}
	return t.sketch(a.sketch)
}

func (t *taker) takeOffer(offer *wire.Offer) error {
	t.complete = !offer.More
	t.groups = slices.DeleteFunc(t.groups, t.retire)
	for _, group := range offer.Groups {
		seqs, err := seqset.FromSpans(group.Spans)
		t.openRanges += len(seqs.Ranges())
		malformed := err != nil || offer.Eager && seqs.Len() != 1
		if malformed || len(t.groups) >= 2*maxOpenGroups || t.openRanges > 2*maxOpenRanges {
			return protocolError("an offer is malformed or too large")
		}
		t.groups = append(t.groups, &offered{
			number:     t.next,
			stream:     group.Stream,
			precedence: precedence{group.Rank, group.Lane},
			partial:    offer.Partial,
			undecided:  seqs,
			ranges:     len(seqs.Ranges()),
		})
		t.next++
		if offer.Eager {
			g := t.groups[len(t.groups)-1]
			g.eager = true
			t.judge(g, 1)
		}
	}
	return nil
}

// ask fills the window, the best first. Something more urgent than most that is outstanding may overfill it.
func (t *taker) ask(ctx context.Context) {
	t.window.adapt(t.roundTrip)
	size := t.window.size
	refill := t.outstanding <= size/2
	overtakesAbove, overtaking := t.window.overtakingRank(t.groups)
	roomFor := func(g *offered) (room int) {
		if refill {
			room = size - t.outstanding
		}
		if g.rank > overtakesAbove {
			room = max(room, min(size-overtaking, 2*maxWindow-t.outstanding))
		}
		return min(room, askAtOnce)
	}
	for ctx.Err() == nil { // one range can offer billions of numbers
		at := t.turns.choose(len(t.groups), func(i int) (precedence, bool) {
			g := t.groups[i]
			return g.precedence, !g.undecided.Empty() && roomFor(g) > 0
		})
		if at < 0 {
			break
		}
		g := t.groups[at]
		if g.refusals >= refusalsToGiveUp {
			t.verdicts.of(g.number, wire.Refused).AddSet(g.undecided)
			g.undecided = seqset.Set{}
			continue
		}
		overtaking += t.judge(g, roomFor(g))
	}
	if t.outstanding >= size {
		t.window.filled()
	}
}

// judge returns how many messages it has asked for.
func (t *taker) judge(g *offered, limit int) (asked int) {
	var last uint32
	for verdict, seqs := range t.holder.Judge(g.stream, g.undecided, limit) {
		if seqs.Empty() {
			continue
		}
		last = max(last, seqs.Ranges()[len(seqs.Ranges())-1].Last)
		if verdict == wire.Busy && g.eager {
			verdict = wire.Want // it is coming anyway
		}
		switch {
		case verdict == wire.Busy && g.partial:
			verdict = wire.Refused // the peer will offer it again once it has it all
		case verdict == wire.Busy:
			g.busy.AddSet(*seqs)
			continue
		case verdict == wire.Want:
			count := int(seqs.Len())
			asked += count
			g.wanted.AddSet(*seqs)
			t.outstanding += count
			t.turns.served(g.lane, count)
		}
		t.verdicts.of(g.number, verdict).AddSet(*seqs)
	}
	g.undecided.RemoveRange(seqset.Range{Last: last})
	return asked
}

func (t *taker) withdraw(withdrawal *wire.Answer) error {
	for _, item := range withdrawal.Items {
		seqs, err := seqset.FromSpans(item.Spans)
		if err != nil {
			return protocolError("withdrawal: %v", err)
		}
		g := t.group(item.Group)
		if g == nil {
			continue
		}
		withdrawn := intersect(g.wanted, seqs)
		for seq := range withdrawn.All() {
			if t.downloads[place{g.number, seq}] != nil {
				t.abandonDownload(place{g.number, seq})
			}
			t.holder.Forgo(message.ID{Stream: g.stream, Seq: seq})
			t.arrived(g, seq)
		}
	}
	return nil
}

func intersect(a, b seqset.Set) (both seqset.Set) {
	for _, r := range b.Ranges() {
		both.AddSet(a.Within(r))
	}
	return both
}

func (t *taker) arrived(g *offered, seq uint32) {
	g.wanted.Remove(seq)
	t.outstanding--
	t.window.arrived++
}

func (t *taker) takeParcel(ctx context.Context, p *checkedParcel) error {
	g := t.group(p.group)
	wanted := g != nil && g.wanted.Contains(p.seq)
	if !wanted && t.options.Abilities.Has(wire.ReadsSlices) {
		return nil // it was offered eagerly, and has had its verdict
	}
	if !wanted || t.downloads[place{p.group, p.seq}] != nil {
		return protocolError("a message that was not asked for")
	}
	p.rank = g.rank
	id := message.ID{Stream: g.stream, Seq: p.seq}
	switch {
	case p.Message == nil && p.failure == wire.Refused:
		t.holder.Forgo(id)
		t.conclude(g, p.seq, wire.Refused)
	case p.Message == nil || p.ID != id:
		t.verdicts.of(g.number, wire.Damaged).Add(p.seq)
	case p.Chunked() || p.apart:
		return t.beginDownload(ctx, g, p)
	default:
		t.arrived(g, p.seq)
		t.batch = append(t.batch, p)
	}
	return nil
}

// conclude gives the last word on a message that is still counted as outstanding.
func (t *taker) conclude(g *offered, seq uint32, verdict wire.Verdict) {
	t.arrived(g, seq)
	t.tell(g.number, seq, verdict)
}

func (t *taker) tell(group, seq uint32, verdict wire.Verdict) {
	t.verdicts.of(group, verdict).Add(seq)
	g := t.group(group)
	if g == nil {
		return
	}
	if verdict == wire.Refused {
		g.refusals++
	} else {
		g.refusals = 0
	}
}

func (t *taker) store(ctx context.Context) {
	if len(t.batch) == 0 {
		return
	}
	parcels := make([]Parcel, len(t.batch))
	for i, p := range t.batch {
		parcels[i] = p.Parcel
		parcels[i].Age += time.Since(p.at)
	}
	for i, verdict := range t.holder.Take(context.WithoutCancel(ctx), parcels) {
		t.tell(t.batch[i].group, t.batch[i].seq, verdict)
	}
	t.batch = nil
	t.storedAt = time.Now()
}

func withinLimits(request *wire.SketchRequest) bool {
	return request.Shelf < wire.ShelfCount &&
		request.From <= request.To &&
		request.To <= sketch.MaxSymbols &&
		request.To-request.From <= maxSymbolsAsked
}

func (t *taker) sketch(request *wire.SketchRequest) error {
	if !withinLimits(request) {
		return protocolError("a request for symbols %d to %d", request.From, request.To)
	}
	encoder := &t.encoders[request.Shelf]
	switch {
	case request.From == request.To:
		*encoder = nil
		return nil
	case request.From == 0:
		*encoder = sketch.NewEncoder(t.holder.Keys(request.Shelf), request.Salt)
	case *encoder == nil:
		return protocolError("a sketch that was not begun")
	}
	symbols := (*encoder).Append(nil, int(request.From), int(request.To))
	t.frames = append(t.frames, frame{sketchFrame, &wire.Sketch{Shelf: request.Shelf, Symbols: symbols}})
	t.symbolBytes += len(symbols)
	if t.symbolBytes > maxInstructions {
		return errNotReading
	}
	return nil
}
