package broker

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/jims-mesh/jims/buffer"
)

// Browse yields a queue's waiting messages in the order of delivery, without consuming them.
// The caller closes each body.
func (b *Broker) Browse(destination, selectorText string) (iter.Seq[*Delivery], error) {
	d, filter, err := b.source(destination, selectorText)
	if err != nil {
		return nil, err
	}
	if !d.Queue {
		return nil, fmt.Errorf("%w: only a queue can be browsed; subscribe to a topic with start:all", ErrInvalid)
	}
	var order inbox
	b.core.Lock()
	h := b.queues[d.Name]
	listed := func(e *buffer.Entry) bool {
		return (h.waiting(e) || h.resting(e)) && !e.Is(buffer.Pending|buffer.Gone)
	}
	if h != nil {
		for _, e := range distinct(h.backlog(), listed) {
			order.push(e)
		}
	}
	b.core.Unlock()
	// Each message is read for the selector as its turn comes, so the lock is held for only one.
	next := func() (delivery *Delivery, more bool) {
		b.core.Lock()
		defer b.core.Unlock()
		e, _ := order.next(listed)
		if e == nil {
			return nil, false
		}
		if delivery, err := b.delivery(h, e, filter); err == nil {
			return delivery, true
		}
		return nil, true
	}
	return func(yield func(*Delivery) bool) {
		for more := h != nil; more; {
			var delivery *Delivery
			if delivery, more = next(); delivery != nil && delivery.verify() == nil && !yield(delivery) {
				return
			}
		}
	}, nil
}

// Backlog is a queue or a durable subscription.
type Backlog struct {
	Destination string
	// ClientID, Name and Selector are a durable subscription's.
	ClientID, Name, Selector string
	// Messages counts those not yet acknowledged.
	Messages, Consumers int
}

// Backlogs lists the queues that have messages or consumers, and every durable subscription.
func (b *Broker) Backlogs() (queues, durables []Backlog) {
	b.core.Lock()
	defer b.core.Unlock()
	for name, h := range b.queues {
		queues = append(queues, Backlog{Destination: Destination{Queue: true, Name: name}.String(), Messages: h.owed, Consumers: len(h.consumers)})
	}
	for name, h := range b.durables {
		durables = append(durables, Backlog{Destination{Name: h.pattern}.String(), name.clientID, name.name, h.selector.String(), h.owed, len(h.consumers)})
	}
	order := func(a, b Backlog) int {
		return cmp.Or(cmp.Compare(a.ClientID, b.ClientID), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Destination, b.Destination))
	}
	slices.SortFunc(queues, order)
	slices.SortFunc(durables, order)
	return queues, durables
}
