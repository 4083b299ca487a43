package refusals

import (
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// maxSize keeps a size that another node has stated from overflowing.
const maxSize = 1 << 62

// Refusal is a destination's word on some messages of one run. It says one of three things.
type Refusal struct {
	about controlmsg.Run
	// serials must wait for room.
	serials seqset.Set
	// Never is a session or a message that takes at least Size bytes, where the signer's buffer has Limit.
	Never       Runs
	Size, Limit int64
	// RolledBack is the signer's part of a session that timed out there.
	RolledBack Runs

	source *buffer.Entry
}

// Signer returns the destination that refuses.
func (r *Refusal) Signer() identity.ID { return r.source.Stream.Origin }

// PutsOff reports whether a message must wait for room.
func (r *Refusal) PutsOff(e *buffer.Entry) bool {
	return r.about == controlmsg.RunOf(&e.Stream.Route) && r.serials.Contains(e.Serial)
}

// Runs is some messages, as runs of consecutive numbers.
type Runs []message.Run

// Include reports whether a message is among them.
func (runs Runs) Include(id message.ID) bool {
	return slices.ContainsFunc(runs, func(run message.Run) bool {
		return run.Stream == id.Stream && id.Seq >= run.First && id.Seq-run.First < run.Count
	})
}

// First returns the first of them, by which people are told of them all.
func (runs Runs) First() message.ID { return message.ID{Stream: runs[0].Stream, Seq: runs[0].First} }

// parse returns nil for a refusal that is malformed.
func parse(m *message.Message) *Refusal {
	var body message.Refusal
	_, err := body.UnmarshalMsg(m.Body)
	if err != nil || max(len(body.Never), len(body.RolledBack)) > message.MaxSessionParts {
		return nil
	}
	serials, err := seqset.FromSpans(body.Spans)
	if err != nil {
		return nil
	}
	return &Refusal{
		about:      controlmsg.Run{Node: body.Origin, Epoch: identity.Epoch(body.Epoch)},
		serials:    serials,
		Never:      body.Never,
		Size:       int64(min(body.Size, maxSize)),
		Limit:      int64(min(body.Limit, maxSize)),
		RolledBack: body.RolledBack,
	}
}
