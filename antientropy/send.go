package antientropy

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// sending is messages that the peer wants or, when it has chunks, the chunks of one.
type sending struct {
	offer     *offer
	pending   seqset.Set // message numbers, or chunk indexes
	notBefore time.Time
	// blocked is set while the next message must wait for an upload.
	blocked bool

	// The rest is set only for an upload, which is the chunks of one long message.
	chunks    Chunks
	seq       uint32
	count     int  // of chunks in the whole message
	requested bool // the peer has said which chunks it lacks
}

// underWay reports whether an upload has chunks still to send.
func (s *sending) underWay() bool { return !s.requested || !s.pending.Empty() }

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

// sendNext adds one parcel or chunk to the frames, and reports whether there may be more to do at once.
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
	g.turns.served(s.offer.lane, 1)
	if s.chunks != nil {
		g.sendChunk(s)
	} else {
		g.sendParcel(s)
	}
	return true
}

// holdsBack reports whether a long shot must leave the link to the peer. An upload goes on if better ones may be
// waiting for its place, or two nodes could wait for each other.
func (g *giver) holdsBack(s *sending) bool {
	inTheWay := s.chunks != nil && len(g.uploads) >= maxUploads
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
	if repeated := !s.notBefore.IsZero(); repeated {
		g.holder.Doubt(id)
	}
	parcel, chunks, ok := g.holder.Load(id)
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
		g.uploads[place{o.number, seq}] = &sending{offer: o, chunks: chunks, seq: seq, count: parcel.Chunks()}
	}
	o.loaded.Add(seq)
	g.frames = append(g.frames, frame{parcelFrame, g.shortener.pack(o.number, parcel)})
}

// mustWait keeps a few long messages in flight, which hides the round trip for each one's request, and keeps a short
// message behind the long ones of its stream, so that a sound link delivers in order.
func (g *giver) mustWait(o *offer, chunked bool) bool {
	if chunked {
		return len(g.uploads) >= maxUploads
	}
	for _, upload := range g.uploads {
		if upload.offer.stream == o.stream && upload.offer.rank >= o.rank && upload.underWay() {
			return true
		}
	}
	return false
}

func (g *giver) unblockAll() {
	for _, s := range g.queue {
		s.blocked = false
	}
}

func (g *giver) takeChunkRequest(request *wire.ChunkRequest) error {
	upload := g.uploads[place{request.Group, request.Seq}]
	if upload == nil {
		return nil
	}
	indexes, err := seqset.FromSpans(request.Spans)
	if err != nil || indexes.Empty() || indexes.Ranges()[len(indexes.Ranges())-1].Last >= uint32(upload.count) {
		return protocolError("a request for chunks that do not exist")
	}
	upload.pending.AddSet(indexes)
	upload.requested = true
	if !slices.Contains(g.queue, upload) {
		g.enqueue(upload)
	}
	return nil
}

func (g *giver) sendChunk(upload *sending) {
	if g.chunkSpace == nil {
		g.chunkSpace = make([]byte, message.ChunkSize)
	}
	index := upload.pending.Ranges()[0].First
	chunk, err := upload.chunks.ReadChunk(int(index), g.chunkSpace)
	if err != nil {
		g.withdraw(upload.offer, single(upload.seq))
		return
	}
	record := &wire.Chunk{Group: upload.offer.number, Seq: upload.seq, Index: index, Data: chunk}
	g.frames = append(g.frames, frame{chunkFrame, record})
	upload.pending.Remove(index)
	if upload.pending.Empty() {
		g.unblockAll()
	}
}

func (g *giver) dropUploads(o *offer, seqs seqset.Set) {
	for at, upload := range g.uploads {
		if upload.offer == o && seqs.Contains(at.seq) {
			_ = upload.chunks.Close()
			upload.pending = seqset.Set{}
			delete(g.uploads, at)
			g.unblockAll()
		}
	}
}

func (g *giver) closeUploads() {
	for _, upload := range g.uploads {
		_ = upload.chunks.Close()
	}
}
