package mesh

import (
	"cmp"
	"time"

	"github.com/jims-mesh/jims/internal/format/stored"
)

const (
	learnedRecord = "learned"
	// saveLearningEvery bounds both what a power cut forgets and how often meetings alone write to the card.
	saveLearningEvery = 2 * time.Minute
)

// learning keeps what routing and sociability have learned across restarts.
type learning struct {
	revision  uint64
	newcomers bool // have been met since the last save
	saved     time.Duration
}

func (c *Core) restoreLearning() {
	now := c.store.Now()
	c.absence.lastMet = now
	var learned stored.Learned
	if _, err := learned.UnmarshalMsg(c.store.TakeState(learnedRecord)[""]); err != nil {
		c.saveLearning(now, true) // so that a kill does not forget since when the node has met nobody
	} else {
		c.absence.lastMet = time.Duration(cmp.Or(learned.LastMet, learned.At))
		for _, gap := range learned.Gaps {
			c.absence.gaps = append(c.absence.gaps, time.Duration(gap))
		}
		c.tracker.Restore(min(time.Duration(learned.At), now), learned.Sociability)
		if learned.Policy == c.policy.Name() {
			if err := c.policy.Restore(now, learned.Snapshot); err != nil {
				c.options.Log.Warn("routing starts afresh: what it had learned cannot be read", "error", err)
			}
		}
	}
	c.learning = learning{revision: c.policy.Revision(), saved: now}
}

func (c *Core) saveLearning(now time.Duration, atOnce bool) {
	l := &c.learning
	changed := l.revision != c.policy.Revision() || l.newcomers || c.unheard.unsaved
	if !atOnce && (now-l.saved < saveLearningEvery || !changed) {
		return
	}
	if c.unheard.unsaved {
		c.saveUnheard()
	}
	*l = learning{revision: c.policy.Revision(), saved: now}
	learned := stored.Learned{At: int64(now), Policy: c.policy.Name(), Snapshot: c.policy.AppendSnapshot(now, nil), Sociability: c.tracker.History(now)}
	learned.LastMet = int64(c.absence.lastMet)
	for _, gap := range c.absence.gaps {
		learned.Gaps = append(learned.Gaps, int64(gap))
	}
	encoded, _ := learned.MarshalMsg(nil)
	c.store.PutState(learnedRecord, encoded)
}
