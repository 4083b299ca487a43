package broker

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
)

// undoable is what a batch has changed, for as long as the disk may yet refuse it. A program that is told of a failure
// sends again, so the first send must not turn up later; and a transaction's acknowledgements go with its sends.
type undoable struct {
	broker    *Broker
	published []message.ID
	sources   []sourceKey
	// It added the records of dedup-ids with numbers from dedupFrom up to, but not including, dedupTo.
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

// noteAccepted comes before the backlog lets go of the entry.
func (u *undoable) noteAccepted(c *Consumer, e *buffer.Entry) {
	a := acceptance{consumer: c, entry: e}
	if hold := c.backlog.hold(e); hold != nil {
		a.hold = *hold
		a.until = e.EndOf(*hold)
	} else {
		a.overdue = !c.backlog.plain()
	}
	e.Pins++
	u.accepted = append(u.accepted, a)
}

func (u *undoable) confirm(n *mesh.Locked) {
	u.onDisk = true
	for _, a := range u.accepted {
		u.broker.unbury(n, a.consumer.backlog, a.entry)
	}
	u.unpin(n)
}

func (u *undoable) unpin(n *mesh.Locked) {
	for _, a := range u.accepted {
		n.Unpin(a.entry)
		if !a.entry.Is(buffer.Gone) {
			u.broker.afterRelease(n, a.entry)
		}
	}
	u.accepted = nil
}

func (u *undoable) undo(n *mesh.Locked, cause error) {
	b := u.broker
	u.cause = cause
	n.Unpublish(u.published)
	b.dedup.forget(n.Store, u.dedupFrom, u.dedupTo)
	for _, source := range u.sources {
		b.imports.forget(n.Store, source)
	}
	for _, a := range slices.Backward(u.accepted) {
		if !a.entry.Is(buffer.Gone) && !a.overdue {
			a.reverse(n)
		}
	}
	u.unpin(n)
}

// reverse makes the message unacknowledged again: with its consumer or, if that has gone, waiting for another.
func (a acceptance) reverse(n *mesh.Locked) {
	c := a.consumer
	e := a.entry
	b, bl := c.client.broker, c.backlog
	if bl.queue != "" {
		bl = b.queue(bl.queue)
	} else if _, exists := b.subscriptions[bl]; !exists {
		return
	}
	if bl.plain() {
		e.Pins++
	} else {
		b.restore(n, bl, e, a.hold, a.until)
	}
	if c.ended != nil {
		b.dispatch(n, bl)
		return
	}
	bl.handOut(e)
	c.unacked = slices.Insert(c.unacked, 0, e)
}
