package broker

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/selector"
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
	browser := &browser{broker: b, filter: filter}
	b.core.Do(func(*mesh.Locked) { browser.list(b.queues[d.Name]) })
	return func(yield func(*Delivery) bool) {
		for {
			// Each message is read for the selector as its turn comes, so the lock is held for only one.
			var delivery *Delivery
			var more bool
			b.core.Do(func(n *mesh.Locked) { delivery, more = browser.next(n) })
			if !more {
				return
			}
			if delivery != nil && delivery.verify() == nil && !yield(delivery) {
				return
			}
		}
	}, nil
}

// browser goes through the messages that waited in a queue when it began.
type browser struct {
	broker *Broker
	filter *selector.Selector
	queue  *backlog
	order  inbox
}

func (br *browser) list(queue *backlog) {
	if queue == nil {
		return
	}
	br.queue = queue
	for _, e := range distinct(queue.entries(), br.shows) {
		br.order.push(e)
	}
}

func (br *browser) shows(e *buffer.Entry) bool {
	queued := br.queue.waiting(e) || br.queue.resting(e)
	return queued && !e.Is(buffer.Pending|buffer.Gone)
}

// next returns no delivery for a message that the selector does not pick, or that cannot be read.
func (br *browser) next(n *mesh.Locked) (d *Delivery, more bool) {
	e, _ := br.order.next(br.shows)
	if e == nil {
		return nil, false
	}
	d, err := br.broker.delivery(n, br.queue, e, br.filter)
	if err != nil {
		return nil, true
	}
	return d, true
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
	b.core.Do(func(*mesh.Locked) {
		for name, bl := range b.queues {
			queues = append(queues, Backlog{
				Destination: Destination{Queue: true, Name: name}.String(),
				Messages:    bl.owed,
				Consumers:   len(bl.consumers),
			})
		}
		for name, bl := range b.durables {
			durables = append(durables, Backlog{
				Destination: Destination{Name: bl.pattern}.String(),
				ClientID:    name.clientID,
				Name:        name.name,
				Selector:    bl.selector.String(),
				Messages:    bl.owed,
				Consumers:   len(bl.consumers),
			})
		}
	})
	order := func(a, b Backlog) int {
		return cmp.Or(
			cmp.Compare(a.ClientID, b.ClientID),
			cmp.Compare(a.Name, b.Name),
			cmp.Compare(a.Destination, b.Destination),
		)
	}
	slices.SortFunc(queues, order)
	slices.SortFunc(durables, order)
	return queues, durables
}
