package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// Three questions are asked of a held message, and this file answers each of them by itself:
//
//	duty       Must the node keep it, and for whom?
//	served     Have all who are known to want it got it, so that no carrier need be given a copy?
//	delivered  May its sender be told that it has arrived?
//
// They differ. A reading that a technician has watched on the sensor has been delivered, and must still be carried.
// Once the technician has gone, it must be kept too.

// duty is why a message may not be evicted.
type duty uint8

const (
	// noDuty lets a message go when its room is needed.
	noDuty duty = iota
	// toPrograms: a queue or a subscription here is owed it.
	toPrograms
	// toSender: it was published here, and its sender was promised that it would be kept until it arrives.
	toSender
	// toDownload: its chunks are arriving now.
	toDownload
	// toSession: it waits for the rest of its session. It has had no receipt, so it can make way and come again.
	toSession
	// toDeadLetters: it waits for a person, and makes way for live messages.
	toDeadLetters
)

// promised reports whether nothing but delivery or expiry can end the duty.
func (d duty) promised() bool { return d == toPrograms || d == toSender || d == toDownload }

func isLive(hold buffer.Hold) bool { return hold.Cause == buffer.NotDead }

func (c *Core) dutyTo(now time.Duration, e *buffer.Entry) duty {
	alive := now < e.Deadline
	switch {
	case slices.ContainsFunc(e.Holds, isLive), alive && e.Pins > 0:
		return toPrograms
	case alive && c.keptForSender(now, e):
		return toSender
	case len(e.Holds) > 0:
		return toDeadLetters
	case !alive:
		return noDuty
	case e.Is(buffer.Partial) && c.claims[e.ID()] != nil:
		return toDownload
	case e.Is(buffer.InSession) && !e.Is(buffer.Own|buffer.Delivered|buffer.Partial) && c.wants(&e.Stream.Route):
		return toSession
	}
	return noDuty
}

// keptForSender reports whether a persistent message published here still has somewhere to go.
func (c *Core) keptForSender(now time.Duration, e *buffer.Entry) bool {
	promised := e.Is(buffer.Own) && !e.Is(buffer.Transient) && e.Stream.Node != c.self
	return promised && !c.released(now, e) && !c.givenUp(e)
}

// released reports whether every subscriber has a topic message. Only those that are still there count: one that has
// gone was perhaps never the one that the message was meant for.
func (c *Core) released(now time.Duration, e *buffer.Entry) bool {
	view := c.viewOf(now, e)
	if view.Spare || len(view.Targets) > 0 {
		return view.Spare
	}
	return e.Is(buffer.Delivered) && !e.Unserved() && c.view.wantedHere
}

// served is routing.Message.Spare for the entry in the viewer, once its Targets are known. A subscriber on the origin
// does not count, since the others may not have been heard of yet.
func (v *viewer) served(e *buffer.Entry) bool {
	if e.Stream.Kind != message.KindTopic || len(v.message.Targets) > 0 {
		return false
	}
	return len(v.targets) > 0 || v.wantedHere && e.Is(buffer.Delivered) && !e.Is(buffer.Own)
}

// delivered reports whether a message published here has reached someone, and everyone now known to want it.
func (c *Core) delivered(now time.Duration, e *buffer.Entry) bool {
	switch {
	case e.Is(buffer.Unconfirmed):
		return false
	case e.Stream.Kind == message.KindQueue:
		return e.Stream.Node == c.self // another node's receipt removes it
	case len(c.viewOf(now, e).Targets) > 0:
		return false
	}
	deliveredHere := e.Is(buffer.Delivered) && (!e.Unread() || len(e.Holds) > 0)
	return deliveredHere || len(c.receipts.about(e)) > 0
}

// protectedDeadLetters is the part of the buffer in which dead letters outrank carried copies.
const protectedDeadLetters = 8

// Appraise implements buffer.Keeper.
func (c keeper) Appraise(now time.Duration, e *buffer.Entry) (scale float32, spare, evictable bool) {
	duty := c.dutyTo(now, e)
	switch {
	case duty == toDeadLetters:
		return 1, true, c.consumers.DeadLetterBytes() > c.options.Limit/protectedDeadLetters
	case e.Deadline <= now:
		return 1, true, duty == noDuty
	}
	// No member has a receipt until all have come, so a carrier that is full of the first must make way for the last.
	spare = c.released(now, e) || e.HandedOver() || c.givenUp(e)
	return c.policy.Scale(now, c.viewOf(now, e)), spare, duty == noDuty
}
