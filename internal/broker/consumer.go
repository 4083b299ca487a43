package broker

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/selector"
	"github.com/jims-mesh/jims/internal/wake"
)

// Consumer receives the messages of one subscription. One goroutine at a time calls Next or Poll.
type Consumer struct {
	client     *Client
	holder     *holder
	window     window
	cumulative bool
	// A queue's consumer with a selector has an inbox of its own, so that it passes over the rest only once.
	selector      *selector.Selector
	selected      *inbox
	selectorBytes int // counted against maxSelectorBytes

	ready   []*buffer.Entry
	unacked []*buffer.Entry // in the order of delivery
	// firstShown are the unacked that no consumer had been given before.
	firstShown map[*buffer.Entry]struct{}
	signal     chan struct{}
	closed     bool
}

// Verdict is a consumer's word on a message.
type Verdict uint8

// The verdicts.
const (
	// Accept ends the message's delivery.
	Accept Verdict = iota
	// Retry delivers it again, or dead-letters it once it has failed Options.MaxDeliveries times.
	Retry
	// Reject dead-letters it at once.
	Reject
)

// Ack is a verdict on a delivered message. One on a message that the consumer does not hold does nothing, except
// that Accept also takes a message that its queue or subscription is still owed, as after a reconnection.
type Ack struct {
	Consumer *Consumer
	ID       message.ID
	Verdict  Verdict
}

// Next waits for a message. The caller closes its body.
func (c *Consumer) Next(ctx context.Context) (*Delivery, error) {
	for {
		if d, err := c.Poll(); d != nil || err != nil {
			return d, err
		}
		if err := c.Ready(ctx); err != nil {
			return nil, err
		}
	}
}

// Ready waits until Poll is worth calling.
func (c *Consumer) Ready(ctx context.Context) error {
	for core := c.client.broker.core; ; {
		core.Lock()
		ready, closed := len(c.ready) > 0, c.closed
		core.Unlock()
		switch {
		case closed:
			return fmt.Errorf("%w: the subscription", ErrClosed)
		case ready:
			return nil
		}
		select {
		case <-c.signal:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Poll is Next without the wait: it returns nil if no message is ready.
func (c *Consumer) Poll() (*Delivery, error) {
	for {
		d, err := c.take()
		if d == nil || d.verify() == nil {
			return d, err
		}
		c.client.broker.core.Lock()
		c.acknowledgeOne(d.ID, Reject)
		c.client.broker.core.Unlock()
	}
}

func (c *Consumer) take() (*Delivery, error) {
	b, h := c.client.broker, c.holder
	b.core.Lock()
	defer b.core.Unlock()
	if c.closed {
		return nil, fmt.Errorf("%w: the subscription", ErrClosed)
	}
	for len(c.ready) > 0 {
		e := c.ready[0]
		c.ready = slices.Delete(c.ready, 0, 1)
		d, err := b.delivery(h, e)
		if err != nil {
			// It has expired, is damaged, or was sealed so that it cannot be opened.
			if e.Deadline <= b.store.Now() {
				b.store.Remove(e, buffer.Expired)
			}
			c.window.leave(e)
			b.release(h, e)
			b.dispatch(h)
			continue
		}
		if hold := h.hold(e); hold != nil && !hold.Shown {
			hold.Shown, c.firstShown[e] = true, struct{}{}
			b.store.SaveLater(e)
		}
		c.unacked = append(c.unacked, e)
		b.dispatch(h)
		return d, nil
	}
	return nil, nil
}

// Holds reports whether a message has been delivered to the consumer and not acknowledged.
func (c *Consumer) Holds(id message.ID) bool {
	c.client.broker.core.Lock()
	defer c.client.broker.core.Unlock()
	return c.find(id) >= 0
}

// Keep frees a delivered message's place in the prefetch window, and for a cumulative consumer the places of those
// before it, without acknowledging anything.
func (c *Consumer) Keep(id message.ID) {
	b := c.client.broker
	b.core.Lock()
	defer b.core.Unlock()
	covered := c.unacked[:c.find(id)+1]
	if !c.cumulative {
		covered = covered[max(len(covered)-1, 0):]
	}
	for _, e := range covered {
		c.window.leave(e)
	}
	b.dispatch(c.holder)
}

// Written acknowledges messages without waiting for the disk, for subscriptions that acknowledge automatically.
func (c *Consumer) Written(ids ...message.ID) {
	b := c.client.broker
	b.core.Lock()
	defer b.core.Unlock()
	for _, id := range ids {
		c.acknowledgeOne(id, Accept)
	}
	if len(ids) > 0 && !c.holder.plain() {
		b.core.Commit()
	}
}

func (c *Consumer) find(id message.ID) int {
	return slices.IndexFunc(c.unacked, func(e *buffer.Entry) bool { return e.Seq == id.Seq && e.Stream.ID == id.Stream })
}

func (c *Consumer) acknowledge(id message.ID, verdict Verdict) {
	if verdict == Accept && c.find(id) < 0 {
		c.acceptWaiting(id)
		return
	}
	if !c.cumulative {
		c.acknowledgeOne(id, verdict)
		return
	}
	count := c.find(id) + 1
	covered := c.unacked[:count:count]
	c.unacked = c.unacked[count:]
	for _, e := range covered {
		c.settle(e, verdict, true)
	}
	clear(covered)
	c.client.broker.dispatch(c.holder)
}

func (c *Consumer) acknowledgeOne(id message.ID, verdict Verdict) {
	at := c.find(id)
	if at < 0 {
		return
	}
	e := c.unacked[at]
	if at == 0 {
		c.unacked[0], c.unacked = nil, c.unacked[1:]
	} else {
		c.unacked = slices.Delete(c.unacked, at, at+1)
	}
	c.settle(e, verdict, true)
	c.client.broker.dispatch(c.holder)
}

// settle acts on a verdict. A retry counts toward the dead-letter queue only if the message is to blame.
func (c *Consumer) settle(e *buffer.Entry, verdict Verdict, blamed bool) {
	b, h := c.client.broker, c.holder
	c.window.leave(e)
	delete(c.firstShown, e)
	if verdict == Accept {
		b.confirm(h, e)
	}
	// A non-persistent message is delivered at most once, so it is never retried.
	if verdict == Accept || e.Is(buffer.Gone|buffer.Transient) {
		b.release(h, e)
		return
	}
	if h.plain() && h.tries[e] == nil {
		if h.tries == nil {
			h.tries = map[*buffer.Entry]*buffer.Hold{}
		}
		h.tries[e] = &buffer.Hold{Shown: true}
	}
	hold := h.hold(e)
	if blamed && hold.Tries < math.MaxUint16 {
		hold.Tries++
	}
	if h.queue != DeadLetterQueue && (verdict == Reject || int(hold.Tries) >= b.options.MaxDeliveries) {
		dead := b.queue(DeadLetterQueue)
		b.claim(dead, &fields{broker: b, entry: e})
		b.release(h, e)
		b.dispatch(dead)
		return
	}
	if !h.plain() {
		b.store.Save(e)
	}
	c.giveBack(e)
}

func (c *Consumer) giveBack(e *buffer.Entry) {
	delete(c.holder.out, e)
	c.client.broker.requeue(c.holder, &fields{broker: c.client.broker, entry: e})
}

// Close ends the subscription, or detaches from it if it is durable or a queue's.
func (c *Consumer) Close() {
	c.client.broker.core.Lock()
	defer c.client.broker.core.Unlock()
	c.close()
}

// CloseUnread is Close for a client that vouches that its program saw nothing which is still unacknowledged. Those
// messages go back as they were: not marked as redelivered, no nearer the dead-letter queue, and even if they are
// not persistent.
func (c *Consumer) CloseUnread() {
	b := c.client.broker
	b.core.Lock()
	defer b.core.Unlock()
	for e := range c.firstShown {
		if hold := c.holder.hold(e); hold != nil && !e.Is(buffer.Gone) {
			hold.Shown = false
			b.store.SaveLater(e)
		}
	}
	c.ready, c.unacked = append(c.unacked, c.ready...), nil
	c.close()
}

func (c *Consumer) close() {
	b, h := c.client.broker, c.holder
	if c.closed {
		return
	}
	c.closed = true
	wake.Up(c.signal)
	delete(c.client.consumers, c)
	b.consumers--
	b.selectorBytes -= c.selectorBytes
	for _, e := range c.ready {
		c.giveBack(e)
	}
	for i, e := range c.unacked {
		if h.plain() {
			b.release(h, e)
		} else {
			// Only the first can have been what the program failed on; the rest were merely sent ahead.
			c.settle(e, Retry, i == 0)
		}
	}
	c.ready, c.unacked, c.firstShown = nil, nil, nil
	h.consumers = slices.DeleteFunc(h.consumers, func(other *Consumer) bool { return other == c })
	if h.plain() {
		b.removeSubscription(h)
		return
	}
	b.dispatch(h)
	b.tidy(h)
}
