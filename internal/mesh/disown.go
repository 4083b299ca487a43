package mesh

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// A node whose store is lost, or restored from a backup, has signed for messages that it no longer has. Its receipts
// come back to it like everyone else's. When it meets one that its store does not remember, it disowns that epoch in
// its announcement, and the mesh offers it those topic messages again.

const (
	receiptedPrefix = "receipted/"
	maxDisowned     = 64
)

// disowner is what the node knows of the receipts that it has signed.
type disowner struct {
	// receipted has the serial of each run's last receipt. It lacks the runs of the first release.
	receipted map[identity.Epoch]uint32
	epochs    []identity.Epoch
	// twinned is set once another device with this identity has disowned the current epoch. Neither has lost anything.
	twinned bool
}

func receiptedName(epoch identity.Epoch) string {
	return receiptedPrefix + strconv.FormatUint(uint64(epoch), 16)
}

func (c *Core) loadReceipted() {
	c.disowner.receipted = map[identity.Epoch]uint32{}
	for name, value := range c.store.TakeState(receiptedPrefix) {
		epoch, err := strconv.ParseUint(name, 16, 64)
		if err == nil && len(value) == 4 {
			c.disowner.receipted[identity.Epoch(epoch)] = binary.BigEndian.Uint32(value)
		}
	}
}

// recordReceipted goes into the same commit as the receipt.
func (c *Core) recordReceipted(latest *message.Message) {
	c.putReceipted(identity.Epoch(latest.Epoch), latest.Serial)
}

func (c *Core) putReceipted(epoch identity.Epoch, serial uint32) {
	c.disowner.receipted[epoch] = serial
	c.store.PutState(receiptedName(epoch), binary.BigEndian.AppendUint32(nil, serial))
}

// beginReceipted starts the current run's record, and drops those of the runs that are no longer kept.
func (c *Core) beginReceipted() {
	for epoch := range c.disowner.receipted {
		if !slices.Contains(c.runs, epoch) {
			delete(c.disowner.receipted, epoch)
			c.store.PutState(receiptedName(epoch), nil)
		}
	}
	c.putReceipted(c.history.Current(), 0)
}

// remembers reports whether a receipt under this node's ID was made with this store.
func (c *Core) remembers(receipt *buffer.Entry) bool {
	epoch := receipt.Stream.Epoch
	if last, recorded := c.disowner.receipted[epoch]; recorded {
		return receipt.Is(buffer.Own) || receipt.Serial <= last
	}
	beforeRecords := len(c.runs) == runsKept && epoch.Start() < c.runs[0].Start()
	return receipt.Is(buffer.Own) || beforeRecords || slices.Contains(c.runs, epoch)
}

// disown withdraws an epoch's receipts, and signs again for the part of them that the store does remember.
func (c *Core) disown(epoch identity.Epoch) {
	d := &c.disowner
	if d.twinned || slices.Contains(d.epochs, epoch) {
		return
	}
	d.epochs = append(d.epochs[max(0, len(d.epochs)-maxDisowned+1):], epoch)
	own := c.directory.nodes[c.self]
	if own != nil && own.source.Is(buffer.Own) && slices.Contains(own.disowned, epoch) {
		c.reviewDisowned(c.self)
		return // an earlier run has done the rest
	}
	for _, r := range c.receipts.bySource {
		if runOf(&r.source.Stream.Route) == (run{c.self, epoch}) && !r.queue && c.remembers(r.source) {
			c.receipts.owedOn(r.subject, r.source.Deadline).numbers.AddSet(r.numbers)
		}
	}
	c.reviewDisowned(c.self)
	c.announcer.reassert = true
	c.reportLostStore("this node has signed for messages of which its store has no record: " +
		"the store was lost or restored from a backup, or another device has its identity")
}

func (c *Core) reportLostStore(cause string) {
	c.options.Health.Tally(health.StoreLost, 1, func(uint64) string { return cause },
		"topic messages that are still alive come again by themselves, marked as redelivered; queue messages that "+
			"waited in the lost store, and this node's own that had not left it, must be sent again")
}

// heardDisowned follows an announcement that another device has made under this node's ID.
func (c *Core) heardDisowned(epochs []identity.Epoch) {
	if slices.Contains(epochs, c.history.Current()) {
		c.disowner.twinned, c.disowner.epochs = true, nil
		c.announcer.reassert = true
	}
}

func (c *Core) isDisowned(r run) bool {
	if r.node == c.self {
		return slices.Contains(c.disowner.epochs, r.epoch)
	}
	node := c.directory.nodes[r.node]
	return node != nil && slices.Contains(node.disowned, r.epoch)
}

// reviewDisowned looks again at a node's receipts, once its disowned epochs have changed.
func (c *Core) reviewDisowned(node identity.ID) {
	for _, r := range c.receipts.bySource {
		if r.signer() == node {
			r.disowned = c.isDisowned(runOf(&r.source.Stream.Route))
		}
	}
	c.view.targetsChanged()
}

// signedForBefore reports whether a message that has just arrived is named in one of this node's receipts.
func (c *Core) signedForBefore(e *buffer.Entry) bool {
	if len(c.disowner.epochs) == 0 {
		return false
	}
	self := c.self.Key()
	own := slices.Concat(c.receipts.from(e.Stream.ID, self), signedBy(c.receipts.onPageOf(e), self))
	return slices.ContainsFunc(own, func(r *receipt) bool { return r.names(e) })
}
