package mesh

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// keeper is the mesh as its buffer sees it. Every message that leaves passes through it with its reason, and a reason
// that costs the user data becomes a problem on the health board.
type keeper struct{ n *Locked }

// Appraise implements buffer.Keeper.
func (k keeper) Appraise(now time.Duration, e *buffer.Entry) (scale float32, spare, evictable bool) {
	n := k.n
	duty := n.custody.DutyTo(now, e)
	switch {
	case duty == custody.ToDeadLetters:
		return 1, true, n.room.DeadLettersYield()
	case e.Deadline <= now:
		return 1, true, duty == custody.NoDuty
	}
	// A member that has been handed over has no receipt until the whole session has come. A carrier that is full of
	// the first members must still make way for the last.
	spare = n.custody.Released(e) || e.HandedOver() || n.custody.GivenUp(e)
	return n.policy.Scale(now, n.custody.View(now, e)), spare, duty == custody.NoDuty
}

// Removed implements buffer.Keeper.
func (k keeper) Removed(e *buffer.Entry, why buffer.Reason) {
	n := k.n
	n.offerable.remove(n.Store, e)
	if e.Stream.Kind.IsControl() {
		n.unlearn(e)
		return
	}
	switch why {
	case buffer.Evicted:
		n.counters.Evicted++
	case buffer.Expired:
		n.counters.Expired++
	}
	n.note(events.Removed, e, identity.ID{}, string(why))
	delete(n.transfers.partials, e.ID())
	n.sessions.Removed(e)
	if e.Stream.Len() == 0 {
		n.receipts.StreamEmptied(e.Stream)
	}
	if e.Is(buffer.Own) {
		if why == buffer.Expired || why == buffer.Evicted {
			n.outbox.Conclude(e)
		}
		n.outbox.Changed()
	}
	if e.Owed() && n.consumers != nil {
		n.consumers.Removed(n, e, why)
	}
}

// Lapsing implements buffer.Warden.
func (k keeper) Lapsing(e *buffer.Entry) {
	n := k.n
	n.offerable.remove(n.Store, e)
	if e.Is(buffer.Own) {
		n.outbox.Conclude(e)
		n.outbox.Changed()
	}
}

// Overdue implements buffer.Warden.
func (k keeper) Overdue(now time.Duration, e *buffer.Entry) { k.n.consumers.Overdue(k.n, now, e) }
