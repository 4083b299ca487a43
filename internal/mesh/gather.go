package mesh

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// Every node stores and passes on every receipt, so receipts are gathered wherever that delays nothing that matters:
//
//   - While a backlog arrives, each commit has a receipt that replaces the last, but only some are offered.
//   - In a crowd, the receipts for live topic messages go together on a sheet every few seconds. They release nothing
//     but room that is seldom short, and one for each message and subscriber would outweigh the messages many times.

const (
	// During a backlog a receipt is offered once backlogWait has passed and backlogBytes have come, or after
	// longestBacklogWait.
	backlogWait, longestBacklogWait = time.Second, 30 * time.Second
	backlogBytes                    = 24 << 10

	// A message is live if it is no older than liveFor when it arrives.
	liveFor = 10 * time.Second
	// Sheets are sheetWaitEach apart for each neighbour, so that a crowd of any size makes about two a second.
	sheetWaitEach, longestSheetWait = 500 * time.Millisecond, 30 * time.Second
)

// gathering is the receipts that wait.
type gathering struct {
	// withheld are on disk, and not yet offered.
	withheld []*buffer.Entry
	// withholding is set while the commit that is being made is one in the middle of a backlog.
	withholding bool
	releaseBy   time.Duration

	// sheetAt is when the next sheet is due, or zero.
	sheetAt time.Duration
	// promptFrom is when a live message may next have a receipt at once.
	promptFrom time.Duration
}

// backlog is what a contact has taken since a receipt was last offered: messages of one stream and priority.
type backlog struct {
	stream   message.StreamID
	priority uint8
	since    time.Duration
	bytes    int64
}

// midBacklog is told of what a contact has taken, and reports whether its receipts should be withheld.
func (k *Contact) midBacklog(now time.Duration, parcels []antientropy.Parcel) bool {
	b := &k.backlog
	continues := k.fetching > 0
	for _, parcel := range parcels {
		if parcel.Kind.IsControl() {
			continue
		}
		continues = continues && parcel.ID.Stream == b.stream && parcel.Priority == b.priority
		b.stream, b.priority = parcel.ID.Stream, parcel.Priority
		b.bytes += buffer.SizeOf(parcel.Message) - buffer.Overhead
	}
	if continues && (now-b.since < backlogWait || b.bytes < backlogBytes) {
		return true
	}
	b.since, b.bytes = now, 0
	return false
}

// withhold keeps one of this node's receipts from being offered for now.
func (g *gathering) withhold(e *buffer.Entry, now time.Duration) {
	if len(g.withheld) == 0 {
		g.releaseBy = now + longestBacklogWait
	}
	g.withheld = append(slices.DeleteFunc(g.withheld, func(old *buffer.Entry) bool { return old.Is(buffer.Gone) }), e)
}

func (g *gathering) withholds(e *buffer.Entry) bool {
	return e.Stream.Kind.IsReceipt() && slices.Contains(g.withheld, e)
}

// releaseReceipts lets those that were withheld be offered, each as soon as it is on disk.
func (n *Locked) releaseReceipts() {
	withheld := n.gathering.withheld
	n.gathering.withheld = nil
	for _, e := range withheld {
		if !e.Is(buffer.Gone | buffer.Pending) {
			n.removeSuperseded(e)
			n.share(e)
			n.considerAiring(e, len(withheld))
			n.peers.signal()
		}
	}
}

// oweReceipt has a delivered message signed for, in the next commit or on the next sheet.
func (n *Locked) oweReceipt(e *buffer.Entry) {
	g := &n.gathering
	now := n.Store.Now()
	live := e.Lifetime()-(e.Deadline-now) <= liveFor
	if e.Stream.Kind != message.KindTopic || !live || n.peers.listeners < leastAudience {
		n.receipts.Owe(e)
		return
	}
	wait := min(time.Duration(n.peers.listeners)*sheetWaitEach, longestSheetWait)
	prompt := now >= g.promptFrom
	g.promptFrom = now + wait
	if prompt || !n.receipts.OweOnSheet(e) {
		n.receipts.Owe(e)
	} else if g.sheetAt == 0 {
		g.sheetAt = now + wait/2 + rand.N(wait/2)
	}
}

// issueSheets has the next commit sign for all that waits for a sheet.
func (n *Locked) issueSheets() {
	n.gathering.sheetAt = 0
	n.receipts.CloseSheets()
}

func (n *Locked) tickGathering(now time.Duration) {
	g := &n.gathering
	if g.sheetAt != 0 && now >= g.sheetAt {
		n.issueSheets()
	}
	if len(g.withheld) > 0 && now >= g.releaseBy {
		n.releaseReceipts()
	}
}

// renewLatest signs for the end of a stream, if the last run stopped before its sheet was due.
func (n *Locked) renewLatest(stream *buffer.Stream) {
	const mostOnOneSheet = 4096
	if last := stream.Last(); last != nil && stream.Kind == message.KindTopic {
		for e := range stream.Between(last.Seq-min(last.Seq, mostOnOneSheet), last.Seq) {
			n.receipts.Renew(e)
		}
	}
}
