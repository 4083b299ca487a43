package sim

import (
	"cmp"
	"slices"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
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

	// awaited is set while it counts toward the taker's awaited.
	awaited bool

	lent bool
	give routing.Copy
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

// lend decides on a message as soon as it is asked for, however long it must then wait to be sent.
func (x *exchange) lend(o *offer) {
	n, e := x.node, x.current(o)
	if e == nil {
		o.lent = o.shelf == wire.Control
		return
	}
	// The room, or the reason for it, may have gone since the offer.
	if _, ok := x.rank(e, x.other.wants(e.destination)); !ok {
		return
	}
	x.room.Sent(e.stored)
	o.lent, o.give = true, n.policy.Give(n.now, x.other.key, n.view(e))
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
		if verdict == wire.Refused {
			x.refused.set(o.index)
		}
		x.noRoom()
	}
	if verdict != wire.Gone && e != nil {
		x.settle(e, outcome)
	}
}

// sendNext adds a parcel or a chunk to the frames, and reports whether there may be more to add.
func (x *exchange) sendNext() bool {
	if x.upload != nil && !x.uploadMustWait() {
		if x.holdsBack(x.upload) {
			return false
		}
		x.sendChunk()
		return true
	}
	if len(x.queue) == 0 || x.holdsBack(x.queue[0]) {
		return false
	}
	o := x.queue[0]
	x.queue = x.queue[1:]
	if !o.lent || !x.node.shared[o.shelf].has(o.index) {
		x.withdraw(o)
		return true
	}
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

// holdsBack reports whether a long shot must leave the link to the peer. An upload goes on if better ones wait for it.
func (x *exchange) holdsBack(o *offer) bool {
	inTheWay := len(x.queue) > 0 && !x.queue[0].place.Rank.LongShot()
	return x.awaited > 0 && o.place.Rank.LongShot() && !inTheWay
}

// uploadMustWait reports whether a short message of a higher rank has been asked for since the upload began.
func (x *exchange) uploadMustWait() bool {
	return len(x.queue) > 0 && x.queue[0].place.Rank > x.upload.place.Rank && !x.queue[0].chunked()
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
