package antientropy

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// sending is messages that the peer wants or, when it has an upload, the chunks of one.
type sending struct {
	offer     *offer
	pending   seqset.Set // message numbers, or chunk indexes
	notBefore time.Time
	// blocked is set while the next message must wait for an upload, or the next chunk for its own arrival.
	blocked bool
	upload  *upload
}

// underWay reports whether an upload has chunks still to send.
func (s *sending) underWay() bool { return !s.upload.requested || !s.pending.Empty() }

// ready reports whether it may go now.
func (s *sending) ready() bool {
	if s.blocked {
		return false
	}
	return s.notBefore.IsZero() || !time.Now().Before(s.notBefore)
}

func (g *giver) enqueue(s *sending) {
	if !s.pending.Empty() {
		g.queue = append(g.queue, s)
	}
}

// sendNext adds one parcel or slice to the frames, and reports whether there may be more to do at once.
func (g *giver) sendNext() bool {
	g.queue = slices.DeleteFunc(g.queue, func(s *sending) bool { return s.pending.Empty() })
	at := g.turns.choose(len(g.queue), func(i int) (precedence, bool) {
		s := g.queue[i]
		return s.offer.precedence, s.ready() && !g.holdsBack(s)
	})
	if at < 0 {
		return false
	}
	s := g.queue[at]
	if s.upload != nil {
		g.sendSlice(s)
	} else {
		g.turns.served(s.offer.lane, 1)
		g.sendParcel(s)
	}
	return true
}

// holdsBack reports whether a long shot must leave the link to the peer. An upload goes on if better ones may be
// waiting for its place, or two nodes could wait for each other.
func (g *giver) holdsBack(s *sending) bool {
	inTheWay := s.upload != nil && len(g.uploads) >= maxUploads
	return g.yielding && s.offer.longShot() && !inTheWay
}

func single(seq uint32) (set seqset.Set) {
	set.Add(seq)
	return set
}

func (g *giver) sendParcel(s *sending) {
	o := s.offer
	seq := s.pending.Ranges()[0].First
	if !o.asked.Contains(seq) || g.uploads[place{o.number, seq}] != nil {
		s.pending.Remove(seq)
		return
	}
	id := message.ID{Stream: o.stream, Seq: seq}
	repeated := !s.notBefore.IsZero()
	if repeated {
		g.holder.Doubt(id)
	}
	parcel, chunks, ok := g.holder.Load(id)
	apart := ok && g.goesApart(parcel)
	if apart {
		chunks = shortBody(parcel.Body)
	}
	if ok && g.mustWait(o, chunks != nil) {
		s.blocked = true
		if chunks != nil {
			_ = chunks.Close()
		}
		return
	}
	s.pending.Remove(seq)
	if !ok {
		g.withdraw(o, single(seq))
		return
	}
	if chunks != nil {
		u := &upload{chunks: chunks, seq: seq, count: parcel.Chunks()}
		g.uploads[place{o.number, seq}] = &sending{offer: o, upload: u}
	}
	o.loaded.Add(seq)
	sent := parcel.InTransit()
	sent.Group, sent.Apart = o.number, apart
	g.frames = append(g.frames, g.parcels.frame(sent, repeated))
}

// goesApart reports whether a short body would keep the link to itself for too long, and so must go in slices.
func (g *giver) goesApart(parcel Parcel) bool {
	const portions = 4
	abilities := g.options.Abilities
	canSlice := abilities.Has(wire.ReadsSlices) && abilities.Has(wire.ReadsTight)
	return canSlice && !parcel.Chunked() && len(parcel.Body) > portions*g.writer.portion
}

// mustWait keeps a few uploads in flight, which hides the round trip for each one's request, and a few more if they are
// more urgent than those. It keeps a short message behind the uploads of its stream, so that a sound link delivers in
// order.
func (g *giver) mustWait(o *offer, isUpload bool) bool {
	asUrgent := 0
	for _, s := range g.uploads {
		if s.offer.rank < o.rank {
			continue
		}
		asUrgent++
		if !isUpload && s.offer.stream == o.stream && s.underWay() {
			return true
		}
	}
	full := len(g.uploads) >= maxDownloads || len(g.uploads) >= maxUploads && asUrgent > 0
	return isUpload && full
}

func (g *giver) unblockAll() {
	for _, s := range g.queue {
		s.blocked = false
	}
}
