package mesh

import (
	"encoding/hex"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// receiptGrace lets a receipt outlive its messages, so that their origin can still learn that they arrived.
	receiptGrace = time.Minute
	// maxReceiptRanges bounds a receipt; past it the lowest numbers, which earlier receipts named, are left out.
	maxReceiptRanges = 2048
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

// owedOn returns a subject's next receipt, which will outlive a deadline. It starts as a topic's, or a page's.
func (r *receipts) owedOn(s subject, deadline time.Duration) *owedReceipt {
	owed := r.owed[s]
	if owed == nil {
		owed = &owedReceipt{stem: s.stream}
		r.owed[s] = owed
	}
	owed.deadline = max(owed.deadline, deadline)
	return owed
}

// owe makes a message part of the next commit's receipts.
func (c *Core) owe(e *buffer.Entry) {
	if !c.receiptsByPage(e.Stream) {
		c.oweOnStream(e)
		return
	}
	c.receipts.owedOn(pageOf(e), e.Deadline+receiptGrace).numbers.Add(e.Serial)
	c.receipts.notePaged(c.store.Now(), e.ID(), e.Deadline)
}

func (c *Core) oweOnStream(e *buffer.Entry) *owedReceipt {
	owed := c.receipts.owedOn(subject{stream: e.Stream.ID}, e.Deadline+receiptGrace)
	if e.Stream.Kind == message.KindQueue && !owed.queue {
		owed.stem, owed.queue = e.Stream.Stem(), true
	}
	owed.numbers.Add(e.Seq)
	return owed
}

// paged is some of a stream's numbers that this node's receipts by page are known to cover, until a time. An offer does
// not say which page a message is on, so without this a copy would be fetched to find out.
type paged struct {
	seqs  seqset.Set
	until time.Duration
}

func (r *receipts) notePaged(now time.Duration, id message.ID, until time.Duration) {
	known := r.paged[id.Stream]
	if known == nil && len(r.paged) >= maxPagedStreams {
		return
	}
	if known == nil || known.until <= now {
		known = &paged{until: until}
		r.paged[id.Stream] = known
	}
	known.seqs.Add(id.Seq)
	known.until = min(known.until, until)
}

func (r *receipts) forgetPaged(now time.Duration) {
	maps.DeleteFunc(r.paged, func(_ message.StreamID, known *paged) bool { return known.until <= now })
}

// receiptsByPage reports whether a stream is one too many for a receipt of its own, and its origin can do without.
func (c *Core) receiptsByPage(stream *buffer.Stream) bool {
	r := &c.receipts
	if r.ownStreams+len(r.owed) < maxStreamReceipts {
		return false
	}
	hasOne := r.owed[subject{stream: stream.ID}] != nil || len(r.from(stream.ID, c.self.Key())) > 0
	origin := c.directory.nodes[stream.Origin]
	return !hasOne && origin != nil && origin.readsPages
}

// outlivedReceipt reports whether a message was delivered here, and its receipt has expired. A copy of it is then from
// a node that was switched off for long, and may be its origin, which would otherwise never learn that it arrived.
func (c *Core) outlivedReceipt(id message.ID) bool {
	delivered := c.store.DeliveredHere(id.Stream)
	if !delivered.Contains(id.Seq) {
		return false
	}
	for _, r := range c.receipts.from(id.Stream, c.self.Key()) {
		if r.numbers.Contains(id.Seq) && (r.queue || !r.disowned) {
			return false
		}
	}
	if owed := c.receipts.owed[subject{stream: id.Stream}]; owed != nil && owed.numbers.Contains(id.Seq) {
		return false
	}
	known := c.receipts.paged[id.Stream]
	return known == nil || known.until <= c.store.Now() || !known.seqs.Contains(id.Seq)
}

// receiptAgain owes a receipt for such a copy, and for the rest of its stream, so that no more need be fetched.
func (c *Core) receiptAgain(copied *buffer.Entry) {
	delivered := c.store.DeliveredHere(copied.Stream.ID)
	rest := delivered.Within(seqset.Range{First: copied.Seq, Last: math.MaxUint32})
	switch {
	case c.receipts.has(copied, c.self.Key()):
		// A receipt by page has it after all, and the peer is being offered that.
	case rest.Len() == 1:
		c.owe(copied)
	default:
		c.oweOnStream(copied).numbers.AddSet(rest)
	}
}

// renewReceipt owes a receipt for a held message that was delivered here, if the one that it had has been lost.
func (c *Core) renewReceipt(e *buffer.Entry) {
	confirmed := e.Is(buffer.Delivered) && !e.Is(buffer.Own|buffer.Unconfirmed|buffer.Pending) && !e.Lapsed()
	if confirmed && !c.receipts.has(e, c.self.Key()) {
		c.owe(e)
	}
}

// issueReceipts signs what is owed. Those that the disk refuses stay owed.
func (c *Core) issueReceipts() {
	if len(c.receipts.owed) == 0 {
		return
	}
	now := c.store.Now()
	var subjects []subject
	var messages []*message.Message
	for s, owed := range c.receipts.owed {
		numbers, deadline := c.withEarlier(s, owed)
		subjects = append(subjects, s)
		messages = append(messages, receiptMessage(s, owed, numbers, deadline-now))
	}
	issued := c.publishControl(messages)
	for _, s := range subjects[:issued] {
		delete(c.receipts.owed, s)
	}
	if issued > 0 {
		c.recordReceipted(messages[issued-1])
	}
}

// withEarlier adds to what is owed all that this node has already signed for on the subject.
func (c *Core) withEarlier(s subject, owed *owedReceipt) (numbers seqset.Set, deadline time.Duration) {
	numbers, deadline = owed.numbers.Clone(), owed.deadline
	for _, earlier := range signedBy(c.receipts.bySubject[s], c.self.Key()) {
		if !earlier.disowned {
			numbers.AddSet(earlier.numbers)
			deadline = max(deadline, earlier.source.Deadline)
		}
	}
	if ranges := numbers.Ranges(); len(ranges) > maxReceiptRanges {
		numbers.RemoveRange(seqset.Range{Last: ranges[len(ranges)-maxReceiptRanges-1].Last})
		fresh := owed.numbers.Ranges()
		for _, r := range fresh[:min(len(fresh), maxReceiptRanges)] {
			numbers.AddRange(r)
		}
	}
	return numbers, deadline
}

func receiptMessage(s subject, owed *owedReceipt, numbers seqset.Set, life time.Duration) *message.Message {
	if s.isPage() {
		body := message.PageReceipt{Origin: s.run.node, Epoch: uint64(s.run.epoch), Page: s.page, Spans: numbers.Spans()}
		encoded, _ := body.MarshalMsg(nil)
		return controlMessage(message.KindPageReceipt, fmt.Sprintf("%s.%x", s.run.name(), s.page), life, encoded)
	}
	body := message.Receipt{Stem: owed.stem, Queue: owed.queue, Spans: numbers.Spans()}
	encoded, _ := body.MarshalMsg(nil)
	return controlMessage(message.KindReceipt, hex.EncodeToString(s.stream[:]), life, encoded)
}

// name tells the control messages about one run from those about others.
func (r run) name() string { return fmt.Sprintf("%x.%x", r.node.Key(), uint64(r.epoch)) }

func controlMessage(kind message.Kind, name string, life time.Duration, body []byte) *message.Message {
	ttl := min(max(life, 0)+time.Millisecond, message.MaxTTL)
	return &message.Message{
		Header:   message.Header{Kind: kind, Name: name, TTL: uint64(ttl.Milliseconds())},
		Envelope: message.Envelope{Body: body},
	}
}
