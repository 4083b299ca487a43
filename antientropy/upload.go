package antientropy

import (
	"errors"
	"slices"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// ErrNotYet is what Chunks.ReadChunk returns for a chunk that is itself still on its way to this node. It is asked for
// again when Giver.Changed signals.
var ErrNotYet = errors.New("the chunk has not come yet")

// upload is a body that goes after its parcel, in chunks. On a slow link each goes in slices, so that something more
// urgent can go between them.
type upload struct {
	chunks    Chunks
	seq       uint32
	count     int  // of chunks in the whole body
	requested bool // the peer has said which chunks it lacks

	// The chunk that is under way, and how many of its bytes the peer has. None is if that is zero.
	index  uint32
	offset int
}

// shortBody is a body that goes apart from its parcel, as a single chunk.
type shortBody []byte

func (b shortBody) ReadChunk(int, []byte) ([]byte, error) { return b, nil }
func (shortBody) Close() error                            { return nil }

// chunkCache is the last chunk that was read, for its other slices.
type chunkCache struct {
	of    *upload
	index uint32
	chunk []byte
	space []byte
}

func (c *chunkCache) read(u *upload) (chunk []byte, err error) {
	if c.of == u && c.index == u.index && u.offset > 0 {
		return c.chunk, nil
	}
	if c.space == nil {
		c.space = make([]byte, message.ChunkSize)
	}
	c.of = nil
	c.chunk, err = u.chunks.ReadChunk(int(u.index), c.space)
	if err == nil {
		c.of, c.index = u, u.index
	}
	return c.chunk, err
}

func (g *giver) takeChunkRequest(request *wire.ChunkRequest) error {
	s := g.uploads[place{request.Group, request.Seq}]
	if s == nil {
		return nil
	}
	indexes, err := seqset.FromSpans(request.Spans)
	if err != nil || indexes.Empty() || indexes.Ranges()[len(indexes.Ranges())-1].Last >= uint32(s.upload.count) {
		return protocolError("a request for chunks that do not exist")
	}
	if !s.upload.requested {
		s.upload.index = indexes.Ranges()[0].First
		s.upload.offset = int(min(request.Have, message.ChunkSize))
	}
	s.pending.AddSet(indexes)
	s.upload.requested = true
	if !slices.Contains(g.queue, s) {
		g.enqueue(s)
	}
	return nil
}

func (g *giver) sendSlice(s *sending) {
	u := s.upload
	if u.offset == 0 {
		u.index = s.pending.Ranges()[0].First
	}
	chunk, err := g.chunkCache.read(u)
	if errors.Is(err, ErrNotYet) {
		s.blocked = true
		return
	}
	if err != nil || u.offset >= len(chunk) {
		g.withdraw(s.offer, single(u.seq))
		return
	}
	slice := chunk[u.offset:]
	if g.options.Abilities.Has(wire.ReadsSlices) {
		slice = slice[:min(len(slice), g.writer.portion)]
	}
	record := &wire.Chunk{Group: s.offer.number, Seq: u.seq, Index: u.index, Data: slice, Offset: uint32(u.offset)}
	g.frames = append(g.frames, frame{chunkFrame, record})
	u.offset += len(slice)
	if u.offset < len(chunk) {
		return
	}
	u.offset = 0
	s.pending.Remove(u.index)
	g.turns.served(s.offer.lane, 1)
	if s.pending.Empty() {
		g.unblockAll()
	}
}

func (g *giver) dropUploads(o *offer, seqs seqset.Set) {
	for at, s := range g.uploads {
		if s.offer == o && seqs.Contains(at.seq) {
			_ = s.upload.chunks.Close()
			s.pending = seqset.Set{}
			delete(g.uploads, at)
			g.unblockAll()
		}
	}
}

func (g *giver) closeUploads() {
	for _, s := range g.uploads {
		_ = s.upload.chunks.Close()
	}
}
