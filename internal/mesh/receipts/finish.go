package receipts

import (
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
)

// A receipt from a queue's node finishes a message: every node deletes its copy, and takes no other.

// queueRoute is one run's queue messages to one node.
type queueRoute struct {
	from controlmsg.Run
	to   identity.ID
}

func queueRouteOf(stream *buffer.Stream) queueRoute {
	return queueRoute{from: controlmsg.RunOf(&stream.Route), to: stream.Node}
}

// StreamHeld notes that the buffer has messages of a stream.
func (b *Book) StreamHeld(stream *buffer.Stream) {
	if stream.Kind != message.KindQueue {
		return
	}
	route := queueRouteOf(stream)
	if b.queues[route] == nil {
		b.queues[route] = map[*buffer.Stream]struct{}{}
	}
	b.queues[route][stream] = struct{}{}
}

// StreamEmptied reverses StreamHeld.
func (b *Book) StreamEmptied(stream *buffer.Stream) {
	route := queueRouteOf(stream)
	delete(b.queues[route], stream)
	if len(b.queues[route]) == 0 {
		delete(b.queues, route)
	}
}

// Finished reports whether a stream's receipt has finished a message. An ID is all that an offer gives.
func (b *Book) Finished(id message.ID) bool {
	return slices.ContainsFunc(b.OnStream(id.Stream), func(r *receipt) bool {
		return r.queue && r.numbers.Contains(id.Seq)
	})
}

// FinishedByPage reports whether a receipt by page has finished a message, which only its header can show.
func (b *Book) FinishedByPage(e *buffer.Entry) bool {
	if e.Stream.Kind != message.KindQueue {
		return false
	}
	return slices.ContainsFunc(b.OnPageOf(e), func(r *receipt) bool { return r.effectOn(e) == routing.Finished })
}

// applyPage deletes the copies of the queue messages that a receipt by page newly names.
func (b *Book) applyPage(r *receipt, news seqset.Set) {
	var finished []*buffer.Entry
	for stream := range b.queues[queueRoute{from: r.subject.Run, to: r.signer()}] {
		for e := range stream.Entries() {
			page := e.Serial / message.PageSpan
			if page > r.subject.page {
				break // a stream's serials rise with its numbers
			}
			if page == r.subject.page && news.Contains(e.Serial) && r.effectOn(e) == routing.Finished {
				finished = append(finished, e)
			}
		}
	}
	for _, e := range finished {
		b.noteReceipt(r, e.Stream, seqset.Range{First: e.Seq, Last: e.Seq})
		b.options.Store.Remove(e, buffer.Receipted)
	}
}

// applyStream records the part of a stream's receipt that is news, and deletes the copies that it finishes.
func (b *Book) applyStream(r *receipt, news seqset.Set) {
	store := b.options.Store
	id := r.subject.Stream
	if stream := store.Stream(id); stream != nil {
		for _, seqs := range news.Ranges() {
			b.noteReceipt(r, stream, seqs)
		}
	}
	route, publishedHere := store.OwnRoute(id)
	for _, seqs := range news.Ranges() {
		if r.queue {
			for _, e := range slices.Collect(store.Stream(id).Between(seqs.First, seqs.Last)) {
				store.Remove(e, buffer.Receipted)
			}
		}
		if publishedHere && (r.queue || route.Kind == message.KindTopic) {
			b.correctExpired(&route, id, seqs)
		}
	}
}

// correctExpired marks as delivered those of this node's messages that expired before their last receipt came.
func (b *Book) correctExpired(route *message.Route, stream message.StreamID, receipted seqset.Range) {
	expired := b.options.Store.Fates(stream, buffer.FateExpired)
	late := expired.Within(receipted)
	for seq := range late.All() {
		if route.Kind == message.KindQueue || b.everySubscriberSigned(route, stream, seq) {
			b.options.Store.SetFate(message.ID{Stream: stream, Seq: seq}, buffer.FateDelivered)
		}
	}
}

func (b *Book) everySubscriberSigned(route *message.Route, stream message.StreamID, seq uint32) bool {
	names := func(r *receipt) bool { return !r.disowned && r.numbers.Contains(seq) }
	for _, node := range b.options.Directory.SubscribersOf(route) {
		if node != b.options.Self.Key() && !slices.ContainsFunc(b.OnStream(stream).SignedBy(node), names) {
			return false
		}
	}
	return true
}

func (b *Book) noteReceipt(r *receipt, stream *buffer.Stream, seqs seqset.Range) {
	b.options.Events.Add(events.Event{
		Kind:   events.Receipt,
		Stream: stream.ID,
		Seqs:   seqs,
		Route:  &stream.Route,
		Node:   r.signer(),
	})
}
