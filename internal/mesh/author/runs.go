package author

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// The store has a record of the node's runs, beside the file of epochs. The file misses a run that began on a full
// disk, which would later pass for a clone's.

const (
	runsRecord = "runs"
	runsKept   = 64
	epochSize  = 8
	// reportEvery spaces the reports of one foreign epoch. Every beacon of a twin has it, and each report is written to
	// the card.
	reportEvery = 24 * time.Hour
)

func (a *Author) loadRuns() {
	for epoch := range slices.Chunk(a.options.Store.TakeState(runsRecord)[""], epochSize) {
		if len(epoch) == epochSize {
			a.runs = append(a.runs, identity.Epoch(binary.BigEndian.Uint64(epoch)))
		}
	}
}

func (a *Author) recordRun() {
	usage := a.options.Store.Usage()
	storeIsNew := len(a.runs) == 0 && usage == buffer.Usage{Limit: usage.Limit}
	if storeIsNew && len(a.history) > 1 {
		a.options.Receipts.ReportLostStore("this node has run before, but its store is new: what it held has been lost")
	}
	oldestKept := max(0, len(a.runs)-runsKept+1)
	a.runs = append(a.runs[oldestKept:], a.Epoch())
	var record []byte
	for _, epoch := range a.runs {
		record = binary.BigEndian.AppendUint64(record, uint64(epoch))
	}
	a.options.Store.PutState(runsRecord, record)
	a.options.Receipts.BeginRun(a.runs, len(a.runs) == runsKept)
}

// NoteTwin records an epoch under which another device has shaken hands as this node. The card may have been copied
// while that run was under way, so the epoch can be in our own history.
func (a *Author) NoteTwin(epoch identity.Epoch) { a.twin = epoch }

// NoteEpoch reports whether an epoch seen under this node's ID is another device's, and if so tells the user.
func (a *Author) NoteEpoch(epoch identity.Epoch) (foreign bool) {
	unknown := a.history.Foreign(epoch) && !slices.Contains(a.runs, epoch)
	if !unknown && epoch != a.twin {
		return false
	}
	now := a.options.Store.Now()
	if at, reported := a.reported.Get(epoch); reported && now-at < reportEvery {
		return true
	}
	a.reported.Add(epoch, now)
	const (
		cause  = "another device uses this node's identity, or this node was restored from a backup"
		remedy = "if the card was copied, stop one copy and delete identity.key and identity.key.copy " +
			"from its data directory; after a restore, do nothing"
	)
	a.options.Health.Tally(health.ClonedIdentity, 1, func(uint64) string { return cause }, remedy)
	return true
}
