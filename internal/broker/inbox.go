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
	lanes       [message.MaxPriority + 1][]*lane
	size, stale int
}

// lane is a heap of one origin's entries of one priority.
type lane struct {
	origin  identity.ID
	entries []*buffer.Entry
}

func sendingOrder(a, b *buffer.Entry) int {
	return cmp.Or(cmp.Compare(a.Stream.Epoch, b.Stream.Epoch), cmp.Compare(a.Serial, b.Serial))
}

func (l *lane) Len() int           { return len(l.entries) }
func (l *lane) Less(i, j int) bool { return sendingOrder(l.entries[i], l.entries[j]) < 0 }
func (l *lane) Swap(i, j int)      { l.entries[i], l.entries[j] = l.entries[j], l.entries[i] }
func (l *lane) Push(e any)         { l.entries = append(l.entries, e.(*buffer.Entry)) }
func (l *lane) Pop() any {
	l.entries = slices.Delete(l.entries, len(l.entries)-1, len(l.entries))
	return nil
}

func (in *inbox) push(e *buffer.Entry) {
	lanes := &in.lanes[e.Priority]
	at := slices.IndexFunc(*lanes, func(l *lane) bool { return l.origin == e.Stream.Origin })
	if at < 0 {
		at, *lanes = len(*lanes), append(*lanes, &lane{origin: e.Stream.Origin})
	}
	heap.Push((*lanes)[at], e)
	in.size++
}

// next removes and returns the first entry that is waiting. It stops, with blocked set, at one not yet on disk.
func (in *inbox) next(waiting func(*buffer.Entry) bool) (e *buffer.Entry, blocked bool) {
	for priority := message.MaxPriority; priority >= 0; priority-- {
		for lanes := &in.lanes[priority]; len(*lanes) > 0; {
			first := slices.MinFunc(*lanes, func(a, b *lane) int { return cmp.Compare(a.entries[0].Arrived, b.entries[0].Arrived) })
			e = first.entries[0]
			waits := waiting(e)
			if waits && e.Is(buffer.Pending) {
				return nil, true
			}
			heap.Pop(first)
			if in.size--; first.Len() == 0 {
				*lanes = slices.DeleteFunc(*lanes, func(l *lane) bool { return l == first })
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
	if in.stale++; in.stale < in.size/2 {
		return
	}
	in.size, in.stale = 0, 0
	for priority := range in.lanes {
		in.lanes[priority] = slices.DeleteFunc(in.lanes[priority], func(l *lane) bool {
			l.entries = slices.DeleteFunc(l.entries, func(e *buffer.Entry) bool { return !waiting(e) })
			heap.Init(l)
			in.size += l.Len()
			return l.Len() == 0
		})
	}
}

// all returns the entries, in no order and perhaps some twice.
func (in *inbox) all() (entries []*buffer.Entry) {
	for _, lanes := range in.lanes {
		for _, l := range lanes {
			entries = append(entries, l.entries...)
		}
	}
	return entries
}
