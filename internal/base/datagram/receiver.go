package datagram

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// receiveWindow is how many bytes a receiver holds unread.
	receiveWindow = 256 << 10
	// maxPieces bounds the packets that wait beyond a gap, however small they are.
	maxPieces = 1024
	// ackDelay is how long an acknowledgement waits for a reply to ride on.
	ackDelay = 10 * time.Millisecond
)

// receiver is the receiving half of a stream. It has no clock and does no I/O.
type receiver struct {
	ready  bytes.Buffer // in order, and not yet read
	next   int64        // the offset after that
	pieces []piece      // what has come beyond a gap, in order

	echo     int64 // the highest number heard
	echoedAt time.Time
	ackAt    time.Time // zero unless an acknowledgement is owed
	toldRoom int64     // the offset up to which the sender was last told that it may send
}

type piece struct {
	offset int64
	bytes  []byte
}

func (p piece) end() int64 { return p.offset + int64(len(p.bytes)) }

func (r *receiver) room() int64 { return r.next - int64(r.ready.Len()) + receiveWindow }

func (r *receiver) accept(p *packet, now time.Time) {
	number := fullNumber(p.number, r.echo)
	inOrder := number == r.echo+1
	if number > r.echo {
		r.echo, r.echoedAt = number, now
	}
	r.keep(piece{fullOffset(p.offset, r.next), p.payload})
	if p.has(flagAckNow) || !inOrder {
		r.ackAt = now
	} else if r.ackAt.IsZero() {
		r.ackAt = now.Add(ackDelay)
	}
}

// keep stores a payload, unless it is old or there is no room. What it leaves out is not acknowledged.
func (r *receiver) keep(p piece) {
	if len(p.bytes) == 0 || p.end() <= r.next || p.end() > r.room() {
		return
	}
	if p.offset > r.next {
		r.keepBeyondGap(p)
		return
	}
	r.extend(p)
	joined := 0
	for joined < len(r.pieces) && r.pieces[joined].offset <= r.next {
		r.extend(r.pieces[joined])
		joined++
	}
	r.pieces = slices.Delete(r.pieces, 0, joined)
}

func (r *receiver) extend(p piece) {
	if p.end() > r.next {
		r.ready.Write(p.bytes[r.next-p.offset:])
		r.next = p.end()
	}
}

func (r *receiver) keepBeyondGap(p piece) {
	byOffset := func(held piece, offset int64) int { return cmp.Compare(held.offset, offset) }
	at, repeated := slices.BinarySearchFunc(r.pieces, p.offset, byOffset)
	if repeated && r.pieces[at].end() >= p.end() || len(r.pieces) >= maxPieces {
		return
	}
	r.pieces = slices.Insert(r.pieces, at, piece{p.offset, bytes.Clone(p.bytes)})
	if len(r.spans()) > maxSpans {
		r.pieces = slices.Delete(r.pieces, at, at+1)
	}
}

// spans returns what has come beyond the first gap, counted from that.
func (r *receiver) spans() (spans []span) {
	for _, p := range r.pieces {
		s := span{p.offset - r.next, p.end() - r.next}
		last := len(spans) - 1
		if last >= 0 && s.from <= spans[last].to {
			spans[last].to = max(spans[last].to, s.to)
		} else {
			spans = append(spans, s)
		}
	}
	return spans
}

// read also owes the sender word of the room that it makes, once that is much.
func (r *receiver) read(into []byte, now time.Time) int {
	n, _ := r.ready.Read(into) // having nothing is no error here
	if r.room()-r.toldRoom >= receiveWindow/2 {
		r.ackAt = now
	}
	return n
}

func (r *receiver) owesAck() bool { return !r.ackAt.IsZero() }

func (r *receiver) acknowledge(now time.Time) ack {
	r.ackAt = time.Time{}
	r.toldRoom = r.room()
	return ack{
		echo:   uint16(r.echo),
		delay:  uint8(min(now.Sub(r.echoedAt).Milliseconds(), math.MaxUint8)),
		next:   uint32(r.next),
		unread: uint32(r.ready.Len()),
		spans:  r.spans(),
	}
}
