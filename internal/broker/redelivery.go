package broker

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/jims-mesh/jims/buffer"
)

// After its first failure a message comes again at once, as JMS programs expect. Then it rests for firstRest, and three
// times as long after each further failure, so that a fault of half a minute does not use up six tries.
const (
	firstRest   = time.Second
	restGrowth  = 3
	longestRest = 5 * time.Minute
	// sweepPerSetback spaces the looks at a holder's setbacks, so that very many take a small share of the processor.
	sweepPerSetback = 10 * time.Microsecond
)

// setback is a message's failures with one holder, in this run.
type setback struct {
	count int
	// until is zero unless the message is resting.
	until time.Duration
	by    *Consumer // that failed on it; nil if it could not be read
}

func restAfter(failures int) time.Duration {
	if failures < 2 {
		return 0
	}
	rest := firstRest
	for ; failures > 2 && rest < longestRest; failures-- {
		rest *= restGrowth
	}
	return min(rest, longestRest)
}

func (h *holder) resting(e *buffer.Entry) bool {
	s := h.setbacks[e]
	return s != nil && s.until != 0
}

// backlog returns what is in the inbox, stale entries too, and what is resting outside it.
func (h *holder) backlog() []*buffer.Entry {
	entries := h.inbox.all()
	for e, s := range h.setbacks {
		if s.until != 0 {
			entries = append(entries, e)
		}
	}
	return entries
}

func (h *holder) noteSetback(e *buffer.Entry, by *Consumer) *setback {
	if h.setbacks == nil {
		h.setbacks = map[*buffer.Entry]*setback{}
	}
	if h.setbacks[e] == nil {
		h.setbacks[e] = new(setback)
	}
	s := h.setbacks[e]
	s.count++
	s.by = by
	return s
}

// fail acts on a consumer's failure with a message. It counts toward the dead-letter queue unless the node caused it.
func (c *Consumer) fail(e *buffer.Entry, hold *buffer.Hold, excused bool) {
	b, h := c.client.broker, c.holder
	if !excused && hold.Tries < math.MaxUint16 {
		hold.Tries++
	}
	if !excused && h.queue != DeadLetterQueue && int(hold.Tries) >= b.options.MaxDeliveries {
		b.bury(e, h.id, buffer.CauseFailed)
		b.release(h, e)
		return
	}
	if !h.plain() {
		b.store.Save(e)
	}
	s := h.noteSetback(e, c)
	wait := restAfter(max(s.count, int(hold.Tries)))
	c.rest(e, s, wait)
	// A consumer that takes one at a time cares for order, and a short wait is worth that.
	if c.window.maxMessages == 1 && wait <= firstRest {
		c.pausedUntil = s.until
	}
}

// rest gives a message back, to be dealt out again after a while. Those behind it go on meanwhile.
func (c *Consumer) rest(e *buffer.Entry, s *setback, wait time.Duration) {
	if wait == 0 {
		c.giveBack(e)
		return
	}
	b := c.client.broker
	delete(c.holder.out, e)
	s.until = b.store.Now() + wait
	b.wakeAt(c.holder, s.until)
}

// putOff gives back a message that could not be read, which is no fault of the message or of the consumer.
func (c *Consumer) putOff(e *buffer.Entry, cause error) {
	b, h := c.client.broker, c.holder
	c.window.leave(e)
	if errors.Is(cause, syscall.EIO) {
		// One bad sector must not hold up the rest.
		s := h.noteSetback(e, nil)
		c.rest(e, s, max(firstRest, restAfter(s.count)))
		return
	}
	// The rest would fail too, so the consumer pauses, and they keep their order.
	c.pausedUntil = b.store.Now() + firstRest
	b.wakeAt(h, c.pausedUntil)
	c.giveBack(e)
	for _, behind := range c.ready {
		c.window.leave(behind)
		c.giveBack(behind)
	}
	c.ready = nil
}

// resumeInOrder pauses a new consumer while messages that an ended one failed on are resting. A program subscribes
// afresh after a rollback or a lost connection, and expects to start again at the first of them.
func (c *Consumer) resumeInOrder() {
	for _, s := range c.holder.setbacks {
		if s.by != nil && s.by.ended != nil {
			c.pausedUntil = max(c.pausedUntil, s.until)
		}
	}
	if c.pausedUntil != 0 {
		c.client.broker.wakeAt(c.holder, c.pausedUntil)
	}
}

// wakeAt has a holder's rests and pauses looked at no later than a time.
func (b *Broker) wakeAt(h *holder, at time.Duration) {
	if due, pausing := b.pausing[h]; pausing && due <= at {
		return
	}
	b.pausing[h] = at
	time.AfterFunc(at-b.store.Now(), func() {
		b.core.Lock()
		defer b.core.Unlock()
		b.endPauses(b.store.Now(), h)
	})
}

// endPauses deals out again what has rested long enough. Each tick calls it too, since timers stop during a suspend.
func (b *Broker) endPauses(now time.Duration, h *holder) {
	if due, pausing := b.pausing[h]; !pausing || now < due {
		return
	}
	delete(b.pausing, h)
	next := time.Duration(math.MaxInt64)
	for e, s := range h.setbacks {
		switch {
		case s.until > now:
			next = min(next, s.until)
		case s.until != 0:
			s.until = 0
			b.requeue(h, &fields{broker: b, entry: e})
		}
	}
	for _, c := range h.consumers {
		if c.pausedUntil > now {
			next = min(next, c.pausedUntil)
		} else {
			c.pausedUntil = 0
		}
	}
	if next != math.MaxInt64 {
		b.wakeAt(h, max(next, now+time.Duration(len(h.setbacks))*sweepPerSetback))
	}
	b.dispatch(h)
}

// excuse keeps a refusal by this node from counting against the messages that the client is working on. A handler that
// cannot send its result hands its message back, and so does a transaction that cannot commit.
func (c *Client) excuse() {
	for consumer := range c.consumers {
		for _, e := range consumer.unacked {
			consumer.excused[e] = struct{}{}
		}
	}
}
