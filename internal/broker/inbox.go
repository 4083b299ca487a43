package broker

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// inbox orders entries for delivery: by priority, each origin's in the order of sending, and origins by arrival.
// Entries that no longer wait are not sought out, but skipped when they come up.
type inbox struct {
	heaps       [message.MaxPriority + 1][]*originHeap
	size, stale int
}

// originHeap has one origin's entries of one priority.
type originHeap struct {
	origin  identity.ID
	entries []*buffer.Entry
}

func sendingOrder(a, b *buffer.Entry) int {
	return cmp.Or(cmp.Compare(a.Stream.Epoch, b.Stream.Epoch), cmp.Compare(a.Serial, b.Serial))
}

func byFirstArrival(a, b *originHeap) int {
	return cmp.Compare(a.entries[0].Arrived, b.entries[0].Arrived)
}

func (o *originHeap) Len() int           { return len(o.entries) }
func (o *originHeap) Less(i, j int) bool { return sendingOrder(o.entries[i], o.entries[j]) < 0 }
func (o *originHeap) Swap(i, j int)      { o.entries[i], o.entries[j] = o.entries[j], o.entries[i] }
func (o *originHeap) Push(e any)         { o.entries = append(o.entries, e.(*buffer.Entry)) }
func (o *originHeap) Pop() any {
	o.entries = slices.Delete(o.entries, len(o.entries)-1, len(o.entries))
	return nil
}

func (in *inbox) push(e *buffer.Entry) {
	heaps := &in.heaps[e.Priority]
	at := slices.IndexFunc(*heaps, func(o *originHeap) bool { return o.origin == e.Stream.Origin })
	if at < 0 {
		at = len(*heaps)
		*heaps = append(*heaps, &originHeap{origin: e.Stream.Origin})
	}
	heap.Push((*heaps)[at], e)
	in.size++
}

// next removes and returns the first entry that is waiting. It stops, with blocked set, at one not yet on disk.
func (in *inbox) next(waiting func(*buffer.Entry) bool) (e *buffer.Entry, blocked bool) {
	for priority := message.MaxPriority; priority >= 0; priority-- {
		for heaps := &in.heaps[priority]; len(*heaps) > 0; {
			first := slices.MinFunc(*heaps, byFirstArrival)
			e = first.entries[0]
			waits := waiting(e)
			if waits && e.Is(buffer.Pending) {
				return nil, true
			}
			heap.Pop(first)
			in.size--
			if first.Len() == 0 {
				*heaps = slices.DeleteFunc(*heaps, func(o *originHeap) bool { return o == first })
			}
			if waits {
				return e, false
			}
		}
	}
	return nil, false
}

// noteStale records that some entry may have stopped waiting, and sweeps once half of them may have.
func (in *inbox) noteStale(waiting func(*buffer.Entry) bool) {
	in.stale++
	if in.stale < in.size/2 {
		return
	}
	in.size, in.stale = 0, 0
	for priority := range in.heaps {
		in.heaps[priority] = slices.DeleteFunc(in.heaps[priority], func(o *originHeap) bool {
			o.entries = slices.DeleteFunc(o.entries, func(e *buffer.Entry) bool { return !waiting(e) })
			heap.Init(o)
			in.size += o.Len()
			return o.Len() == 0
		})
	}
}

// all returns the entries, in no order and perhaps some twice.
func (in *inbox) all() (entries []*buffer.Entry) {
	for _, heaps := range in.heaps {
		for _, o := range heaps {
			entries = append(entries, o.entries...)
		}
	}
	return entries
}
