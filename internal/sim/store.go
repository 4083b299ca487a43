package sim

import (
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

const priority = 4

// store is a node's buffer and control records.
type store struct {
	copies  []*held
	byID    map[int]*held
	holds   bitset
	chunks  map[int]int64 // the bytes kept from cut transfers
	free    int64
	planner *evict.Planner[int]
	known   bitset // control records

	dataDigest, controlDigest uint64
}

// held is one node's copy of a message.
type held struct {
	id      int
	place   int // in copies, or -1 once dropped
	message routing.Message
}

// view returns the copy as the policy sees it now.
func (n *node) view(h *held) *routing.Message {
	h.message.Age = n.now - n.Messages[h.id].At
	h.message.Remaining = n.ttl - h.message.Age
	return &h.message
}

func (n *node) newHeld(id int, state routing.Copy) *held {
	m := &n.Messages[id]
	h := &held{id: id, message: routing.Message{
		Key: keyOf(id), Origin: keyOf(int(m.From)), Ours: m.From == n.index,
		Topic: m.Topic, Priority: priority, Size: m.Size, Copy: state,
	}}
	n.findTargets(h)
	return h
}

func (n *node) findTargets(h *held) {
	m, a := &h.message, n.audienceOf[h.id]
	if a == nil {
		m.Targets = []uint64{keyOf(int(n.Messages[h.id].To))}
		return
	}
	m.Targets = m.Targets[:0]
	receipts := 0
	for place, i := range a.subscriptions {
		switch subscriber := n.Subscriptions[i].Node; {
		case n.known.has(n.firstReceipt[h.id] + place):
			receipts++
		case n.known.has(n.Nodes+i) && subscriber != n.Messages[h.id].From:
			m.Targets = append(m.Targets, keyOf(int(subscriber)))
		}
	}
	m.Spare = receipts > 0 && len(m.Targets) == 0
}

func (n *node) publish(id int) {
	h := n.newHeld(id, routing.Copy{})
	if n.wants(id) { // A queue on the node itself.
		n.deliver(id)
		return
	}
	n.tick()
	victims, ok := n.planner.MakeRoom(n.now, h.message.Size, n.free)
	if !ok {
		n.result.Rejected++
		return
	}
	h.message.Copy = n.policy.Originate(n.now, n.view(h))
	n.keep(h, victims)
	n.serve()
}

func (n *node) subscribe(index int) {
	n.learnRecord(n.Nodes + index)
	for _, h := range n.copies {
		if n.wants(h.id) {
			n.deliver(h.id)
		}
	}
	n.serve()
}

// wants reports whether a consumer here is waiting for a message.
func (n *node) wants(id int) bool {
	from, ok := n.wantedFrom(id, n.index)
	return ok && from <= n.now && !n.known.has(n.receipt(id, n.index))
}

// finished reports whether the node knows a queue message to be delivered.
func (n *node) finished(id int) bool {
	return n.audienceOf[id] == nil && n.known.has(n.firstReceipt[id])
}

func (n *node) deliver(id int) {
	n.result.DeliveryTimes = append(n.result.DeliveryTimes, n.now)
	n.latencies = append(n.latencies, n.now-n.Messages[id].At)
	n.learnRecord(n.receipt(id, n.index))
}

// receive takes in a whole message and returns the answer to its giver.
func (n *node) receive(id int, state routing.Copy) routing.Answer {
	delete(n.chunks, id)
	if n.wants(id) {
		n.deliver(id)
	}
	if n.finished(id) {
		return routing.Stored
	}
	h := n.newHeld(id, state.Received())
	victims, ok := n.planner.Admit(n.now, n.item(h), n.free)
	if !ok {
		return routing.Refused
	}
	n.keep(h, victims)
	return routing.Stored
}

func (n *node) keep(h *held, victims []int) {
	for _, id := range victims {
		n.drop(id)
	}
	n.result.Evicted += len(victims)
	h.place = len(n.copies)
	n.copies, n.byID[h.id] = append(n.copies, h), h
	n.holds.set(h.id)
	n.free -= h.message.Size
	n.dataDigest ^= h.message.Key
	n.result.PeakBufferBytes = max(n.result.PeakBufferBytes, n.options.Buffer-n.free)
	n.reconsider(h)
}

func (n *node) reconsider(h *held) {
	for _, s := range n.sides {
		s.fresh = append(s.fresh, h)
	}
}

func (n *node) drop(id int) {
	if !n.holds.has(id) {
		return
	}
	h, last := n.byID[id], len(n.copies)-1
	n.copies[h.place] = n.copies[last]
	n.copies[h.place].place = h.place
	n.copies, h.place = n.copies[:last], -1
	delete(n.byID, id)
	n.holds.unset(id)
	n.free += h.message.Size
	n.dataDigest ^= h.message.Key
}

func (n *node) expire(id int) {
	n.drop(id)
	delete(n.chunks, id)
	for record := n.firstReceipt[id]; record < n.firstReceipt[id+1]; record++ {
		if n.known.has(record) {
			n.known.unset(record)
			n.controlDigest ^= keyOf(record)
		}
	}
}

// learnRecord takes in an announcement or a receipt.
func (n *node) learnRecord(record int) {
	id := -1
	if record >= n.announcements() {
		if id = int(n.receiptFor[record-n.announcements()]); id < n.expired {
			return
		}
	}
	if n.known.has(record) {
		return
	}
	n.known.set(record)
	n.controlDigest ^= keyOf(record)
	switch {
	case id >= 0 && n.finished(id):
		n.drop(id)
	case id >= 0 && n.holds.has(id):
		n.findTargets(n.byID[id])
	case id < 0 && record >= n.Nodes:
		for _, h := range n.copies {
			if h.message.Topic == n.Subscriptions[record-n.Nodes].Topic {
				n.findTargets(h)
				n.reconsider(h)
			}
		}
	}
}

func (n *node) item(h *held) evict.Item[int] {
	m := n.view(h)
	value := evict.Value(m.Priority, m.Remaining, n.policy.Scale(n.now, m))
	return evict.Item[int]{Key: h.id, Origin: m.Origin, Size: m.Size, Value: value, Spare: m.Spare}
}

func (h *held) evictable() bool { return !h.message.Ours || h.message.Spare }

// Evictable implements [evict.Store].
func (n *node) Evictable(time.Duration) iter.Seq[evict.Item[int]] {
	return func(yield func(evict.Item[int]) bool) {
		for h := range slices.Values(n.copies) {
			if h.evictable() && !yield(n.item(h)) {
				return
			}
		}
	}
}

// Len implements [evict.Store].
func (n *node) Len() int { return len(n.copies) }

// Lookup implements [evict.Store].
func (n *node) Lookup(_ time.Duration, id int) (evict.Item[int], bool) {
	if h := n.byID[id]; h != nil && h.evictable() {
		return n.item(h), true
	}
	return evict.Item[int]{}, false
}
