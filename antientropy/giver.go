package antientropy

import (
	"context"
	"io"
	"time"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// briefLinger lets a last acknowledgement leave before an exchange that must yield hangs up.
	briefLinger = 20 * time.Millisecond
	// sharePacketFor is the longest that frames wait for the taker's answers, so that both go in one packet.
	sharePacketFor = 20 * time.Millisecond
	// resendPause spaces the repeats of a message that came damaged.
	resendPause = 100 * time.Millisecond
	// maxQueued is how many sends a peer may have waiting. One that keeps to its window stays well below it.
	maxQueued = 4 * maxWindow
)

// offer is a group that the peer has been offered.
type offer struct {
	number uint32
	stream message.StreamID
	precedence

	open   seqset.Set // the peer has not given its final verdict on these
	asked  seqset.Set // of those, the ones that it wants
	loaded seqset.Set // of those, the ones that have been sent at least once

	ranges       int       // what the group adds to openRanges
	firstDamaged time.Time // when the peer first reported one of its messages damaged
}

// giver offers and sends what the node holds. It also writes the taker's frames, ahead of its own.
type giver struct {
	*exchange
	writer    frameWriter
	frames    []frame
	lastWrite time.Time
	lastWork  time.Time

	peer      *wire.Shelves // nil until its hello
	takerIdle bool
	// yielding is set while the peer is sending something of more use than a long shot. A radio carries one way at a
	// time, so long shots then wait.
	yielding bool
	surveyed bool
	toldDone bool // the peer has had an offer without More

	backlog     []Batch // best first
	comparisons [wire.ShelfCount]*comparison
	offers      map[uint32]*offer
	next        uint32
	openRanges  int

	uncommitted waitingSends
	queue       []*sending
	uploads     map[place]*sending
	turns       turns
	parcels     parcelWriter
	withdrawals verdicts
	chunkCache  chunkCache
}

func newGiver(x *exchange, stream io.Writer) *giver {
	g := &giver{
		exchange: x,
		writer:   frameWriter{out: stream, portion: x.portion()},
		parcels:  parcelWriter{abilities: x.options.Abilities},
		offers:   map[uint32]*offer{},
		uploads:  map[place]*sending{},
	}
	if x.options.Abilities.Has(wire.ReadsPacked) {
		g.writer.packer = &packer{timeFor: x.timeFor}
	}
	return g
}

// settled reports whether everything that there was to offer has been offered, and has had its final verdict.
func (g *giver) settled() bool {
	return g.surveyed && len(g.backlog) == 0 && len(g.offers) == 0 && !g.comparing()
}

func (g *giver) comparing() bool { return g.comparisons != [wire.ShelfCount]*comparison{} }

func (g *giver) run(ctx context.Context) error {
	hello := &wire.Hello{
		Version: version,
		Oldest:  oldestVersion,
		Shelves: g.holder.Shelves(),
		Profile: g.holder.Profile(),
	}
	g.frames = []frame{{helloFrame, hello}}
	timer := time.NewTimer(g.options.RetryFor) // it is set afresh before each wait
	defer timer.Stop()
	yield := g.options.Yield
	changed := false
	for ctx.Err() == nil {
		select {
		case <-g.holder.Changed():
			changed = true
		default:
		}
		if err := g.follow(); err != nil {
			return err
		}
		if g.peer != nil && (changed || !g.surveyed) {
			g.survey()
		}
		if changed {
			g.unblockAll()
		}
		changed = false
		if len(g.writer.pending) == 0 {
			g.writer.portion = g.portion()
		}
		g.makeOffers()
		sent := g.sendNext()
		if err := g.writeFrames(); err != nil {
			return err
		}
		if sent {
			continue
		}
		wait, err := g.rest()
		if err != nil {
			return err
		}
		// In virtual time a timer that is already due runs on this thread, which the race detector does not survive.
		timer.Reset(max(wait, time.Nanosecond))
		select {
		case <-g.toGiver.filled:
		case <-g.holder.Changed():
			changed = true
		case <-g.uncommitted.next():
		case <-yield:
			yield = nil
			g.options.Linger = briefLinger
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (g *giver) writeFrames() error {
	for _, f := range append(g.frames, g.withdrawals.drain(withdrawalFrame)...) {
		if err := g.writer.write(f); err != nil {
			return err
		}
		g.lastWrite = time.Now()
		if f.kind != pingFrame {
			g.lastWork = g.lastWrite
		}
	}
	clear(g.frames)
	g.frames = g.frames[:0]
	return nil
}

// expectsMoreFrames reports whether more will be written very soon: the taker's answers or, on the side that was
// called, the offers that follow the peer's hello.
func (g *giver) expectsMoreFrames() bool {
	awaitsHello := g.options.Called && g.peer == nil
	return g.unanswered.Load() > 0 || awaitsHello
}

// rest flushes, and returns how long to wait before there may be something to do unprompted.
func (g *giver) rest() (time.Duration, error) {
	delay := sharePacketFor - time.Since(g.lastWrite)
	if delay > 0 && g.expectsMoreFrames() {
		return delay, nil
	}
	if err := g.writer.flush(); err != nil {
		return 0, err
	}
	quiet := min(g.silence(), time.Since(g.lastWork))
	if g.settled() && g.takerIdle {
		linger := g.options.Linger + min(g.roundTrip(), g.options.Linger)
		if quiet >= linger {
			return 0, errDone
		}
		return linger - quiet, nil
	}
	// What has been written may take a few round trips to leave a slow link's queue and be answered.
	if quiet >= g.options.RetryFor+4*g.roundTrip() {
		return 0, errStalled
	}
	wait := g.options.KeepAlive - time.Since(g.lastWrite)
	if wait <= 0 {
		g.frames = append(g.frames, frame{kind: pingFrame})
	}
	for _, s := range g.queue {
		if until := time.Until(s.notBefore); until > 0 {
			wait = min(wait, until)
		}
	}
	return wait, nil
}

// follow acts on what the reader and the taker have passed on.
func (g *giver) follow() (err error) {
	var wanted []*sending
	for _, i := range g.toGiver.takeAll() {
		switch {
		case i.hello != nil:
			g.peer = &i.hello.Shelves
		case i.taker != nil:
			g.frames = append(g.frames, i.taker.frames...)
			g.takerIdle, g.yielding = i.taker.idle, i.taker.awaitsBetter
			g.unanswered.Add(-i.taker.answered)
		case i.answer != nil:
			wanted, err = g.takeAnswer(i.answer, wanted)
		case i.chunks != nil:
			err = g.takeChunkRequest(i.chunks)
		case i.sketch != nil:
			err = g.takeSketch(i.sketch)
		}
		if err != nil {
			return err
		}
	}
	g.lend(wanted)
	if len(g.queue)+g.uncommitted.count() > maxQueued {
		return protocolError("it asks for too much at once")
	}
	return nil
}

func (g *giver) survey() {
	if profile := g.holder.Profile(); profile != nil {
		g.frames = append(g.frames, frame{profileFrame, msgp.Raw(profile)})
	}
	batches, surveyed := g.holder.Candidates()
	g.surveyed = true
	if surveyed {
		batches = g.compare(batches)
	}
	g.enlist(batches)
}

func (g *giver) takeAnswer(answer *wire.Answer, wanted []*sending) ([]*sending, error) {
	for _, item := range answer.Items {
		seqs, err := seqset.FromSpans(item.Spans)
		if err != nil {
			return nil, protocolError("answer: %v", err)
		}
		o := g.offers[item.Group]
		if o == nil {
			continue
		}
		seqs = intersect(o.open, seqs)
		switch item.Verdict {
		case wire.Want:
			seqs.RemoveSet(o.asked)
			o.asked.AddSet(seqs)
			if !seqs.Empty() {
				wanted = append(wanted, &sending{offer: o, pending: seqs})
			}
		case wire.Damaged:
			g.repeat(o, intersect(o.loaded, seqs))
		case wire.Held, wire.Stored:
			g.settle(o, seqs, item.Verdict)
		default:
			g.settle(o, seqs, wire.Refused)
		}
	}
	return wanted, nil
}

// repeat sends again what the peer found damaged. Once it has tried for Options.RetryFor, it withdraws them instead.
func (g *giver) repeat(o *offer, seqs seqset.Set) {
	if o.firstDamaged.IsZero() {
		o.firstDamaged = time.Now()
	}
	if time.Since(o.firstDamaged) >= g.options.RetryFor {
		g.withdraw(o, seqs)
		return
	}
	g.dropUploads(o, seqs)
	g.enqueue(&sending{offer: o, pending: seqs, notBefore: time.Now().Add(resendPause)})
}

func (g *giver) withdraw(o *offer, seqs seqset.Set) {
	g.withdrawals.of(o.number, wire.Gone).AddSet(seqs)
	g.settle(o, seqs, wire.Gone)
}

func (g *giver) settle(o *offer, seqs seqset.Set, verdict wire.Verdict) {
	if seqs.Empty() {
		return
	}
	g.dropUploads(o, seqs)
	g.holder.Settle(o.stream, seqs, verdict)
	o.asked.RemoveSet(seqs)
	o.loaded.RemoveSet(seqs)
	o.open.RemoveSet(seqs)
	if o.open.Empty() {
		delete(g.offers, o.number)
		g.openRanges -= o.ranges
	}
}
