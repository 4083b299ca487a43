package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

func eventOf(kind events.Kind, id message.ID, node identity.ID) events.Event {
	return events.Event{Kind: kind, Stream: id.Stream, Seqs: seqset.Range{First: id.Seq, Last: id.Seq}, Node: node}
}

// note records what has happened to a topic or queue message, for its trace.
func (n *Locked) note(kind events.Kind, e *buffer.Entry, node identity.ID, detail string) {
	if e.Stream.Kind.IsControl() {
		return
	}
	event := eventOf(kind, e.ID(), node)
	event.Route = &e.Stream.Route
	event.Detail = detail
	n.core.events.Add(event)
}

// Trace is what this node knows of one message.
type Trace struct {
	Route *message.Route // nil if that is not known
	Held  bool
	// Since is how long it has been held, and Carriers how many nodes this one has given it to.
	Since, Remaining time.Duration
	Carriers         int
	// Receipts names the nodes known to have got it, and Waiting those that want it and are not.
	Receipts, Waiting []string
	// Reason says why it is waiting, or why it has gone.
	Reason string
	Events []events.Event
}

// Trace explains a message. It reports outbox.ErrUnknownMessage if the node knows nothing of it.
func (c *Core) Trace(id message.ID) (t Trace, err error) {
	c.Do(func(n *Locked) {
		t.Events = c.events.About(id)
		t.Receipts = n.labels(n.receipts.Receivers(id))
		slices.Sort(t.Receipts)
		if e := n.Store.Get(id); e != nil {
			n.traceHeld(&t, e)
		} else {
			n.traceGone(&t, id)
		}
	})
	if t.Reason == "" {
		return t, fmt.Errorf("%w: this node has no record of %s; "+
			"it has not come this way, or was evicted some time ago, so ask its origin", outbox.ErrUnknownMessage, id)
	}
	return t, nil
}

func (n *Locked) labels(ids []identity.ID) (labels []string) {
	for _, id := range ids {
		labels = append(labels, n.directory.Label(id))
	}
	return labels
}

func (n *Locked) traceHeld(t *Trace, e *buffer.Entry) {
	now := n.Store.Now()
	t.Route = &e.Stream.Route
	t.Held = true
	t.Since = now - e.Arrived
	t.Carriers = int(e.Copy.Handed)
	t.Remaining = max(0, e.Deadline-now)
	for _, hold := range e.Holds {
		t.Remaining = max(t.Remaining, e.EndOf(hold)-now)
	}
	targets := n.custody.TargetIDs(e)
	t.Waiting = n.labels(targets)
	t.Reason = n.whyHeld(e, targets)
}

func (n *Locked) traceGone(t *Trace, id message.ID) {
	if route, own := n.Store.OwnRoute(id.Stream); own {
		t.Route = &route
	}
	var ending events.Event
	for _, event := range t.Events {
		if event.Route != nil {
			t.Route = event.Route
		}
		if event.Kind == events.Removed || event.Kind == events.Refused {
			ending = event
		}
	}
	t.Reason = n.whyGone(id, ending, len(t.Receipts) > 0)
}

func (n *Locked) whyHeld(e *buffer.Entry, targets []identity.ID) string {
	switch {
	case e.Stream.Kind.IsControl():
		return "It is a receipt or an announcement, which every node keeps until it is replaced or expires."
	case e.Is(buffer.Partial):
		return "Only part of its body has come. Any node that holds it can supply the rest."
	case e.Is(buffer.InSession) && !e.Is(buffer.Delivered) && n.directory.WantedHere(&e.Stream.Route):
		return "It has reached this node, and waits for the rest of its session."
	case n.custody.DutyTo(n.Store.Now(), e) == custody.ToDeadLetters:
		return "It is in this node's dead-letter queue. `jims browse DLQ` says why, and `jims retry` sends it back."
	case e.Is(buffer.Unconfirmed):
		return "It has reached this node's gateway, and waits for the broker's receipt. " +
			"`jims status` shows the gateway."
	case e.Owed():
		return "It has reached this node, and waits for a program here to take and acknowledge it."
	case len(targets) > 0:
		return cmp.Or(n.whyRolledBack(e.ID()), n.whyNoRoom(e, targets), n.whyInRange(targets), n.whyWaiting(e, targets))
	case n.custody.Released(e):
		return "Every known subscriber has it. It is kept for later ones until it expires or the room is needed."
	case e.Is(buffer.Delivered) || n.receipts.Reached(e):
		return "No lasting subscriber has it: those that it reached have gone, or have only just come. " +
			"It waits for one."
	}
	return "No subscriber to its topic has been heard of. It waits for one."
}

// whyRolledBack explains a message whose session a destination has rolled back, and returns nothing for any other.
func (n *Locked) whyRolledBack(id message.ID) string {
	r := n.refusals.RollbackOf(id)
	if r == nil {
		return ""
	}
	return fmt.Sprintf("Its session timed out incomplete at %s, which takes none of it again. Send it again, %s.",
		n.directory.Label(r.Signer()), sessions.HowToResend)
}

// whyNoRoom explains a message that a destination has refused, and returns nothing for any other.
func (n *Locked) whyNoRoom(e *buffer.Entry, targets []identity.ID) string {
	if r := n.custody.RefusedForGood(e); r != nil {
		return fmt.Sprintf("%s has no room for it: with its session it takes %s or more, "+
			"and can never fit a buffer of %s. "+
			"Raise buffer.max_size there, or cancel it and send smaller parts.",
			n.directory.Label(r.Signer()), units.FormatSize(r.Size), units.FormatSize(r.Limit))
	}
	var who string
	switch r := n.custody.RefusedForNow(e); {
	case r != nil:
		who = n.directory.Label(r.Signer())
	case !e.FoundNoRoom():
		return ""
	case len(targets) > 1:
		who = "A subscriber's node"
	default:
		who = n.directory.Label(targets[0])
	}
	return who + " had no room for it. " +
		"It is offered again every so often; `jims doctor` there says what takes the room."
}

// whyInRange explains a message of which a target is a peer, and returns nothing for any other.
func (n *Locked) whyInRange(targets []identity.ID) string {
	for p := range n.peers.all {
		switch {
		case !slices.Contains(targets, p.id):
		case !p.usable:
			return n.directory.Label(p.id) + " is heard but cannot be connected to. `jims doctor` says more."
		default:
			return n.directory.Label(p.id) + " is in range: the message is on its way, or its receipt is."
		}
	}
	return ""
}

// whyWaiting explains a message whose targets are out of range.
func (n *Locked) whyWaiting(e *buffer.Entry, targets []identity.ID) string {
	first := targets[0]
	whom := n.directory.Label(first)
	if len(targets) > 1 {
		whom = fmt.Sprintf("%s and %d more", whom, len(targets)-1)
	}
	switch {
	case n.directory.IsSilent(first):
		return "It waits for " + whom + ", of which nothing has been heard for a month. " +
			"If that node has gone for good, add its ID, " + first.String() + ", to trust.deny."
	case e.Copy.Handed > 0:
		return "It has been passed on, and no receipt has come back from " + whom + "."
	case n.directory.Get(first) == nil:
		return "Its node, " + whom + ", has never been heard of; check the ID. It waits for that node or a carrier."
	case len(n.peers.all) == 0:
		return "No node is in range. It waits for " + whom + " or a carrier."
	}
	return fmt.Sprintf("It waits for %s: the %s policy has chosen none of the nodes in range as a carrier, "+
		"or they have no room.", whom, n.policy.Name())
}

// whyGone explains a message that is not held, from its fate and the event that ended it, if those are known.
func (n *Locked) whyGone(id message.ID, ending events.Event, receipted bool) string {
	why := buffer.Reason(ending.Detail)
	fate := n.Store.Fate(id)
	switch {
	case why == buffer.Consumed:
		return "A program here took and acknowledged it."
	case why == buffer.Damaged:
		return "It was damaged on this node's disk, and set aside."
	case why == buffer.BadlySigned:
		return "Its origin had signed it wrongly, so it was dropped."
	case why == buffer.Unopenable:
		return "Its origin had sealed it wrongly, so it was dropped."
	case why == buffer.Undone:
		return "The disk refused it, and its sender was told so."
	case why == buffer.Displaced:
		return "Its session was incomplete, and made way for other messages. It will be fetched again."
	case why == buffer.TooLarge || n.refusals.Barred(id):
		return "With its session it can never fit this node's buffer, so it was refused."
	case why == buffer.Incomplete:
		return "The rest of its session did not come in time, so it was dropped."
	case fate == buffer.FateCancelled:
		return "It was cancelled."
	case fate == buffer.FateExpired && n.refusals.RollbackOf(id) != nil:
		return n.whyRolledBack(id)
	case fate == buffer.FateDelivered || receipted:
		return "It was delivered, so this node holds no copy."
	case why == buffer.Evicted:
		return "It was evicted from the full buffer for something of more value. Other nodes may still hold it."
	case ending.Kind == events.Refused:
		return "It was offered, and refused for lack of room."
	case why == buffer.Expired, fate == buffer.FateExpired:
		return "Its lifetime ended with no word of its delivery."
	}
	return ""
}
