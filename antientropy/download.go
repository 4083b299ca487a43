package antientropy

import (
	"context"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// maxDamagedChunks in one message end the attempt; a later offer resumes it.
const maxDamagedChunks = 64

// download is a chunked message on its way in.
type download struct {
	Download
	message *message.Message
	missing seqset.Set
	damaged int
}

func (t *taker) beginDownload(ctx context.Context, g *offered, p *checkedParcel) error {
	if len(t.downloads) >= 2*maxUploads {
		return protocolError("too many long messages at once")
	}
	begun, verdict := t.holder.Begin(p.Parcel)
	if begun == nil {
		t.conclude(g, p.seq, verdict)
		return nil
	}
	d := &download{Download: begun, message: p.Message, missing: begun.Missing()}
	at := place{p.group, p.seq}
	t.downloads[at] = d
	if d.missing.Empty() {
		t.finishDownload(ctx, at)
		return nil
	}
	t.requestChunks(at, d.missing)
	return nil
}

func (t *taker) requestChunks(at place, indexes seqset.Set) {
	request := &wire.ChunkRequest{Group: at.group, Seq: at.seq, Spans: indexes.Spans()}
	t.frames = append(t.frames, frame{chunkRequestFrame, request})
	t.report(false)
}

// takeChunk ignores a chunk of a download that has ended, since the peer may not have heard yet.
func (t *taker) takeChunk(ctx context.Context, chunk *wire.Chunk) {
	at := place{chunk.Group, chunk.Seq}
	d := t.downloads[at]
	if d == nil || !d.missing.Contains(chunk.Index) {
		return
	}
	sound := d.message.HasChunk(int(chunk.Index), chunk.Data)
	if !sound && d.damaged < maxDamagedChunks {
		var again seqset.Set
		again.Add(chunk.Index)
		d.damaged++
		t.requestChunks(at, again)
		return
	}
	if !sound || d.Write(int(chunk.Index), chunk.Data) != nil {
		d.Abandon()
		delete(t.downloads, at)
		t.conclude(t.group(at.group), at.seq, wire.Refused)
		return
	}
	d.missing.Remove(chunk.Index)
	if d.missing.Empty() {
		t.finishDownload(ctx, at)
	}
}

func (t *taker) finishDownload(ctx context.Context, at place) {
	t.store(ctx) // short messages that came first are delivered first
	verdict := t.downloads[at].Finish(context.WithoutCancel(ctx))
	t.conclude(t.group(at.group), at.seq, verdict)
	delete(t.downloads, at)
	t.report(false)
}
