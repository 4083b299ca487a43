package broker

import (
	"fmt"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
)

// A program that has reconnected repeats the acknowledgements and the commit that were not confirmed. They name
// messages which it was given on its old connection, and which may since have gone to another consumer.

// owedEntry returns the message if the consumer's queue or durable subscription is still owed it.
func (c *Consumer) owedEntry(n *mesh.Locked, id message.ID) *buffer.Entry {
	b, bl := c.client.broker, c.backlog
	e := n.Store.Get(id)
	if e == nil || bl.plain() || bl.hold(e) == nil || b.backlogOf(e, bl.holdID(e)) != bl {
		return nil
	}
	return e
}

// isShown reports whether some consumer has been given an entry and has yet to answer.
func (bl *backlog) isShown(e *buffer.Entry) bool {
	_, out := bl.out[e]
	return out && !slices.ContainsFunc(bl.consumers, func(c *Consumer) bool { return slices.Contains(c.ready, e) })
}

// acceptWaiting acknowledges a message that the consumer does not hold. It is taken even from a competitor, whose
// own verdict then does nothing, since a confirmed acknowledgement must be final.
func (c *Consumer) acceptWaiting(n *mesh.Locked, id message.ID) {
	b, bl := c.client.broker, c.backlog
	e := c.owedEntry(n, id)
	if e == nil {
		return
	}
	for _, other := range bl.consumers {
		isIt := func(held *buffer.Entry) bool { return held == e }
		other.ready = slices.DeleteFunc(other.ready, isIt)
		other.unacked = slices.DeleteFunc(other.unacked, isIt)
		delete(other.firstShown, e)
		delete(other.excused, e)
		other.window.leave(e)
	}
	c.accept(n, e)
	b.dispatch(n, bl)
}

// checkAcks refuses a transaction that acknowledges a message which is no longer its consumer's to acknowledge,
// unless this very transaction has been committed before.
func (b *Broker) checkAcks(n *mesh.Locked, batch Batch) error {
	if !batch.Transaction {
		return nil
	}
	var lost []message.ID
	gone := 0
	for _, ack := range batch.Acks {
		c := ack.Consumer
		if ack.Verdict != Accept || c.backlog.plain() {
			gone++
			continue
		}
		switch e := c.owedEntry(n, ack.ID); {
		case c.find(ack.ID) >= 0:
		case e == nil:
			lost = append(lost, ack.ID)
			gone++
		case c.backlog.isShown(e):
			lost = append(lost, ack.ID)
		}
	}
	isNew := func(s *Send) bool { return !b.dedup.knows(s) }
	repeated := gone == len(batch.Acks) && !slices.ContainsFunc(batch.Sends, isNew)
	if len(lost) == 0 || repeated {
		return nil
	}
	return fmt.Errorf("%w: message %s has expired or gone to another consumer since it was received",
		ErrRolledBack, lost[0])
}
