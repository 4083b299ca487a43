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
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
)

// Consumer receives the messages of one subscription. One goroutine at a time calls Next or Poll.
type Consumer struct {
	client     *Client
	backlog    *backlog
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
	// Retry delivers it again, after a rest if it has failed before, or dead-letters it once it has failed
	// Options.MaxDeliveries times.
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

func (c *Consumer) core() *mesh.Core { return c.client.broker.core }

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
	for {
		ready, ended := mesh.Try(c.core(), func(*mesh.Locked) (bool, error) { return len(c.ready) > 0, c.ended })
		if ready || ended != nil {
			return ended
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
		d, err := mesh.Try(c.core(), c.take)
		if d == nil {
			return nil, err
		}
		err = d.verify()
		if err == nil {
			return d, nil
		}
		c.core().Do(func(n *mesh.Locked) { c.takeBack(n, d.ID, err) })
	}
}

func (c *Consumer) take(n *mesh.Locked) (*Delivery, error) {
	b, bl := c.client.broker, c.backlog
	if c.ended != nil {
		return nil, c.ended
	}
	for len(c.ready) > 0 {
		e := c.ready[0]
		c.ready = slices.Delete(c.ready, 0, 1)
		d, err := b.delivery(n, bl, e, cmp.Or(c.selector, bl.selector))
		if err != nil {
			c.passOver(n, e, err)
			continue
		}
		if hold := bl.hold(e); hold != nil && !hold.Shown {
			hold.Shown = true
			c.firstShown[e] = struct{}{}
			n.Store.SaveLater(e)
		}
		c.unacked = append(c.unacked, e)
		b.dispatch(n, bl)
		return d, nil
	}
	return nil, nil
}

// takeBack reverses take for a long message whose body could not be read through.
func (c *Consumer) takeBack(n *mesh.Locked, id message.ID, cause error) {
	at := c.find(id)
	if at < 0 {
		return
	}
	e := c.unacked[at]
	c.unacked = slices.Delete(c.unacked, at, at+1)
	c.unshow(n, e)
	c.passOver(n, e, cause)
}

// unshow records that the program did not see a message after all.
func (c *Consumer) unshow(n *mesh.Locked, e *buffer.Entry) {
	_, first := c.firstShown[e]
	delete(c.firstShown, e)
	if hold := c.backlog.hold(e); first && hold != nil && !e.Is(buffer.Gone) {
		hold.Shown = false
		n.Store.SaveLater(e)
	}
}

// passOver deals with a message that cannot be delivered, as the cause calls for.
func (c *Consumer) passOver(n *mesh.Locked, e *buffer.Entry, cause error) {
	b, bl := c.client.broker, c.backlog
	switch {
	case errors.Is(cause, buffer.ErrUnreadable):
		c.putOff(n, e, cause)
	case errors.Is(cause, errNotSelected) && bl.queue != "":
		c.window.leave(e)
		c.giveBack(n, e)
	default:
		c.window.leave(e)
		b.endUndeliverable(n, e, cause)
		b.release(n, bl, e)
	}
	b.dispatch(n, bl)
}

// Holds reports whether a message has been delivered to the consumer and not acknowledged.
func (c *Consumer) Holds(id message.ID) bool {
	return mesh.Get(c.core(), func(*mesh.Locked) bool { return c.find(id) >= 0 })
}

// Keep frees a delivered message's place in the prefetch window, and for a cumulative consumer the places of those
// before it, without acknowledging anything.
func (c *Consumer) Keep(id message.ID) {
	c.core().Do(func(n *mesh.Locked) {
		covered := c.unacked[:c.find(id)+1]
		if !c.cumulative {
			covered = covered[max(len(covered)-1, 0):]
		}
		for _, e := range covered {
			c.window.leave(e)
		}
		c.client.broker.dispatch(n, c.backlog)
	})
}

// Written acknowledges messages without waiting for the disk, for subscriptions that acknowledge automatically.
func (c *Consumer) Written(ids ...message.ID) {
	c.core().Do(func(n *mesh.Locked) {
		for _, id := range ids {
			c.acknowledgeOne(n, id, Accept)
		}
		if len(ids) > 0 && !c.backlog.plain() {
			n.Commit()
		}
	})
}

// find returns a message's place in unacked, or -1.
func (c *Consumer) find(id message.ID) int {
	isIt := func(e *buffer.Entry) bool { return e.Seq == id.Seq && e.Stream.ID == id.Stream }
	return slices.IndexFunc(c.unacked, isIt)
}

func (c *Consumer) acknowledge(n *mesh.Locked, id message.ID, verdict Verdict) {
	if verdict == Accept && c.find(id) < 0 {
		c.acceptWaiting(n, id)
		return
	}
	if !c.cumulative {
		c.acknowledgeOne(n, id, verdict)
		return
	}
	count := c.find(id) + 1
	covered := c.unacked[:count:count]
	c.unacked = c.unacked[count:]
	for _, e := range covered {
		c.settle(n, e, verdict)
	}
	clear(covered)
	c.client.broker.dispatch(n, c.backlog)
}

func (c *Consumer) acknowledgeOne(n *mesh.Locked, id message.ID, verdict Verdict) {
	at := c.find(id)
	if at < 0 {
		return
	}
	e := c.unacked[at]
	if at == 0 {
		c.unacked[0] = nil // so that the entry can be freed
		c.unacked = c.unacked[1:]
	} else {
		c.unacked = slices.Delete(c.unacked, at, at+1)
	}
	c.settle(n, e, verdict)
	c.client.broker.dispatch(n, c.backlog)
}

// settle acts on the program's verdict.
func (c *Consumer) settle(n *mesh.Locked, e *buffer.Entry, verdict Verdict) {
	b, bl := c.client.broker, c.backlog
	_, excused := c.excused[e]
	delete(c.excused, e)
	delete(c.firstShown, e)
	c.window.leave(e)
	if bl.plain() {
		bl.lastProgress = n.Store.Now()
	}
	switch {
	case verdict == Accept:
		c.accept(n, e)
	case !bl.canRedeliver(e):
		b.release(n, bl, e)
	case verdict == Reject && bl.queue != DeadLetterQueue:
		b.bury(n, e, bl.id, buffer.CauseRejected)
		b.release(n, bl, e)
	default:
		c.fail(n, e, bl.triesOf(e), excused)
	}
}

func (c *Consumer) accept(n *mesh.Locked, e *buffer.Entry) {
	b, bl := c.client.broker, c.backlog
	if b.accepting != nil {
		b.accepting.noteAccepted(c, e)
	}
	b.confirm(n, bl, e)
	b.noteRead(n, bl, e)
	b.release(n, bl, e)
	if b.accepting == nil {
		b.unbury(n, bl, e)
	}
}

// canRedeliver reports whether a message that was shown can be shown again. One that is not persistent is delivered
// at most once, and one that has expired meanwhile is no longer the backlog's.
func (bl *backlog) canRedeliver(e *buffer.Entry) bool {
	return !e.Is(buffer.Gone|buffer.Transient) && bl.stillClaims(e)
}

// triesOf returns where a message's failures are counted.
func (bl *backlog) triesOf(e *buffer.Entry) *buffer.Hold {
	if bl.plain() && bl.tries[e] == nil {
		if bl.tries == nil {
			bl.tries = map[*buffer.Entry]*buffer.Hold{}
		}
		bl.tries[e] = &buffer.Hold{Shown: true}
	}
	return bl.hold(e)
}

func (c *Consumer) giveBack(n *mesh.Locked, e *buffer.Entry) {
	delete(c.backlog.out, e)
	c.client.broker.requeue(c.backlog, c.client.broker.fieldsOf(n, e))
}

// Close ends the subscription, or detaches from it if it is durable or a queue's.
func (c *Consumer) Close() {
	c.core().Do(func(n *mesh.Locked) { c.close(n, false) })
}

// CloseUnread is Close for a client that vouches that its program saw nothing which is still unacknowledged. Those
// messages go back as they were: not marked as redelivered, no nearer the dead-letter queue, and even if they are
// not persistent.
func (c *Consumer) CloseUnread() {
	c.core().Do(func(n *mesh.Locked) {
		for e := range c.firstShown {
			c.unshow(n, e)
		}
		c.ready = append(c.unacked, c.ready...)
		c.unacked = nil
		c.close(n, false)
	})
}

// close ends the consumer. If it was lost, its program failed on the oldest message that it had.
func (c *Consumer) close(n *mesh.Locked, lost bool) {
	b, bl := c.client.broker, c.backlog
	if c.ended != nil {
		return
	}
	c.ended = fmt.Errorf("%w: the subscription", ErrClosed)
	wake.Up(c.signal)
	delete(c.client.consumers, c)
	b.consumers--
	b.selectorBytes -= c.selectorBytes
	for _, e := range c.ready {
		c.giveBack(n, e)
	}
	for i, e := range c.unacked {
		switch {
		case bl.plain() || !bl.canRedeliver(e):
			b.release(n, bl, e)
		case lost && i == 0:
			// Only the first can have been what the program failed on; the rest were merely sent ahead.
			c.settle(n, e, Retry)
		default:
			n.Store.Save(e) // that it has been shown
			c.giveBack(n, e)
		}
	}
	c.ready = nil
	c.unacked = nil
	c.firstShown = nil
	bl.consumers = slices.DeleteFunc(bl.consumers, func(other *Consumer) bool { return other == c })
	if bl.plain() {
		b.removeSubscription(n, bl)
		return
	}
	b.dispatch(n, bl)
	b.tidy(bl)
}
