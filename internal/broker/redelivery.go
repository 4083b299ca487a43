package broker

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
)

// After its first failure a message comes again at once, as JMS programs expect. Then it rests for firstRest, and three
// times as long after each further failure, so that a fault of half a minute does not use up six tries.
const (
	firstRest   = time.Second
	restGrowth  = 3
	longestRest = 5 * time.Minute
	// sweepPerSetback spaces the looks at a backlog's setbacks, so that very many take a small share of the processor.
	sweepPerSetback = 10 * time.Microsecond
)

// setback is a message's failures with one backlog, in this run.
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

func (bl *backlog) resting(e *buffer.Entry) bool {
	s := bl.setbacks[e]
	return s != nil && s.until != 0
}

// entries returns what is in the inbox, stale entries too, and what is resting outside it.
func (bl *backlog) entries() []*buffer.Entry {
	entries := bl.inbox.all()
	for e, s := range bl.setbacks {
		if s.until != 0 {
			entries = append(entries, e)
		}
	}
	return entries
}

func (bl *backlog) noteSetback(e *buffer.Entry, by *Consumer) *setback {
	if bl.setbacks == nil {
		bl.setbacks = map[*buffer.Entry]*setback{}
	}
	if bl.setbacks[e] == nil {
		bl.setbacks[e] = new(setback)
	}
	s := bl.setbacks[e]
	s.count++
	s.by = by
	return s
}

// fail acts on a consumer's failure with a message. It counts toward the dead-letter queue unless the node caused it.
func (c *Consumer) fail(n *mesh.Locked, e *buffer.Entry, hold *buffer.Hold, excused bool) {
	b, bl := c.client.broker, c.backlog
	if !excused && hold.Tries < math.MaxUint16 {
		hold.Tries++
	}
	if !excused && bl.queue != DeadLetterQueue && int(hold.Tries) >= b.options.MaxDeliveries {
		b.bury(n, e, bl.id, buffer.CauseFailed)
		b.release(n, bl, e)
		return
	}
	if !bl.plain() {
		n.Store.Save(e)
	}
	s := bl.noteSetback(e, c)
	wait := restAfter(max(s.count, int(hold.Tries)))
	c.rest(n, e, s, wait)
	// A consumer that takes one at a time cares for order, and a short wait is worth that.
	if c.window.maxMessages == 1 && wait <= firstRest {
		c.pausedUntil = s.until
	}
}

// rest gives a message back, to be dealt out again after a while. Those behind it go on meanwhile.
func (c *Consumer) rest(n *mesh.Locked, e *buffer.Entry, s *setback, wait time.Duration) {
	if wait == 0 {
		c.giveBack(n, e)
		return
	}
	b := c.client.broker
	delete(c.backlog.out, e)
	s.until = n.Store.Now() + wait
	b.wakeAt(n, c.backlog, s.until)
}

// putOff gives back a message that could not be read, which is no fault of the message or of the consumer.
func (c *Consumer) putOff(n *mesh.Locked, e *buffer.Entry, cause error) {
	b, bl := c.client.broker, c.backlog
	c.window.leave(e)
	if errors.Is(cause, syscall.EIO) {
		// One bad sector must not hold up the rest.
		s := bl.noteSetback(e, nil)
		c.rest(n, e, s, max(firstRest, restAfter(s.count)))
		return
	}
	// The rest would fail too, so the consumer pauses, and they keep their order.
	c.pausedUntil = n.Store.Now() + firstRest
	b.wakeAt(n, bl, c.pausedUntil)
	c.giveBack(n, e)
	for _, behind := range c.ready {
		c.window.leave(behind)
		c.giveBack(n, behind)
	}
	c.ready = nil
}

// resumeInOrder pauses a new consumer while messages that an ended one failed on are resting. A program subscribes
// afresh after a rollback or a lost connection, and expects to start again at the first of them.
func (c *Consumer) resumeInOrder(n *mesh.Locked) {
	for _, s := range c.backlog.setbacks {
		if s.by != nil && s.by.ended != nil {
			c.pausedUntil = max(c.pausedUntil, s.until)
		}
	}
	if c.pausedUntil != 0 {
		c.client.broker.wakeAt(n, c.backlog, c.pausedUntil)
	}
}

// wakeAt has a backlog's rests and pauses looked at no later than a time.
func (b *Broker) wakeAt(n *mesh.Locked, bl *backlog, at time.Duration) {
	if due, pausing := b.pausing[bl]; pausing && due <= at {
		return
	}
	b.pausing[bl] = at
	time.AfterFunc(at-n.Store.Now(), func() {
		b.core.Do(func(n *mesh.Locked) { b.endPauses(n, n.Store.Now(), bl) })
	})
}

// endPauses deals out again what has rested long enough. Each tick calls it too, since timers stop during a suspend.
func (b *Broker) endPauses(n *mesh.Locked, now time.Duration, bl *backlog) {
	if due, pausing := b.pausing[bl]; !pausing || now < due {
		return
	}
	delete(b.pausing, bl)
	next := time.Duration(math.MaxInt64)
	for e, s := range bl.setbacks {
		switch {
		case s.until > now:
			next = min(next, s.until)
		case s.until != 0:
			s.until = 0
			b.requeue(bl, b.fieldsOf(n, e))
		}
	}
	for _, c := range bl.consumers {
		if c.pausedUntil > now {
			next = min(next, c.pausedUntil)
		} else {
			c.pausedUntil = 0
		}
	}
	if next != math.MaxInt64 {
		b.wakeAt(n, bl, max(next, now+time.Duration(len(bl.setbacks))*sweepPerSetback))
	}
	b.dispatch(n, bl)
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
