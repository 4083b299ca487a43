package receipts

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// A node whose store is lost, or restored from a backup, has signed for messages that it no longer has. Its receipts
// come back to it like everyone else's. When it meets one that its store does not remember, it disowns that epoch in
// its announcement, and the mesh offers it those topic messages again.

const (
	receiptedPrefix = "receipted/"
	serialSize      = 4
)

// ownRuns is what the node knows of the runs in which it has signed receipts.
type ownRuns struct {
	// recorded are the runs that the store remembers, oldest first. The last is the current one.
	recorded []identity.Epoch
	// truncated is set if the store may have had earlier runs than those.
	truncated bool
	// receipted has the serial of each run's last receipt. It lacks the runs of older versions, which kept no such
	// record.
	receipted map[identity.Epoch]uint32

	disowned []identity.Epoch
	// unannounced is set when the mesh must be told which are disowned.
	unannounced bool
	// twinned is set once another device with this identity has disowned the current epoch. Neither has lost anything.
	twinned bool
}

func receiptedName(epoch identity.Epoch) string {
	return receiptedPrefix + strconv.FormatUint(uint64(epoch), 16)
}

func (b *Book) loadReceipted() {
	b.own.receipted = map[identity.Epoch]uint32{}
	for name, value := range b.options.Store.TakeState(receiptedPrefix) {
		epoch, err := strconv.ParseUint(name, 16, 64)
		if err == nil && len(value) == serialSize {
			b.own.receipted[identity.Epoch(epoch)] = binary.BigEndian.Uint32(value)
		}
	}
}

// recordReceipted goes into the same commit as the receipt.
func (b *Book) recordReceipted(latest *message.Message) {
	b.putReceipted(identity.Epoch(latest.Epoch), latest.Serial)
}

func (b *Book) putReceipted(epoch identity.Epoch, serial uint32) {
	b.own.receipted[epoch] = serial
	b.options.Store.PutState(receiptedName(epoch), binary.BigEndian.AppendUint32(nil, serial))
}

// BeginRun is given the runs that the store remembers, of which the last has just begun, and whether earlier ones may
// have been left out.
func (b *Book) BeginRun(runs []identity.Epoch, truncated bool) {
	b.own.recorded = slices.Clone(runs)
	b.own.truncated = truncated
	for epoch := range b.own.receipted {
		if !slices.Contains(runs, epoch) {
			delete(b.own.receipted, epoch)
			b.options.Store.PutState(receiptedName(epoch), nil)
		}
	}
	b.putReceipted(b.own.current(), 0)
}

func (o *ownRuns) current() identity.Epoch { return o.recorded[len(o.recorded)-1] }

// remembers reports whether a receipt under this node's ID was made with this store.
func (b *Book) remembers(receipt *buffer.Entry) bool {
	if receipt.Is(buffer.Own) {
		return true
	}
	epoch := receipt.Stream.Epoch
	if last, known := b.own.receipted[epoch]; known {
		return receipt.Serial <= last
	}
	beforeRecords := b.own.truncated && epoch.Start() < b.own.recorded[0].Start()
	return beforeRecords || slices.Contains(b.own.recorded, epoch)
}

// disown withdraws an epoch's receipts, and signs again for the part of them that the store does remember.
func (b *Book) disown(epoch identity.Epoch) {
	own := &b.own
	self := b.options.Self
	if own.twinned || slices.Contains(own.disowned, epoch) {
		return
	}
	oldestKept := max(0, len(own.disowned)-directory.MaxDisowned+1)
	own.disowned = append(own.disowned[oldestKept:], epoch)
	defer b.ReviewDisowned(self)

	announced := b.options.Directory.Get(self)
	if announced != nil && announced.Source.Is(buffer.Own) && slices.Contains(announced.Disowned, epoch) {
		return // an earlier run has done the rest
	}
	lost := controlmsg.Run{Node: self, Epoch: epoch}
	for r := range b.all {
		if r.signedIn() == lost && !r.queue && b.remembers(r.source) {
			b.owedOn(r.subject, r.source.Deadline).numbers.AddSet(r.numbers)
		}
	}
	own.unannounced = true
	b.ReportLostStore("this node has signed for messages of which its store has no record: " +
		"the store was lost or restored from a backup, or another device has its identity")
}

// ReportLostStore tells the user what a lost store has cost.
func (b *Book) ReportLostStore(cause string) {
	b.options.Health.Tally(health.StoreLost, 1, func(uint64) string { return cause },
		"topic messages that are still alive come again by themselves, marked as redelivered; queue messages that "+
			"waited in the lost store, and this node's own that had not left it, must be sent again")
}

// HeardTwin follows an announcement that another device has made under this node's ID.
func (b *Book) HeardTwin(twin *directory.Listing) {
	if slices.Contains(twin.Disowned, b.own.current()) {
		b.own.twinned = true
		b.own.disowned = nil
		b.own.unannounced = true
	}
}

// Disowned returns the epochs that this node's announcement must disown.
func (b *Book) Disowned() []identity.Epoch { return b.own.disowned }

// TakeDisownedNews reports, once, that Disowned has changed.
func (b *Book) TakeDisownedNews() bool {
	news := b.own.unannounced
	b.own.unannounced = false
	return news
}

func (b *Book) isDisowned(run controlmsg.Run) bool {
	if run.Node == b.options.Self {
		return slices.Contains(b.own.disowned, run.Epoch)
	}
	listing := b.options.Directory.Get(run.Node)
	return listing != nil && slices.Contains(listing.Disowned, run.Epoch)
}

// ReviewDisowned looks again at a node's receipts, once its disowned epochs have changed.
func (b *Book) ReviewDisowned(node identity.ID) {
	for r := range b.all {
		if r.signer() == node {
			r.disowned = b.isDisowned(r.signedIn())
		}
	}
	b.revision++
	b.withdrawals++
}

// SignedForBefore reports whether a message that has just arrived is named in one of this node's disowned receipts.
func (b *Book) SignedForBefore(e *buffer.Entry) bool {
	if len(b.own.disowned) == 0 {
		return false
	}
	own := slices.Concat(b.ownOnStream(e.Stream.ID), b.OnPageOf(e).SignedBy(b.options.Self.Key()))
	return slices.ContainsFunc(own, func(r *receipt) bool { return r.names(e) })
}
