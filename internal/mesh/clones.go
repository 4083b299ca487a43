package mesh

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	runsRecord = "runs"
	runsKept   = 64
)

// recordRun keeps the current epoch in the store too. The file of epochs misses a run that began on a full disk, which
// would later pass for a clone's.
func (c *Core) recordRun() {
	for epoch := range slices.Chunk(c.store.TakeState(runsRecord)[""], 8) {
		if len(epoch) == 8 {
			c.runs = append(c.runs, identity.Epoch(binary.BigEndian.Uint64(epoch)))
		}
	}
	if len(c.runs) == 0 && len(c.history) > 1 && c.store.Usage() == (buffer.Usage{Limit: c.options.Limit}) {
		c.reportLostStore("this node has run before, but its store is new: what it held has been lost")
	}
	c.runs = append(c.runs[max(0, len(c.runs)-runsKept+1):], c.history.Current())
	var record []byte
	for _, epoch := range c.runs {
		record = binary.BigEndian.AppendUint64(record, uint64(epoch))
	}
	c.store.PutState(runsRecord, record)
	c.beginReceipted()
}

// NoteEpoch reports whether an epoch seen under this node's ID is another device's, and if so tells the user.
func (c *Core) NoteEpoch(epoch identity.Epoch) bool {
	c.Lock()
	defer c.Unlock()
	return c.noteEpoch(epoch)
}

// NoteTwin records an epoch under which another device has shaken hands as this node. The card may have been copied
// while that run was under way, so the epoch can be in our own history.
func (c *Core) NoteTwin(epoch identity.Epoch) {
	c.Lock()
	defer c.Unlock()
	c.twin = epoch
}

func (c *Core) noteEpoch(epoch identity.Epoch) bool {
	if foreign := c.history.Foreign(epoch) && !slices.Contains(c.runs, epoch); !foreign && epoch != c.twin {
		return false
	}
	// A twin's every beacon comes this way, and each report is written to the card.
	const reportEvery = 24 * time.Hour
	now := c.store.Now()
	if at, reported := c.foreignEpochs[epoch]; reported && now-at < reportEvery {
		return true
	}
	if c.foreignEpochs == nil || len(c.foreignEpochs) >= runsKept {
		c.foreignEpochs = map[identity.Epoch]time.Duration{}
	}
	c.foreignEpochs[epoch] = now
	const cause = "another device uses this node's identity, or this node was restored from a backup"
	c.options.Health.Tally(health.ClonedIdentity, 1, func(uint64) string { return cause },
		"if the card was copied, stop one copy and delete identity.key and identity.key.copy from its data directory; after a restore, do nothing")
	return true
}

// epochsToCheck returns the latest two epochs in which the peer sent anything that is held here. One may be its current
// one. Nobody offers a node its own messages, so it would not otherwise hear of a run that it has forgotten.
// A peer with the same receipts and announcements as this node is spared the bytes, unless the two runs are twins.
func (p *Peer) epochsToCheck() (latest []uint64) {
	for stream := range p.core.store.Streams() {
		if stream.Origin == p.id && !slices.Contains(latest, uint64(stream.Epoch)) {
			latest = append(latest, uint64(stream.Epoch))
			slices.Sort(latest)
			latest = latest[max(0, len(latest)-2):]
		}
	}
	if twins := len(latest) == 2 && identity.Epoch(latest[0]).Start() == identity.Epoch(latest[1]).Start(); p.sameControl && !twins {
		return nil
	}
	return latest
}
