package mesh

import (
	"encoding/hex"
	"math"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/identity"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/seqset"
)

const (
	// receiptGrace lets a receipt outlive its messages, so that their origin can still learn that they arrived.
	receiptGrace = time.Minute
	// maxReceiptRanges bounds a receipt; past it the lowest numbers, which earlier receipts named, are left out.
	maxReceiptRanges = 2048
)

// receipts is who is known to have received what. A node's receipt for a stream is cumulative and replaces its last,
// so the mesh carries one for each stream and receiver, however many messages there are.
type receipts struct {
	known   map[message.StreamID][]receipt
	subject map[*buffer.Entry]message.StreamID
	owed    map[message.StreamID]*owedReceipt
}

type receipt struct {
	node   uint64
	queue  bool
	seqs   seqset.Set
	source *buffer.Entry // the longest-lived message that says so
}

type owedReceipt struct {
	route    message.Route
	seqs     seqset.Set
	deadline time.Duration
}

func newReceipts() receipts {
	return receipts{map[message.StreamID][]receipt{}, map[*buffer.Entry]message.StreamID{}, map[message.StreamID]*owedReceipt{}}
}

func (r *receipts) find(stream message.StreamID, node uint64) *receipt {
	known := r.known[stream]
	for i := range known {
		if known[i].node == node {
			return &known[i]
		}
	}
	return nil
}

// from returns the numbers in a stream that a node has receipted.
func (r *receipts) from(stream message.StreamID, node uint64) seqset.Set {
	if known := r.find(stream, node); known != nil {
		return known.seqs
	}
	return seqset.Set{}
}

// finished reports whether a queue message has reached its node.
func (r *receipts) finished(id message.ID) bool {
	return slices.ContainsFunc(r.known[id.Stream], func(known receipt) bool { return known.queue && known.seqs.Contains(id.Seq) })
}

// owe makes numbers part of a stream's next receipt, which will outlive a deadline.
func (r *receipts) owe(stream message.StreamID, route message.Route, seqs seqset.Range, deadline time.Duration) {
	owed := r.owed[stream]
	if owed == nil {
		owed = &owedReceipt{route: route}
		r.owed[stream] = owed
	}
	owed.seqs.AddRange(seqs)
	owed.deadline = max(owed.deadline, deadline+receiptGrace)
}

func (r *receipts) forget(e *buffer.Entry) {
	stream, ok := r.subject[e]
	if !ok {
		return
	}
	delete(r.subject, e)
	if r.known[stream] = slices.DeleteFunc(r.known[stream], func(known receipt) bool { return known.source == e }); len(r.known[stream]) == 0 {
		delete(r.known, stream)
	}
}

// outlivedReceipt reports whether a message was delivered here, and its receipt has expired. A copy of it is then from
// a node that was switched off for long, and may be its origin, which would otherwise never learn that it arrived.
func (c *Core) outlivedReceipt(id message.ID) bool {
	delivered, receipted := c.store.DeliveredHere(id.Stream), c.receipts.from(id.Stream, c.self.Key())
	owed := c.receipts.owed[id.Stream]
	return delivered.Contains(id.Seq) && !receipted.Contains(id.Seq) && (owed == nil || !owed.seqs.Contains(id.Seq))
}

// receiptAgain owes a receipt for such a copy, and for the rest of its stream, so that no more need be fetched.
func (c *Core) receiptAgain(m *message.Message, deadline time.Duration) {
	delivered := c.store.DeliveredHere(m.ID.Stream)
	rest := delivered.Within(seqset.Range{First: m.Seq, Last: math.MaxUint32})
	for _, r := range rest.Ranges() {
		c.receipts.owe(m.ID.Stream, m.Route(), r, deadline)
	}
}

// issueReceipts signs what is owed. Those that the disk refuses stay owed.
func (c *Core) issueReceipts() {
	if len(c.receipts.owed) == 0 {
		return
	}
	now := c.store.Now()
	var streams []message.StreamID
	var messages []*message.Message
	for stream, owed := range c.receipts.owed {
		seqs, deadline := owed.seqs.Clone(), owed.deadline
		if earlier := c.receipts.find(stream, c.self.Key()); earlier != nil {
			seqs.AddSet(earlier.seqs)
			deadline = max(deadline, earlier.source.Deadline)
		}
		if ranges := seqs.Ranges(); len(ranges) > maxReceiptRanges {
			seqs.RemoveRange(seqset.Range{Last: ranges[len(ranges)-maxReceiptRanges-1].Last})
			for _, r := range owed.seqs.Ranges()[:min(len(owed.seqs.Ranges()), maxReceiptRanges)] {
				seqs.AddRange(r)
			}
		}
		body, _ := (&message.Receipt{Stem: owed.route.Stem(), Queue: owed.route.Kind == message.KindQueue, Spans: seqs.Spans()}).MarshalMsg(nil)
		ttl := min(max(deadline-now, 0)+time.Millisecond, message.MaxTTL)
		streams, messages = append(streams, stream), append(messages, &message.Message{
			Header:   message.Header{Kind: message.KindReceipt, Name: hex.EncodeToString(stream[:]), TTL: uint64(ttl.Milliseconds())},
			Envelope: message.Envelope{Body: body},
		})
	}
	for _, stream := range streams[:c.publishControl(messages)] {
		delete(c.receipts.owed, stream)
	}
}

func (c *Core) learnReceipt(e *buffer.Entry, m *message.Message) {
	var body message.Receipt
	if _, err := body.UnmarshalMsg(m.Body); err != nil {
		return
	}
	seqs, err := seqset.FromSpans(body.Spans)
	if err != nil {
		return
	}
	signer, stream := identity.ID(m.Origin), message.StreamID(body.Stem)
	if body.Queue {
		stream = stream.At(signer)
	}
	known := c.receipts.find(stream, signer.Key())
	if known == nil {
		c.receipts.known[stream] = append(c.receipts.known[stream], receipt{node: signer.Key(), queue: body.Queue, source: e})
		known = c.receipts.find(stream, signer.Key())
	}
	if known.queue != body.Queue {
		return
	}
	if e.Deadline >= known.source.Deadline || e.Stream == known.source.Stream && e.Seq > known.source.Seq {
		known.source = e
	}
	c.noteReceipt(stream, signer, seqs, known.seqs)
	known.seqs.AddSet(seqs)
	c.receipts.subject[e] = stream
	c.view.receiptsChanged()
	if body.Queue && signer != c.self {
		c.clearDelivered(stream, seqs)
	}
	c.outboxChanged()
}

// clearDelivered drops the copies of queue messages that have reached their node.
func (c *Core) clearDelivered(stream message.StreamID, seqs seqset.Set) {
	_, own := c.store.OwnRoute(stream)
	for _, r := range seqs.Ranges() {
		for _, e := range slices.Collect(c.store.Stream(stream).Between(r.First, r.Last)) {
			c.store.Remove(e, buffer.Receipted)
		}
		if expired := c.store.Fates(stream, buffer.FateExpired); own {
			late := expired.Within(r) // they left the outbox before the news came
			for seq := range late.All() {
				c.store.SetFate(message.ID{Stream: stream, Seq: seq}, buffer.FateDelivered)
			}
		}
	}
}
