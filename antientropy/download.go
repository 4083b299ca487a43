package antientropy

import (
	"context"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// maxDamagedChunks in one message end the attempt; a later offer resumes it.
const maxDamagedChunks = 64

// download is a body that comes after its parcel: a long one, or a short one that was sent apart as a single chunk.
type download struct {
	parcel  *checkedParcel
	long    Download // nil for a short body
	missing seqset.Set
	damaged int

	// The slices that have come of one chunk.
	index  uint32
	slices []byte
}

func (d *download) chunkLen(index uint32) int {
	if d.long == nil {
		return len(d.parcel.Body)
	}
	return d.parcel.ChunkLen(int(index))
}

func (t *taker) beginDownload(ctx context.Context, g *offered, p *checkedParcel) error {
	if len(t.downloads) >= maxDownloads {
		return protocolError("too many long messages at once")
	}
	d := &download{parcel: p, missing: single(0)}
	if p.Chunked() {
		begun, verdict := t.holder.Begin(p.Parcel)
		if begun == nil {
			t.conclude(g, p.seq, verdict)
			return nil
		}
		d.long, d.missing = begun, begun.Missing()
	}
	at := place{p.group, p.seq}
	t.downloads[at] = d
	if d.missing.Empty() {
		t.finishDownload(ctx, at)
		return nil
	}
	d.index = d.missing.Ranges()[0].First
	if t.options.Abilities.Has(wire.ReadsSlices) {
		d.slices = t.options.Remnants.take(chunkID{p.ID, d.index})
	}
	if len(d.slices) >= d.chunkLen(d.index) {
		d.slices = nil // they came under a header that gave another size
	}
	t.requestChunks(at, d.missing, len(d.slices))
	return nil
}

func (t *taker) requestChunks(at place, indexes seqset.Set, have int) {
	request := &wire.ChunkRequest{Group: at.group, Seq: at.seq, Spans: indexes.Spans(), Have: uint32(have)}
	t.frames = append(t.frames, frame{chunkRequestFrame, request})
	t.report(false)
}

// assemble adds a slice, and returns its chunk once that is whole. A chunk that comes in one piece is a slice too.
func (d *download) assemble(slice *wire.Chunk) (chunk []byte, whole bool) {
	if slice.Offset == 0 || slice.Index != d.index {
		d.index, d.slices = slice.Index, d.slices[:0]
	}
	chunk = slice.Data
	if len(d.slices) > 0 || len(chunk) < d.chunkLen(slice.Index) {
		d.slices = append(d.slices, slice.Data...)
		chunk = d.slices
	}
	if len(chunk) < d.chunkLen(slice.Index) {
		return nil, false
	}
	d.slices = d.slices[:0]
	return chunk, true
}

// takeChunk ignores a chunk of a download that has ended, since the peer may not have heard yet.
func (t *taker) takeChunk(ctx context.Context, slice *wire.Chunk) {
	at := place{slice.Group, slice.Seq}
	d := t.downloads[at]
	if d == nil || !d.missing.Contains(slice.Index) {
		return
	}
	chunk, whole := d.assemble(slice)
	switch {
	case !whole:
	case d.long == nil:
		t.takeShortBody(at, chunk)
	default:
		t.takeLongChunk(ctx, at, slice.Index, chunk)
	}
}

func (t *taker) takeShortBody(at place, body []byte) {
	p := t.downloads[at].parcel
	delete(t.downloads, at)
	g := t.group(at.group)
	copy(p.Body, body)
	claim := new(message.Hasher).Claim(p.Message)
	if t.verifier.Check(&claim) != nil {
		t.verdicts.of(g.number, wire.Damaged).Add(at.seq)
		return
	}
	t.arrived(g, at.seq)
	t.batch = append(t.batch, p)
}

func (t *taker) takeLongChunk(ctx context.Context, at place, index uint32, chunk []byte) {
	d := t.downloads[at]
	sound := d.parcel.HasChunk(int(index), chunk)
	if !sound && d.damaged < maxDamagedChunks {
		d.damaged++
		t.requestChunks(at, single(index), 0)
		return
	}
	if !sound || d.long.Write(int(index), chunk) != nil {
		t.abandonDownload(at)
		t.conclude(t.group(at.group), at.seq, wire.Refused)
		return
	}
	d.missing.Remove(index)
	if d.missing.Empty() {
		t.finishDownload(ctx, at)
	}
}

// abandonDownload keeps what has come for a later contact.
func (t *taker) abandonDownload(at place) {
	d := t.downloads[at]
	delete(t.downloads, at)
	t.options.Remnants.put(chunkID{d.parcel.ID, d.index}, d.slices)
	if d.long != nil {
		d.long.Abandon()
	}
}

func (t *taker) finishDownload(ctx context.Context, at place) {
	t.store(ctx) // short messages that came first are delivered first
	verdict := t.downloads[at].long.Finish(context.WithoutCancel(ctx))
	t.conclude(t.group(at.group), at.seq, verdict)
	delete(t.downloads, at)
	t.report(false)
}
