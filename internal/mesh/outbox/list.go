package outbox

import (
	"cmp"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// List returns how many messages are pending, and up to limit of those published here for other nodes or for topics:
// the pending ones, oldest first, then the finished ones, latest first.
func (o *Outbox) List(limit int) (pending int, list []Sent) {
	now := o.options.Store.Now()
	self := o.options.Self
	waiting := shortlist{limit: limit, order: oldestFirst}
	finished := shortlist{limit: limit, order: newestFirst}
	for stream := range o.options.Store.Streams() {
		if stream.Origin != self || stream.Kind.IsControl() {
			continue
		}
		local := stream.Node == self
		for e := range stream.Entries() {
			staysHere := local && !e.Is(buffer.Unconfirmed)
			switch {
			case !e.Is(buffer.Own), staysHere:
			case o.stateOf(now, e).Pending():
				pending++
				waiting.consider(e)
			default:
				finished.consider(e)
			}
		}
	}
	if limit <= 0 {
		return pending, nil
	}
	entries := slices.Concat(waiting.best(), finished.best())
	for _, e := range entries[:min(limit, len(entries))] {
		list = append(list, o.describe(now, e))
	}
	return pending, append(list, o.gone(limit-len(list))...)
}

func oldestFirst(a, b *buffer.Entry) int { return cmp.Compare(a.Arrived, b.Arrived) }
func newestFirst(a, b *buffer.Entry) int { return oldestFirst(b, a) }

// shortlist finds the first few entries in some order without sorting them all.
type shortlist struct {
	limit   int
	order   func(a, b *buffer.Entry) int
	entries []*buffer.Entry
}

func (s *shortlist) consider(e *buffer.Entry) {
	if s.limit <= 0 {
		return
	}
	s.entries = append(s.entries, e)
	const slack = 4 // so that it sorts seldom
	if len(s.entries) >= slack*s.limit {
		s.best()
	}
}

func (s *shortlist) best() []*buffer.Entry {
	slices.SortFunc(s.entries, s.order)
	s.entries = s.entries[:min(len(s.entries), s.limit)]
	return s.entries
}

// gone lists the latest of this node's messages that have left the buffer.
func (o *Outbox) gone(limit int) (list []Sent) {
	trim := func() {
		slices.SortFunc(list, latestFirst)
		list = list[:min(len(list), limit)]
	}
	for stream, route := range o.options.Store.OwnStreams() {
		if route.Node == o.options.Self {
			continue
		}
		for _, fate := range []buffer.Fate{buffer.FateDelivered, buffer.FateExpired, buffer.FateCancelled} {
			for _, seq := range o.latestWith(fate, stream, limit) {
				list = append(list, o.describeGone(message.ID{Stream: stream, Seq: seq}, route, fate))
			}
		}
		if len(list) > 2*limit {
			trim()
		}
	}
	trim()
	return list
}

// latestFirst orders messages that have left the buffer. It is only rough, since the history of fates does not say in
// what order different streams were published.
func latestFirst(a, b Sent) int {
	return cmp.Or(
		cmp.Compare(b.Route.Epoch, a.Route.Epoch),
		cmp.Compare(a.Route.Name, b.Route.Name),
		cmp.Compare(b.ID.Seq, a.ID.Seq),
	)
}

// latestWith returns up to limit of the highest numbers in a stream that met a fate.
func (o *Outbox) latestWith(fate buffer.Fate, stream message.StreamID, limit int) (latest []uint32) {
	seqs := o.options.Store.Fates(stream, fate)
	for _, r := range slices.Backward(seqs.Ranges()) {
		for seq := r.Last; seq >= max(r.First, 1) && len(latest) < limit; seq-- {
			latest = append(latest, seq)
		}
	}
	return latest
}
