package broker

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// undoable is what a batch has changed, for as long as the disk may yet refuse it. A program that is told of a failure
// sends again, so the first send must not turn up later; and a transaction's acknowledgements go with its sends.
type undoable struct {
	broker    *Broker
	published []message.ID
	sources   []sourceKey
	// dedupFrom and dedupTo are the numbers of the first record of dedup-ids that it added, and of the one after its last.
	dedupFrom, dedupTo uint64
	accepted           []acceptance

	onDisk bool
	cause  error // why it was undone
}

// acceptance is a transaction's acknowledgement of one message. A pin keeps the message until the outcome is known.
type acceptance struct {
	consumer *Consumer
	entry    *buffer.Entry
	hold     buffer.Hold
	until    time.Duration
	// overdue is set if the message expired while the consumer had it, and so is now the dead-letter queue's.
	overdue bool
}

// noteAccepted comes before the holder lets go of the entry.
func (u *undoable) noteAccepted(c *Consumer, e *buffer.Entry) {
	a := acceptance{consumer: c, entry: e}
	if hold := c.holder.hold(e); hold != nil {
		a.hold, a.until = *hold, e.EndOf(*hold)
	} else {
		a.overdue = !c.holder.plain()
	}
	e.Pins++
	u.accepted = append(u.accepted, a)
}

func (u *undoable) confirm() {
	u.onDisk = true
	for _, a := range u.accepted {
		u.broker.unbury(a.consumer.holder, a.entry)
	}
	u.unpin()
}

func (u *undoable) unpin() {
	for _, a := range u.accepted {
		u.broker.core.Unpin(a.entry)
		if !a.entry.Is(buffer.Gone) {
			u.broker.afterRelease(a.entry)
		}
	}
	u.accepted = nil
}

func (u *undoable) undo(cause error) {
	b := u.broker
	u.cause = cause
	b.core.Unpublish(u.published)
	b.dedup.forget(b.store, u.dedupFrom, u.dedupTo)
	for _, source := range u.sources {
		b.imports.forget(b.store, source)
	}
	for _, a := range slices.Backward(u.accepted) {
		if !a.entry.Is(buffer.Gone) && !a.overdue {
			a.reverse()
		}
	}
	u.unpin()
}

// reverse makes the message unacknowledged again: with its consumer or, if that has gone, waiting for another.
func (a acceptance) reverse() {
	c, e := a.consumer, a.entry
	b, h := c.client.broker, c.holder
	if h.queue != "" {
		h = b.queue(h.queue)
	} else if _, exists := b.subscriptions[h]; !exists {
		return
	}
	if h.plain() {
		e.Pins++
	} else {
		b.restore(h, e, a.hold, a.until)
	}
	if c.ended != nil {
		b.dispatch(h)
		return
	}
	h.lend(e)
	c.unacked = slices.Insert(c.unacked, 0, e)
}
