package sim

import (
	"iter"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// store is a node's buffer of topic and queue messages.
type store struct {
	entries   []*entry
	byID      map[int]*entry
	present   bitset // the keys of byID, which is slower to ask
	free      int64
	bodyBytes int64
	planner   *evict.Planner[int]
}

// entry is one node's copy of a topic or queue message.
type entry struct {
	*envelope
	// index and destination repeat what the envelope leads to, since a survey reads them for every entry.
	index int
	destination
	message routing.Message
	place   int // in entries, or gone
	arrived time.Duration
	// partial is set until the whole body has come, and chunks counts those that have.
	partial   bool
	chunks    int64
	delivered bool
}

// gone is the place of an entry that has left the buffer.
const gone = -1

func (n *node) entryOf(id int) *entry {
	if !n.present.has(id) {
		return nil
	}
	return n.byID[id]
}

// view returns an entry as the policy sees it now.
func (n *node) view(e *entry) *routing.Message {
	e.message.Age = n.now - e.published
	e.message.Remaining = n.ttl - e.message.Age
	e.message.Held = n.now - e.arrived
	return &e.message
}

func (n *node) newEntry(m *envelope, state routing.Copy) *entry {
	e := &entry{envelope: m, index: m.index, destination: n.destinationOf(m.index), arrived: n.now, partial: true}
	e.message = routing.Message{
		Key: m.key, Ours: m.stream.origin == n, Priority: priority, Size: m.stored, Copy: state,
	}
	n.address(e)
	return e
}

// destination is a topic or, if that is nil, the queue on a node.
type destination struct {
	topic     *subscribers
	queueNode int32
}

func (w *workload) destinationOf(id int) destination {
	return destination{topic: w.subscribersOf[id], queueNode: w.Messages[id].To}
}

// wants reports whether messages to a destination are for this node.
func (n *node) wants(d destination) bool {
	if d.topic != nil {
		return n.subscribed.has(d.topic.number)
	}
	return d.queueNode == n.index
}

// address works out whom an entry is still for.
func (n *node) address(e *entry) {
	sent, audience := &n.Messages[e.index], &n.audience
	if sent.Topic == "" {
		audience.SetQueue(n.key, NodeKey(sent.From), NodeKey(sent.To))
	} else {
		audience.SetTopic(n.key, NodeKey(sent.From), sent.Topic, n.knownSubscribers(e), n.wants(e.destination))
	}
	audience.Address(&e.message, e.delivered, func(place int) bool {
		return n.receipted.has(n.delivery(e.index, audience.Nodes[place]))
	})
}

// knownSubscribers returns keys that hold until the next call.
func (n *node) knownSubscribers(e *entry) []uint64 {
	known := n.announced
	if e.message.Ours {
		known = n.everAnnounced
	}
	n.subscribers = n.subscribers[:0]
	for _, i := range e.topic.subscriptions {
		if known.has(i) {
			n.subscribers = append(n.subscribers, n.subscriberKey(i))
		}
	}
	return n.subscribers
}

func (n *node) publish(id int) {
	sent := &n.Messages[id]
	var s *stream
	if sent.Topic == "" {
		s = n.streamTo(message.KindQueue, QueueName, idOf(sent.To))
	} else {
		s = n.streamTo(message.KindTopic, sent.Topic, identity.ID{})
	}
	last := s.last
	m := s.next(id, sent.Size, n.ttl)
	n.sign(m)
	m.stored = n.storedSize(m)
	victims, ok := n.planner.MakeRoom(n.now, m.stored, n.free)
	if !ok {
		s.last = last // so that the stream's numbers have no gap
		n.result.Rejected++
		return
	}
	n.envelopes[wire.Data][id] = m
	n.tick()
	e := n.newEntry(m, routing.Copy{})
	n.add(e, victims)
	n.complete(e)
	n.review()
}

// admit finds room for a message that a peer has begun to send. It returns nil if there is none.
func (n *node) admit(m *envelope, state routing.Copy) *entry {
	e := n.newEntry(m, state.Received())
	var victims []int
	var ok bool
	if n.wants(e.destination) {
		victims, ok = n.planner.MakeRoom(n.now, m.stored, n.free)
	} else {
		victims, ok = n.planner.Admit(n.now, n.newcomer(e), n.free)
	}
	if !ok {
		n.result.Refused++
		return nil
	}
	n.add(e, victims)
	return e
}

// newcomer values a relay copy as a little older than it is, so that messages of one age do not displace each other.
func (n *node) newcomer(e *entry) evict.Item[int] {
	const sameAgeWithin, shareOfLife = 100 * time.Millisecond, 100
	m := n.view(e)
	margin := min(m.Remaining/shareOfLife, sameAgeWithin)
	value := evict.Value(m.Priority, m.Remaining-margin, n.policy.Scale(n.now, m))
	return evict.Item[int]{Key: e.index, Origin: m.Origin, Size: m.Size, Value: value, Spare: m.Spare}
}

// add evicts some entries and stores another.
func (n *node) add(e *entry, victims []int) {
	for _, id := range victims {
		n.drop(id)
	}
	n.result.Evicted += len(victims)
	e.place = len(n.entries)
	n.entries = append(n.entries, e)
	n.byID[e.index] = e
	n.present.set(e.index)
	n.free -= e.stored
	n.bodyBytes += n.Messages[e.index].Size
	n.result.PeakBufferBytes = max(n.result.PeakBufferBytes, n.bodyBytes)
	n.result.PeakUsage = max(n.result.PeakUsage, n.options.Buffer-n.free)
}

// complete acts on an entry whose body is whole.
func (n *node) complete(e *entry) {
	e.partial = false
	n.done[wire.Data].set(e.index)
	if n.wants(e.destination) {
		n.deliver(e)
	}
	if e.delivered && e.message.Topic == "" {
		n.drop(e.index) // its consumer takes it at once
		return
	}
	n.share(e.envelope)
	for _, p := range n.peers {
		p.fresh = append(p.fresh, e)
	}
}

func (n *node) deliver(e *entry) {
	e.delivered = true
	n.address(e)
	if !e.message.Ours {
		n.owed = append(n.owed, e.envelope)
	}
	if _, counts := n.wantedFrom(e.index, n.index); counts {
		n.result.DeliveryTimes = append(n.result.DeliveryTimes, n.now)
		n.latencies = append(n.latencies, n.now-e.published)
	}
}

// finish drops a queue message for good, because it has been delivered.
func (n *node) finish(id int) {
	n.drop(id)
	n.done[wire.Data].set(id)
}

// drop takes a message out of the buffer, if it is there. Only a relay copy may be fetched again.
func (n *node) drop(id int) {
	e := n.entryOf(id)
	if e == nil {
		return
	}
	last := n.entries[len(n.entries)-1]
	n.entries[e.place], last.place = last, e.place
	n.entries = n.entries[:len(n.entries)-1]
	e.place = gone
	delete(n.byID, id)
	n.present.unset(id)
	n.unshare(e.envelope)
	n.free += e.stored
	n.bodyBytes -= n.Messages[id].Size
	if !e.delivered && !e.message.Ours {
		n.done[wire.Data].unset(id)
	}
}

// appraise values an entry, and reports whether it may be evicted.
func (n *node) appraise(e *entry) (evict.Item[int], bool) {
	m := n.view(e)
	released := routing.Released(m, e.delivered)
	arriving := e.partial && n.claims[e.envelope] != nil
	if m.Ours && !released || arriving {
		return evict.Item[int]{}, false
	}
	value := evict.Value(m.Priority, m.Remaining, n.policy.Scale(n.now, m))
	return evict.Item[int]{Key: e.index, Origin: m.Origin, Size: m.Size, Value: value, Spare: released}, true
}

// Evictable implements [evict.Store].
func (n *node) Evictable(time.Duration) iter.Seq[evict.Item[int]] {
	return func(yield func(evict.Item[int]) bool) {
		for _, e := range n.entries {
			item, evictable := n.appraise(e)
			if evictable && !yield(item) {
				return
			}
		}
	}
}

// Len implements [evict.Store].
func (n *node) Len() int { return len(n.entries) }

// Lookup implements [evict.Store].
func (n *node) Lookup(_ time.Duration, id int) (evict.Item[int], bool) {
	if e := n.entryOf(id); e != nil {
		return n.appraise(e)
	}
	return evict.Item[int]{}, false
}
