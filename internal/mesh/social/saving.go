package social

import (
	"cmp"
	"time"

	"github.com/jims-mesh/jims/internal/format/stored"
)

const (
	learnedRecord = "learned"
	// saveEvery bounds both what a power cut forgets and how often meetings alone write to the card.
	saveEvery = 2 * time.Minute
)

// saved describes the last save.
type saved struct {
	at             time.Duration
	revision       uint64 // the policy's
	newcomersSince bool
}

// Restore takes up what an earlier run saved.
func (h *History) Restore() {
	now := h.options.Store.Now()
	policy := h.options.Policy
	var learned stored.Learned
	if _, err := learned.UnmarshalMsg(h.options.Store.TakeState(learnedRecord)[""]); err != nil {
		h.absence.lastMet = now
		h.Save(now) // so that a kill does not forget since when the node has met nobody
		return
	}
	h.absence.lastMet = time.Duration(cmp.Or(learned.LastMet, learned.At))
	for _, gap := range learned.Gaps {
		h.absence.gaps = append(h.absence.gaps, time.Duration(gap))
	}
	h.options.Tracker.Restore(min(time.Duration(learned.At), now), learned.Sociability)
	if learned.Policy == policy.Name() {
		if err := policy.Restore(now, learned.Snapshot); err != nil {
			h.options.Log.Warn("routing starts afresh: what it had learned cannot be read", "error", err)
		}
	}
	h.saved = saved{at: now, revision: policy.Revision()}
}

// Unsaved reports whether anything worth saving has been learnt since the last save.
func (h *History) Unsaved() bool {
	return h.saved.newcomersSince || h.saved.revision != h.options.Policy.Revision()
}

// MaySave reports whether the last save is long enough ago.
func (h *History) MaySave(now time.Duration) bool { return now-h.saved.at >= saveEvery }

// Save makes what has been learnt part of the next commit.
func (h *History) Save(now time.Duration) {
	policy := h.options.Policy
	h.saved = saved{at: now, revision: policy.Revision()}
	learned := stored.Learned{
		At:          int64(now),
		Policy:      policy.Name(),
		Snapshot:    policy.AppendSnapshot(now, nil),
		Sociability: h.options.Tracker.History(now),
		LastMet:     int64(h.absence.lastMet),
	}
	for _, gap := range h.absence.gaps {
		learned.Gaps = append(learned.Gaps, int64(gap))
	}
	encoded, _ := learned.MarshalMsg(nil)
	h.options.Store.PutState(learnedRecord, encoded)
}
