package receipts

import (
	"encoding/hex"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// maxRanges bounds a receipt. Past it the lowest numbers, which earlier receipts named, are left out.
	maxRanges = 2048
	// maxStreamReceipts is how many streams get a receipt each. The rest share receipts by page, because every node
	// must store every receipt, and one for each of thousands of topics would not fit.
	maxStreamReceipts = 256
	maxPagedStreams   = 1 << 16
)

// owedReceipt is what this node has yet to sign for on one subject.
type owedReceipt struct {
	// stem and queue name a stream as its receipt does.
	stem     message.StreamID
	queue    bool
	numbers  seqset.Set
	deadline time.Duration
}

// owedOn returns a subject's next receipt, which will last until a deadline at least. A new one is right for a topic or
// a page; oweOnStream adapts it to a queue.
func (b *Book) owedOn(s Subject, deadline time.Duration) *owedReceipt {
	owed := b.owed[s]
	if owed == nil {
		owed = &owedReceipt{stem: s.Stream}
		b.owed[s] = owed
	}
	owed.deadline = max(owed.deadline, deadline)
	return owed
}

// Owe makes a message part of the receipts that Issue signs next.
func (b *Book) Owe(e *buffer.Entry) {
	if !b.goesByPage(e.Stream) {
		b.oweOnStream(e)
		return
	}
	b.owedOn(pageOf(e), b.deadlineFor(e)).numbers.Add(e.Serial)
	b.notePaged(e.ID(), e.Deadline)
}

// deadlineFor is when a receipt that is signed now for a message may expire.
func (b *Book) deadlineFor(e *buffer.Entry) time.Duration {
	return routing.ReceiptDeadline(e.Arrived, e.Deadline, e.Lifetime()) + controlmsg.Grace
}

// Owes reports whether there is anything for Issue to do.
func (b *Book) Owes() bool { return len(b.owed) > 0 || b.sheetsAreDue() }

func (b *Book) oweOnStream(e *buffer.Entry) *owedReceipt {
	owed := b.owedOn(streamOf(e), b.deadlineFor(e))
	if e.Stream.Kind == message.KindQueue && !owed.queue {
		owed.stem = e.Stream.Stem()
		owed.queue = true
	}
	owed.numbers.Add(e.Seq)
	return owed
}

func (b *Book) ownOnStream(stream message.StreamID) List {
	return b.OnStream(stream).SignedBy(b.options.Self.Key())
}

// goesByPage reports whether a stream gets receipts by page: too many others have their own, and its origin reads
// pages.
func (b *Book) goesByPage(stream *buffer.Stream) bool {
	if b.ownStreams+len(b.owed) < maxStreamReceipts {
		return false
	}
	hasOne := b.owed[Subject{Stream: stream.ID}] != nil || len(b.ownOnStream(stream.ID)) > 0
	origin := b.options.Directory.Get(stream.Origin)
	return !hasOne && origin != nil && origin.ReadsPages
}

// paged is some of a stream's numbers that this node's receipts by page are known to cover, until a time. An offer does
// not say which page a message is on, so without this a copy would be fetched to find out.
type paged struct {
	seqs  seqset.Set
	until time.Duration
}

func (b *Book) notePaged(id message.ID, until time.Duration) {
	known := b.paged[id.Stream]
	if known == nil && len(b.paged) >= maxPagedStreams {
		return
	}
	if known == nil || known.until <= b.options.Store.Now() {
		known = &paged{until: until}
		b.paged[id.Stream] = known
	}
	known.seqs.Add(id.Seq)
	known.until = min(known.until, until)
}

func (b *Book) forgetPaged(now time.Duration) {
	maps.DeleteFunc(b.paged, func(_ message.StreamID, known *paged) bool { return known.until <= now })
}

// Outlived reports whether a message was delivered here, and its receipt has expired. A copy of it is then from a node
// that was switched off for long, and may be its origin, which would otherwise never learn that it arrived.
func (b *Book) Outlived(id message.ID) bool {
	delivered := b.options.Store.DeliveredHere(id.Stream)
	if !delivered.Contains(id.Seq) || b.owedOnSheet(id) {
		return false
	}
	for _, r := range b.ownOnStream(id.Stream) {
		counts := r.queue || !r.disowned
		if counts && r.numbers.Contains(id.Seq) {
			return false
		}
	}
	if owed := b.owed[Subject{Stream: id.Stream}]; owed != nil && owed.numbers.Contains(id.Seq) {
		return false
	}
	known := b.paged[id.Stream]
	return known == nil || known.until <= b.options.Store.Now() || !known.seqs.Contains(id.Seq)
}

// OweAgain owes a receipt for a copy that has Outlived its own, and for the rest of its stream, so that no more need be
// fetched.
func (b *Book) OweAgain(copied *buffer.Entry) {
	delivered := b.options.Store.DeliveredHere(copied.Stream.ID)
	rest := delivered.Within(seqset.Range{First: copied.Seq, Last: math.MaxUint32})
	switch {
	case b.signedHere(copied):
		// A receipt by page has it after all, and the peer is being offered that.
	case rest.Len() == 1:
		b.Owe(copied)
	default:
		b.oweOnStream(copied).numbers.AddSet(rest)
	}
}

// Renew owes a receipt for a held message that was delivered here, if the one that it had has been lost.
func (b *Book) Renew(e *buffer.Entry) {
	confirmed := e.Is(buffer.Delivered) && !e.Is(buffer.Own|buffer.Unconfirmed|buffer.Pending) && !e.Lapsed()
	if confirmed && !b.signedHere(e) && !b.owedOnSheet(e.ID()) {
		b.Owe(e)
	}
}

// Issue signs what is owed. Those that the disk refuses stay owed.
func (b *Book) Issue() {
	if !b.Owes() {
		return
	}
	now := b.options.Store.Now()
	b.issueSheets(now)
	if len(b.owed) == 0 {
		return
	}
	var subjects []Subject
	var messages []*message.Message
	for s, owed := range b.owed {
		numbers, deadline := b.withEarlier(s, owed)
		subjects = append(subjects, s)
		messages = append(messages, compose(s, owed, numbers, deadline-now))
	}
	issued := b.options.Publish(messages...)
	for _, s := range subjects[:issued] {
		delete(b.owed, s)
	}
	if issued > 0 {
		b.recordReceipted(messages[issued-1])
	}
}

// withEarlier adds to what is owed all that this node has already signed for on the subject.
func (b *Book) withEarlier(s Subject, owed *owedReceipt) (numbers seqset.Set, deadline time.Duration) {
	numbers = owed.numbers.Clone()
	deadline = owed.deadline
	for _, earlier := range List(b.bySubject[s]).SignedBy(b.options.Self.Key()) {
		if !earlier.disowned {
			numbers.AddSet(earlier.numbers)
			deadline = max(deadline, earlier.source.Deadline)
		}
	}
	if ranges := numbers.Ranges(); len(ranges) > maxRanges {
		numbers.RemoveRange(seqset.Range{Last: ranges[len(ranges)-maxRanges-1].Last})
		fresh := owed.numbers.Ranges()
		for _, r := range fresh[:min(len(fresh), maxRanges)] {
			numbers.AddRange(r)
		}
	}
	return numbers, deadline
}

func compose(s Subject, owed *owedReceipt, numbers seqset.Set, life time.Duration) *message.Message {
	if s.IsPage() {
		body := message.PageReceipt{
			Origin: s.Run.Node,
			Epoch:  uint64(s.Run.Epoch),
			Page:   s.page,
			Spans:  numbers.Spans(),
		}
		encoded, _ := body.MarshalMsg(nil)
		return controlmsg.New(message.KindPageReceipt, fmt.Sprintf("%s.%x", s.Run.Name(), s.page), life, encoded)
	}
	body := message.Receipt{Stem: owed.stem, Queue: owed.queue, Spans: numbers.Spans()}
	encoded, _ := body.MarshalMsg(nil)
	return controlmsg.New(message.KindReceipt, hex.EncodeToString(s.Stream[:]), life, encoded)
}
