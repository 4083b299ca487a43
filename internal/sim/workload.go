package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message"
)

// workload is a scenario with a number for each delivery that could be made: one for a queue message, and one for each
// node that ever subscribes to a topic message's topic.
type workload struct {
	*Scenario
	ttl           time.Duration
	topics        map[string]*subscribers
	subscribersOf []*subscribers // by message; nil for a queue
	firstDelivery []int          // by message
	wanted        int
}

// subscribers is every node that ever subscribes to a topic.
type subscribers struct {
	number int // of the topic
	// subscriptions has the index of each node's first, in order of the node's key.
	subscriptions []int
	// place finds a node's key in that list.
	place map[uint64]int
}

func newWorkload(s *Scenario, ttl time.Duration) (*workload, error) {
	w := &workload{Scenario: s, ttl: ttl, topics: make(map[string]*subscribers)}
	w.listSubscribers()
	deliveries := 0
	for id, m := range s.Messages {
		w.firstDelivery = append(w.firstDelivery, deliveries)
		if m.Topic == "" {
			w.subscribersOf = append(w.subscribersOf, nil)
			deliveries++
			w.wanted++
			continue
		}
		topic := w.topic(m.Topic)
		w.subscribersOf = append(w.subscribersOf, topic)
		deliveries += len(topic.subscriptions)
		if deliveries > maxDeliveries {
			const tooMany = "the workload asks for over %d deliveries; use fewer messages or subscribers"
			return nil, fmt.Errorf(tooMany, maxDeliveries)
		}
		for _, i := range topic.subscriptions {
			if _, ok := w.wantedFrom(id, s.Subscriptions[i].Node); ok {
				w.wanted++
			}
		}
	}
	return w, nil
}

func (w *workload) listSubscribers() {
	for i, subscription := range w.Subscriptions {
		topic := w.topic(subscription.Topic)
		if _, again := topic.place[w.subscriberKey(i)]; !again {
			topic.place[w.subscriberKey(i)] = len(topic.subscriptions)
			topic.subscriptions = append(topic.subscriptions, i)
		}
	}
	byKey := func(a, b int) int { return cmp.Compare(w.subscriberKey(a), w.subscriberKey(b)) }
	for _, topic := range w.topics {
		slices.SortFunc(topic.subscriptions, byKey)
		for place, i := range topic.subscriptions {
			topic.place[w.subscriberKey(i)] = place
		}
	}
}

func (w *workload) subscriberKey(subscription int) uint64 {
	return NodeKey(w.Subscriptions[subscription].Node)
}

func (w *workload) topic(name string) *subscribers {
	if w.topics[name] == nil {
		w.topics[name] = &subscribers{number: len(w.topics), place: make(map[uint64]int)}
	}
	return w.topics[name]
}

func (w *workload) expiry(id int) time.Duration { return w.Messages[id].At + w.ttl }

// wantedFrom reports whether a delivery of a message to a node is ever wanted, and from when.
func (w *workload) wantedFrom(id int, node int32) (time.Duration, bool) {
	m, topic := &w.Messages[id], w.subscribersOf[id]
	if topic == nil {
		return m.At, node == m.To
	}
	place, ok := topic.place[NodeKey(node)]
	if !ok || node == m.From {
		return 0, false
	}
	since := w.Subscriptions[topic.subscriptions[place]].At
	return max(since, m.At), since <= w.expiry(id)
}

// delivery returns the number of a message's delivery to one of its destinations.
func (w *workload) delivery(id int, destination uint64) int {
	if topic := w.subscribersOf[id]; topic != nil {
		return w.firstDelivery[id] + topic.place[destination]
	}
	return w.firstDelivery[id]
}

// NodeKey is the key by which routing knows a simulated node. A daemon's is the beginning of its ID.
func NodeKey(node int32) uint64 {
	// Multiplying by large odd numbers and folding the halves makes the keys look like hashes.
	x := uint64(node+1) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return x ^ x>>32
}

// draw returns a duration below a limit that looks random, and depends only on a key and a time.
func draw(key uint64, at, limit time.Duration) time.Duration {
	return time.Duration(message.Mix(key+uint64(at)) % uint64(limit))
}
