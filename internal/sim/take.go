package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

const (
	// A message is asked for from one neighbour at a time, unless that one has sent nothing for stalledAfter.
	stalledAfter = 1500 * time.Millisecond
	// recheckEvery is how often an offer of a message that another neighbour is sending is judged again.
	recheckEvery = 50 * time.Millisecond
)

// taker is the part of an exchange that asks and stores.
type taker struct {
	answers    []answer // have yet to be sent
	undecided  []*offer // have been asked for from another neighbour
	rechecking alarm
	claimed    int           // counts the node's claims that are this exchange's
	awaited    int           // counts what it has asked for and not been sent, but for long shots
	progress   time.Duration // when it last asked for something, or was sent it
}

// answer is a verdict on an offered message.
type answer struct {
	*offer
	verdict wire.Verdict
}

// lacks reports whether the node would take a message.
func (n *node) lacks(m *envelope) bool { return !m.expired && !n.done[m.shelf].has(m.index) }

// takeOffers answers new offers.
func (x *exchange) takeOffers(offers []*offer) {
	x.answers = slices.Grow(x.answers, len(offers))
	x.judge(offers)
}

// judge answers offers, but for those of messages that another neighbour is sending.
func (x *exchange) judge(offers []*offer) {
	n := x.node
	for _, o := range offers {
		if !n.lacks(o.envelope) {
			x.answer(o, wire.Held)
			if n.shared[o.shelf].has(o.index) || o.shelf == wire.Control {
				x.known[o.shelf].set(o.index)
			}
			continue
		}
		claimant := n.claims[o.envelope]
		if claimant != nil && n.now-claimant.progress < stalledAfter {
			x.undecided = append(x.undecided, o)
			continue
		}
		if claimant != nil {
			claimant.claimed--
		}
		n.claims[o.envelope] = x
		x.claimed++
		x.progress = n.now
		if !o.place.Rank.LongShot() {
			o.awaited = true
			x.awaited++
		}
		x.answer(o, wire.Want)
	}
	if len(x.undecided) > 0 {
		x.rechecking.ringBy(n.now + recheckEvery)
	}
}

func (x *exchange) recheck() {
	offers := x.undecided
	x.undecided = offers[:0] // judge puts them back no faster than it reads them
	x.judge(offers)
	x.respond()
}

func (x *exchange) unclaim(o *offer) {
	if o.awaited {
		o.awaited = false
		x.awaited--
	}
	if x.node.claims[o.envelope] == x {
		delete(x.node.claims, o.envelope)
		x.claimed--
	}
}

func (x *exchange) dropClaims() {
	x.rechecking.cancel()
	if x.claimed > 0 {
		maps.DeleteFunc(x.node.claims, func(_ *envelope, claimant *exchange) bool { return claimant == x })
	}
}

func (x *exchange) answer(o *offer, verdict wire.Verdict) {
	x.answers = append(x.answers, answer{o, verdict})
}

func (x *exchange) sendAnswers() {
	answers := x.answers
	if len(answers) > 0 {
		x.answers = nil
		x.send(frame{size: x.node.sizer.answerFrame(answers), arrive: func() { x.remote.takeAnswers(answers) }})
	}
}

// takeParcel takes in a message that travels in one piece.
func (x *exchange) takeParcel(o *offer) {
	n := x.node
	if o.shelf == wire.Data {
		n.result.Transfers++
	}
	switch {
	case !n.lacks(o.envelope):
		x.finish(o, wire.Held)
	case o.shelf == wire.Control:
		n.learn(o.envelope)
		x.finish(o, wire.Stored)
	default:
		x.store(o, n.admit(o.envelope, o.give))
	}
}

// store completes an entry, which is nil if there was no room for it.
func (x *exchange) store(o *offer, e *entry) {
	if e == nil {
		x.finish(o, wire.Refused)
		return
	}
	e.message.Copy = o.give.Received()
	x.node.complete(e)
	x.node.result.Stored++
	x.node.result.StoredBytes += x.node.Messages[o.index].Size
	x.finish(o, wire.Stored)
}

// lastWord ends the claim on a message that was asked for.
func (x *exchange) lastWord(o *offer, verdict wire.Verdict) {
	x.unclaim(o)
	x.answer(o, verdict)
}

// finish gives the last word on a message that has come whole, which has the node look at its peers again.
func (x *exchange) finish(o *offer, verdict wire.Verdict) {
	n := x.node
	x.lastWord(o, verdict)
	if verdict == wire.Stored {
		x.known[o.shelf].set(o.index)
	}
	x.progress, x.nodeChanged = n.now, true
	x.roomNews = x.roomNews || !evict.Roomy(n.free, n.options.Buffer)
}

// beginDownload makes room for a long message, and returns the first of its chunks that the node lacks.
func (x *exchange) beginDownload(o *offer) (first int64, accepted bool) {
	n := x.node
	x.progress = n.now
	if !n.lacks(o.envelope) {
		x.lastWord(o, wire.Held)
		return 0, false
	}
	e := n.entryOf(o.index)
	if e == nil {
		e = n.admit(o.envelope, o.give)
	}
	if e == nil {
		x.lastWord(o, wire.Refused)
		return 0, false
	}
	o.download = e
	// The request is charged to the giver's direction, which saves a packet that nothing waits for.
	x.remote.send(frame{size: n.sizer.chunkRequestFrame(o, e.chunks) + recordOverhead})
	return e.chunks, true
}

func (x *exchange) takeChunk(o *offer, index int64) {
	n, e := x.node, o.download
	x.progress = n.now
	e.chunks = max(e.chunks, index+1)
	if (index+1)*message.ChunkSize < o.size {
		return
	}
	n.result.Transfers++
	switch {
	case !n.lacks(o.envelope):
		x.finish(o, wire.Held)
	case e.place == gone:
		x.finish(o, wire.Refused)
	default:
		x.store(o, e)
	}
}
