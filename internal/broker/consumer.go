package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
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
	// excused are the unacked whose next failure is this node's doing.
	excused     map[*buffer.Entry]struct{}
	pausedUntil time.Duration // zero unless it is to be dealt nothing for now
	ended       error         // why it was closed; nil while it is open
}

// Verdict is a consumer's word on a message.
type Verdict uint8

// The verdicts.
const (
	// Accept ends the message's delivery.
	Accept Verdict = iota
	// Retry delivers it again, after a rest if it has failed before, or dead-letters it once it has failed Options.MaxDeliveries times.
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
		ready, ended := len(c.ready) > 0, c.ended
		core.Unlock()
		switch {
		case ended != nil:
			return ended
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
		if d == nil {
			return nil, err
		}
		err = d.verify()
		if err == nil {
			return d, nil
		}
		c.takeBack(d.ID, err)
	}
}

func (c *Consumer) take() (*Delivery, error) {
	b, h := c.client.broker, c.holder
	b.core.Lock()
	defer b.core.Unlock()
	if c.ended != nil {
		return nil, c.ended
	}
	for len(c.ready) > 0 {
		e := c.ready[0]
		c.ready = slices.Delete(c.ready, 0, 1)
		d, err := b.delivery(h, e, cmp.Or(c.selector, h.selector))
		if err != nil {
			c.passOver(e, err)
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

// takeBack reverses take for a long message whose body could not be read through.
func (c *Consumer) takeBack(id message.ID, cause error) {
	c.client.broker.core.Lock()
	defer c.client.broker.core.Unlock()
	at := c.find(id)
	if at < 0 {
		return
	}
	e := c.unacked[at]
	c.unacked = slices.Delete(c.unacked, at, at+1)
	c.unshow(e)
	c.passOver(e, cause)
}

// unshow records that the program did not see a message after all.
func (c *Consumer) unshow(e *buffer.Entry) {
	_, first := c.firstShown[e]
	delete(c.firstShown, e)
	if hold := c.holder.hold(e); first && hold != nil && !e.Is(buffer.Gone) {
		hold.Shown = false
		c.client.broker.store.SaveLater(e)
	}
}

// passOver deals with a message that cannot be delivered, as the cause calls for.
func (c *Consumer) passOver(e *buffer.Entry, cause error) {
	b, h := c.client.broker, c.holder
	switch {
	case errors.Is(cause, buffer.ErrUnreadable):
		c.putOff(e, cause)
	case errors.Is(cause, errNotSelected) && h.queue != "":
		c.window.leave(e)
		c.giveBack(e)
	default:
		c.window.leave(e)
		b.endUndeliverable(e, cause)
		b.release(h, e)
	}
	b.dispatch(h)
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
		c.settle(e, verdict)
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
	c.settle(e, verdict)
	c.client.broker.dispatch(c.holder)
}

// settle acts on the program's verdict.
func (c *Consumer) settle(e *buffer.Entry, verdict Verdict) {
	b, h := c.client.broker, c.holder
	_, excused := c.excused[e]
	delete(c.excused, e)
	delete(c.firstShown, e)
	c.window.leave(e)
	if h.plain() {
		h.lastProgress = b.store.Now()
	}
	switch {
	case verdict == Accept:
		c.accept(e)
	case !h.canRedeliver(e):
		b.release(h, e)
	case verdict == Reject && h.queue != DeadLetterQueue:
		b.bury(e, h.id, buffer.CauseRejected)
		b.release(h, e)
	default:
		c.fail(e, h.triesOf(e), excused)
	}
}

func (c *Consumer) accept(e *buffer.Entry) {
	b, h := c.client.broker, c.holder
	if b.accepting != nil {
		b.accepting.noteAccepted(c, e)
	}
	b.confirm(h, e)
	b.noteRead(h, e)
	b.release(h, e)
	if b.accepting == nil {
		b.unbury(h, e)
	}
}

// canRedeliver reports whether a message that was shown can be shown again. One that is not persistent is delivered
// at most once, and one that has expired meanwhile is no longer the holder's.
func (h *holder) canRedeliver(e *buffer.Entry) bool {
	return !e.Is(buffer.Gone|buffer.Transient) && (h.plain() || h.hold(e) != nil)
}

// triesOf returns where a message's failures are counted.
func (h *holder) triesOf(e *buffer.Entry) *buffer.Hold {
	if h.plain() && h.tries[e] == nil {
		if h.tries == nil {
			h.tries = map[*buffer.Entry]*buffer.Hold{}
		}
		h.tries[e] = &buffer.Hold{Shown: true}
	}
	return h.hold(e)
}

func (c *Consumer) giveBack(e *buffer.Entry) {
	delete(c.holder.out, e)
	c.client.broker.requeue(c.holder, &fields{broker: c.client.broker, entry: e})
}

// Close ends the subscription, or detaches from it if it is durable or a queue's.
func (c *Consumer) Close() {
	c.client.broker.core.Lock()
	defer c.client.broker.core.Unlock()
	c.close(false)
}

// CloseUnread is Close for a client that vouches that its program saw nothing which is still unacknowledged. Those
// messages go back as they were: not marked as redelivered, no nearer the dead-letter queue, and even if they are
// not persistent.
func (c *Consumer) CloseUnread() {
	b := c.client.broker
	b.core.Lock()
	defer b.core.Unlock()
	for e := range c.firstShown {
		c.unshow(e)
	}
	c.ready, c.unacked = append(c.unacked, c.ready...), nil
	c.close(false)
}

// close ends the consumer. If it was lost, its program failed on the oldest message that it had.
func (c *Consumer) close(lost bool) {
	b, h := c.client.broker, c.holder
	if c.ended != nil {
		return
	}
	c.ended = fmt.Errorf("%w: the subscription", ErrClosed)
	wake.Up(c.signal)
	delete(c.client.consumers, c)
	b.consumers--
	b.selectorBytes -= c.selectorBytes
	for _, e := range c.ready {
		c.giveBack(e)
	}
	for i, e := range c.unacked {
		switch {
		case h.plain() || !h.canRedeliver(e):
			b.release(h, e)
		case lost && i == 0:
			// Only the first can have been what the program failed on; the rest were merely sent ahead.
			c.settle(e, Retry)
		default:
			b.store.Save(e) // that it has been shown
			c.giveBack(e)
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
