package sim

import (
	"fmt"
	"time"
)

// workload is a scenario with a number for each control record: first one
// announcement for each node, then one for each subscription, then a receipt for
// each message and target.
type workload struct {
	*Scenario
	ttl          time.Duration
	audiences    map[string]*audience
	audienceOf   []*audience // by message; nil for a queue
	firstReceipt []int       // by message, and one beyond the last
	receiptFor   []int32     // the message of each receipt
	wanted       int
}

// audience is everyone who ever subscribes to a topic.
type audience struct {
	subscriptions []int // each node's first
	place         map[int32]int
}

func newWorkload(s *Scenario, ttl time.Duration) (*workload, error) {
	w := &workload{Scenario: s, ttl: ttl, audiences: make(map[string]*audience)}
	for i, sub := range s.Subscriptions {
		a := w.audience(sub.Topic)
		if _, again := a.place[sub.Node]; !again {
			a.place[sub.Node] = len(a.subscriptions)
			a.subscriptions = append(a.subscriptions, i)
		}
	}
	for id, m := range s.Messages {
		w.firstReceipt = append(w.firstReceipt, w.announcements()+len(w.receiptFor))
		if m.Topic == "" {
			w.audienceOf = append(w.audienceOf, nil)
			w.receiptFor = append(w.receiptFor, int32(id))
			w.wanted++
			continue
		}
		w.audienceOf = append(w.audienceOf, w.audience(m.Topic))
		for _, i := range w.audienceOf[id].subscriptions {
			w.receiptFor = append(w.receiptFor, int32(id))
			if _, ok := w.wantedFrom(id, s.Subscriptions[i].Node); ok {
				w.wanted++
			}
		}
		if len(w.receiptFor) > maxReceipts {
			return nil, fmt.Errorf("the workload asks for over %d deliveries; use fewer messages or subscribers", maxReceipts)
		}
	}
	w.firstReceipt = append(w.firstReceipt, w.records())
	return w, nil
}

func (w *workload) audience(topic string) *audience {
	if w.audiences[topic] == nil {
		w.audiences[topic] = &audience{place: make(map[int32]int)}
	}
	return w.audiences[topic]
}

func (w *workload) announcements() int          { return w.Nodes + len(w.Subscriptions) }
func (w *workload) records() int                { return w.announcements() + len(w.receiptFor) }
func (w *workload) expiry(id int) time.Duration { return w.Messages[id].At + w.ttl }

// wantedFrom reports whether a node ever wants a message, and from when.
func (w *workload) wantedFrom(id int, node int32) (time.Duration, bool) {
	m, a := &w.Messages[id], w.audienceOf[id]
	if a == nil {
		return m.At, node == m.To
	}
	place, ok := a.place[node]
	if !ok || node == m.From {
		return 0, false
	}
	since := w.Subscriptions[a.subscriptions[place]].At
	return max(since, m.At), since <= w.expiry(id)
}

// receipt numbers a target's receipt for a message.
func (w *workload) receipt(id int, target int32) int {
	if a := w.audienceOf[id]; a != nil {
		return w.firstReceipt[id] + a.place[target]
	}
	return w.firstReceipt[id]
}

// keyOf stands in for the hash of a public key, or of a message ID.
func keyOf(n int) uint64 {
	x := uint64(n+1) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return x ^ x>>32
}
