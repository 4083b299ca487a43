package mesh

import (
	"fmt"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// keeper is the core as its buffer sees it. Every message that leaves passes through it with its reason, and a reason
// that costs the user data becomes a problem on the health board.
type keeper struct{ *Core }

// Removed implements buffer.Keeper.
func (c keeper) Removed(e *buffer.Entry, why buffer.Reason) {
	c.unshare(e)
	if e.Stream.Kind.IsControl() {
		c.unlearn(e)
		return
	}
	switch why {
	case buffer.Evicted:
		c.counters.Evicted++
	case buffer.Expired:
		c.counters.Expired++
	}
	c.note(events.Removed, e, identity.ID{}, string(why))
	delete(c.partials, e.ID())
	c.sessions.drop(e)
	if e.Stream.Len() == 0 {
		c.receipts.streamEmptied(e.Stream)
	}
	if e.Is(buffer.Own) && (why == buffer.Expired || why == buffer.Evicted) {
		c.concludeOwn(e)
	}
	if e.Is(buffer.Own) {
		c.outboxChanged()
	}
	if e.Owed() && c.consumers != nil {
		c.consumers.Removed(e, why)
	}
}

// Lapsing implements buffer.Warden.
func (c keeper) Lapsing(e *buffer.Entry) {
	c.unshare(e)
	if e.Is(buffer.Own) {
		c.concludeOwn(e)
		c.outboxChanged()
	}
}

// Overdue implements buffer.Warden.
func (c keeper) Overdue(now time.Duration, e *buffer.Entry) { c.consumers.Overdue(now, e) }

// concludeOwn settles what became of a message published here, while its receipts can still be consulted.
func (c *Core) concludeOwn(e *buffer.Entry) {
	if e.Lapsed() {
		return
	}
	now := c.store.Now()
	if c.delivered(now, e) {
		c.store.SetFate(e.ID(), buffer.FateDelivered)
		if e.Stream.Kind == message.KindTopic {
			c.noteUnheard(now, e)
		}
		return
	}
	c.store.SetFate(e.ID(), buffer.FateExpired)
	// One that has been given up was reported when the news came.
	if !e.Is(buffer.Transient) && !c.givenUp(e) {
		c.reportUndelivered(e)
	}
}

func (c *Core) reportUndelivered(e *buffer.Entry) {
	latest := fmt.Sprintf("the latest, %s to %s, %s", e.ID(), c.destinationOf(&e.Stream.Route), c.howFar(e))
	c.options.Health.Tally(health.ExpiredUndelivered, 1, func(total uint64) string {
		return fmt.Sprintf("%s published here expired with no word of delivery; %s", units.Count(total, "persistent message"), latest)
	}, c.absence.advice(c.store.Now(), e.Lifetime()))
}

// howFar says how far an undelivered message got.
func (c *Core) howFar(e *buffer.Entry) string {
	switch {
	case c.refusedForGood(e) != nil:
		return "could never fit its destination's buffer"
	case c.rollbackOf(e.ID()) != nil:
		return "was in a session that timed out at a subscriber"
	case e.FoundNoRoom() || c.refusedForNow(e) != nil:
		return "found no room at its destination"
	case e.Is(buffer.Unconfirmed):
		return "was never confirmed by the gateway's broker"
	case len(c.viewOf(0, e).Targets) == 0:
		return "had no subscriber that this node had heard of"
	case !e.Is(buffer.Sent):
		return "never left this node"
	}
	return "was passed on and may have arrived, but no receipt came back from " + c.label(c.targetsOf(0, e)[0])
}

// destinationOf writes a route's destination as a program would.
func (c *Core) destinationOf(route *message.Route) string {
	switch {
	case route.Kind == message.KindTopic:
		return "/topic/" + route.Name
	case route.Node == c.self:
		return "/queue/" + route.Name
	}
	return "/queue/" + route.Name + "@" + c.label(route.Node)
}
