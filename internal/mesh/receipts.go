package mesh

import (
	"cmp"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// receipts is who is known to have received what. A receipt is cumulative, and replaces the last that its signer made
// in that epoch on the same subject. The subject is a stream or, where streams are many, a page of an origin's serials.
type receipts struct {
	// bySubject lists each subject's receipts in order of node.
	bySubject map[subject][]*receipt
	// bySource finds a receipt by the stream of the messages that carry it.
	bySource map[message.StreamID]*receipt
	// queues has the held streams of queue messages.
	queues map[errand]map[*buffer.Stream]struct{}
	// pages counts the receipts whose subject is a page, and ownStreams this node's whose subject is a stream.
	pages, ownStreams int
	owed              map[subject]*owedReceipt
	paged             map[message.StreamID]*paged
}

// subject is a stream, or else a page.
type subject struct {
	stream message.StreamID
	run    run
	page   uint32
}

// run is one epoch of one node.
type run struct {
	node  identity.ID
	epoch identity.Epoch
}

func runOf(route *message.Route) run { return run{route.Origin, route.Epoch} }

func pageOf(e *buffer.Entry) subject {
	return subject{run: runOf(&e.Stream.Route), page: e.Serial / message.PageSpan}
}

func (s subject) isPage() bool { return s.run != run{} }

type receipt struct {
	subject subject
	node    uint64
	queue   bool       // its subject is a queue's stream
	numbers seqset.Set // in the stream; for a page, serials
	// disowned is set if its signer has lost the store in which the messages arrived.
	disowned bool
	source   *buffer.Entry // the latest message that says so
}

func newReceipts() receipts {
	return receipts{
		bySubject: map[subject][]*receipt{},
		bySource:  map[message.StreamID]*receipt{},
		queues:    map[errand]map[*buffer.Stream]struct{}{},
		paged:     map[message.StreamID]*paged{},
		owed:      map[subject]*owedReceipt{},
	}
}

func (r *receipt) signer() identity.ID { return r.source.Stream.Origin }

// names reports whether the receipt lists a message of its subject.
func (r *receipt) names(e *buffer.Entry) bool {
	if r.subject.isPage() {
		return r.numbers.Contains(e.Serial)
	}
	return r.numbers.Contains(e.Seq)
}

// covers reports whether the receipt shows that its signer has a message of its subject. A queue message is not sent
// again to a node that has lost it: its copies are gone, and it may have been consumed.
func (r *receipt) covers(e *buffer.Entry) bool {
	if e.Stream.Kind == message.KindQueue {
		return r.signer() == e.Stream.Node && r.names(e)
	}
	return !r.disowned && r.names(e)
}

func anyCovers(list []*receipt, e *buffer.Entry) bool {
	for _, r := range list {
		if r.covers(e) {
			return true
		}
	}
	return false
}

// signedBy returns the part of a subject's list that is one node's.
func signedBy(list []*receipt, node uint64) []*receipt {
	first, _ := slices.BinarySearchFunc(list, node, func(r *receipt, node uint64) int { return cmp.Compare(r.node, node) })
	end := first
	for end < len(list) && list[end].node == node {
		end++
	}
	return list[first:end]
}

// from returns a node's receipts for a stream. Like the other lists, it holds until the receipts next change.
func (r *receipts) from(stream message.StreamID, node uint64) []*receipt {
	return signedBy(r.bySubject[subject{stream: stream}], node)
}

func (r *receipts) onPageOf(e *buffer.Entry) []*receipt {
	if r.pages == 0 {
		return nil
	}
	return r.bySubject[pageOf(e)]
}

// has reports whether a node is known to have received a message.
func (r *receipts) has(e *buffer.Entry, node uint64) bool {
	return anyCovers(r.from(e.Stream.ID, node), e) || anyCovers(signedBy(r.onPageOf(e), node), e)
}

// about returns the receipts that cover a message.
func (r *receipts) about(e *buffer.Entry) []*receipt {
	all := slices.Concat(r.bySubject[subject{stream: e.Stream.ID}], r.onPageOf(e))
	return slices.DeleteFunc(all, func(each *receipt) bool { return !each.covers(e) })
}

// finished reports whether a stream's receipt says that a queue message has reached its node.
func (r *receipts) finished(id message.ID) bool {
	return slices.ContainsFunc(r.bySubject[subject{stream: id.Stream}], func(each *receipt) bool {
		return each.queue && each.numbers.Contains(id.Seq)
	})
}

func (r *receipts) count(each *receipt, change int) {
	if each.subject.isPage() {
		r.pages += change
	} else if each.source.Is(buffer.Own) {
		r.ownStreams += change
	}
}

// merge adds a receipt to the one that it replaces, which may name numbers that it has had to leave out.
func (r *receipts) merge(latest *receipt) (merged *receipt, news seqset.Set) {
	news = latest.numbers.Clone()
	earlier := r.bySource[latest.source.Stream.ID]
	if earlier != nil {
		r.forget(earlier.source)
	}
	if earlier != nil && earlier.subject == latest.subject {
		news.RemoveSet(earlier.numbers)
		latest.numbers.AddSet(earlier.numbers)
		if earlier.source.Seq > latest.source.Seq {
			latest.source = earlier.source
		}
	}
	list := r.bySubject[latest.subject]
	at, _ := slices.BinarySearchFunc(list, latest, func(a, b *receipt) int { return cmp.Compare(a.node, b.node) })
	r.bySubject[latest.subject] = slices.Insert(list, at, latest)
	r.bySource[latest.source.Stream.ID] = latest
	r.count(latest, +1)
	return latest, news
}

// forget drops the receipt whose latest message has left the buffer.
func (r *receipts) forget(e *buffer.Entry) {
	gone := r.bySource[e.Stream.ID]
	if gone == nil || gone.source != e {
		return
	}
	delete(r.bySource, e.Stream.ID)
	r.count(gone, -1)
	dropListed(r.bySubject, gone.subject, func(each *receipt) bool { return each == gone })
}

// parseReceipt reads either kind of receipt. It returns nil for one that is malformed.
func parseReceipt(m *message.Message) *receipt {
	signer := identity.ID(m.Origin)
	r := &receipt{node: signer.Key()}
	var spans []uint32
	var err error
	if m.Kind == message.KindPageReceipt {
		var body message.PageReceipt
		_, err = body.UnmarshalMsg(m.Body)
		r.subject, spans = subject{run: run{body.Origin, identity.Epoch(body.Epoch)}, page: body.Page}, body.Spans
	} else {
		var body message.Receipt
		_, err = body.UnmarshalMsg(m.Body)
		r.subject.stream, r.queue, spans = body.Stem, body.Queue, body.Spans
	}
	if err != nil || m.Kind == message.KindPageReceipt && !r.subject.isPage() {
		return nil
	}
	if r.queue {
		r.subject.stream = r.subject.stream.At(signer)
	}
	if r.numbers, err = seqset.FromSpans(spans); err != nil {
		return nil
	}
	return r
}

func (c *Core) learnReceipt(e *buffer.Entry, m *message.Message) {
	r := parseReceipt(m)
	if r == nil {
		return
	}
	r.source = e
	if m.Origin == c.self && !c.remembers(e) {
		c.disown(e.Stream.Epoch)
	}
	r.disowned = c.isDisowned(runOf(&e.Stream.Route))
	r, news := c.receipts.merge(r)
	c.view.receiptsChanged()
	c.outboxChanged()
	switch {
	case m.Origin == c.self:
	case r.subject.isPage():
		c.applyPage(r, news)
	default:
		c.noteReceipt(r, news)
		if r.queue {
			c.clearDelivered(r.subject.stream, news)
		}
	}
}

// errand is one run's queue messages to one node.
type errand struct {
	from run
	to   identity.ID
}

func errandOf(stream *buffer.Stream) errand { return errand{runOf(&stream.Route), stream.Node} }

// awaitPages notes a held stream, so that a receipt by page finds its queue messages without a search.
func (r *receipts) awaitPages(stream *buffer.Stream) {
	if stream.Kind != message.KindQueue {
		return
	}
	key := errandOf(stream)
	if r.queues[key] == nil {
		r.queues[key] = map[*buffer.Stream]struct{}{}
	}
	r.queues[key][stream] = struct{}{}
}

// streamEmptied reverses awaitPages.
func (r *receipts) streamEmptied(stream *buffer.Stream) {
	key := errandOf(stream)
	delete(r.queues[key], stream)
	if len(r.queues[key]) == 0 {
		delete(r.queues, key)
	}
}

// applyPage drops the copies of the queue messages that a page's receipt newly names.
func (c *Core) applyPage(r *receipt, news seqset.Set) {
	var named []*buffer.Entry
	for stream := range c.receipts.queues[errand{r.subject.run, r.signer()}] {
		for e := range stream.Entries() {
			page := e.Serial / message.PageSpan
			if page > r.subject.page {
				break // a stream's serials rise with its numbers
			}
			if page == r.subject.page && news.Contains(e.Serial) {
				named = append(named, e)
			}
		}
	}
	for _, e := range named {
		c.note(events.Receipt, e, r.signer(), "")
		c.store.Remove(e, buffer.Receipted)
	}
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
