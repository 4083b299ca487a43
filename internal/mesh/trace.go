package mesh

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Events returns what the node has done lately.
func (c *Core) Events() *events.Log { return &c.events }

func (c *Core) note(kind events.Kind, e *buffer.Entry, node identity.ID, detail string) {
	if !e.Stream.Kind.IsControl() {
		c.events.Add(events.Event{Kind: kind, Stream: e.Stream.ID, Seqs: seqset.Range{First: e.Seq, Last: e.Seq}, Route: &e.Stream.Route, Node: node, Detail: detail})
	}
}

// noteReceipt records the part of a cumulative receipt that is news, if it is about messages held here.
func (c *Core) noteReceipt(r *receipt, news seqset.Set) {
	stream := c.store.Stream(r.subject.stream)
	if stream == nil {
		return
	}
	for _, seqs := range news.Ranges() {
		c.events.Add(events.Event{Kind: events.Receipt, Stream: stream.ID, Seqs: seqs, Route: &stream.Route, Node: r.signer()})
	}
}

// receivers names the nodes that are known to have got a message.
func (c *Core) receivers(id message.ID) (names []string) {
	var list []*receipt
	if e := c.store.Get(id); e != nil {
		list = c.receipts.about(e)
	} else {
		list = slices.DeleteFunc(slices.Clone(c.receipts.bySubject[subject{stream: id.Stream}]), func(r *receipt) bool {
			return !r.numbers.Contains(id.Seq)
		})
	}
	for _, r := range slices.CompactFunc(list, func(a, b *receipt) bool { return a.node == b.node }) {
		names = append(names, c.label(r.signer()))
	}
	slices.Sort(names)
	return names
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

// Trace explains a message. It reports ErrUnknownMessage if the node knows nothing of it.
func (c *Core) Trace(id message.ID) (Trace, error) {
	c.Lock()
	defer c.Unlock()
	t, now := Trace{Events: c.events.About(id)}, c.store.Now()
	t.Receipts = c.receivers(id)
	if e := c.store.Get(id); e != nil {
		t.Route, t.Held, t.Since, t.Remaining, t.Carriers = &e.Stream.Route, true, now-e.Arrived, max(0, e.Deadline-now), int(e.Copy.Handed)
		for _, hold := range e.Holds {
			t.Remaining = max(t.Remaining, e.EndOf(hold)-now)
		}
		targets := c.targetsOf(now, e)
		for _, target := range targets {
			t.Waiting = append(t.Waiting, c.label(target))
		}
		t.Reason = c.whyHeld(e, targets)
		return t, nil
	}
	if route, own := c.store.OwnRoute(id.Stream); own {
		t.Route = &route
	}
	var last events.Event
	for _, e := range t.Events {
		if e.Route != nil {
			t.Route = e.Route
		}
		if e.Kind == events.Removed || e.Kind == events.Refused {
			last = e
		}
	}
	if t.Reason = c.whyGone(id, last, len(t.Receipts) > 0); t.Reason == "" {
		return t, fmt.Errorf("%w: this node has no record of %s; it has not come this way, or was evicted some time ago, so ask its origin", ErrUnknownMessage, id)
	}
	return t, nil
}

// Label returns a node's name or, if that is not known, the start of its ID.
func (c *Core) Label(id identity.ID) string {
	c.Lock()
	defer c.Unlock()
	return c.label(id)
}

func (c *Core) label(id identity.ID) string {
	if name := c.NameOf(id); name != "" {
		return name
	}
	return id.Short()
}

func (c *Core) targetsOf(now time.Duration, e *buffer.Entry) (targets []identity.ID) {
	if e.Stream.Kind == message.KindQueue && e.Stream.Node != c.self {
		return []identity.ID{e.Stream.Node}
	}
	keys := c.viewOf(now, e).Targets
	for _, id := range slices.Concat(slices.Collect(maps.Keys(c.directory.nodes)), slices.Collect(maps.Keys(c.directory.silent))) {
		if id != c.self && slices.Contains(keys, id.Key()) {
			targets = append(targets, id)
		}
	}
	slices.SortFunc(targets, func(a, b identity.ID) int { return strings.Compare(c.label(a), c.label(b)) })
	return targets
}

func (c *Core) whyHeld(e *buffer.Entry, targets []identity.ID) string {
	switch {
	case e.Stream.Kind.IsControl():
		return "It is a receipt or an announcement, which every node keeps until it is replaced or expires."
	case e.Is(buffer.Partial):
		return "Only part of its body has come. Any node that holds it can supply the rest."
	case e.Is(buffer.InSession) && !e.Is(buffer.Delivered) && c.wants(&e.Stream.Route):
		return "It has reached this node, and waits for the rest of its session."
	case c.dutyTo(c.store.Now(), e) == toDeadLetters:
		return "It is in this node's dead-letter queue. `jims browse DLQ` says why, and `jims retry` sends it back."
	case e.Is(buffer.Unconfirmed):
		return "It has reached this node's gateway, and waits for the broker's receipt. `jims status` shows the gateway."
	case e.Owed():
		return "It has reached this node, and waits for a program here to take and acknowledge it."
	case len(targets) == 0 && c.released(0, e):
		return "Every known subscriber has it. It is kept for later ones until it expires or the room is needed."
	case len(targets) == 0 && (e.Is(buffer.Delivered) || len(c.receipts.about(e)) > 0):
		return "No lasting subscriber has it: those that it reached have gone, or have only just come. It waits for one."
	case len(targets) == 0:
		return "No subscriber to its topic has been heard of. It waits for one."
	}
	return c.whyUndelivered(e, targets)
}

func (c *Core) whyUndelivered(e *buffer.Entry, targets []identity.ID) string {
	if why := cmp.Or(c.whyRolledBack(e.ID()), c.whyNoRoom(e, targets)); why != "" {
		return why
	}
	for p := range c.peers {
		switch name := c.label(p.id); {
		case !slices.Contains(targets, p.id):
		case !p.usable:
			return name + " is heard but cannot be connected to. `jims doctor` says more."
		default:
			return name + " is in range: the message is on its way, or its receipt is."
		}
	}
	first := c.label(targets[0])
	if len(targets) > 1 {
		first = fmt.Sprintf("%s and %d more", first, len(targets)-1)
	}
	switch {
	case c.directory.silent[targets[0]] != nil:
		return "It waits for " + first + ", of which nothing has been heard for a month. If that node has gone for good, " +
			"add its ID, " + targets[0].String() + ", to trust.deny."
	case e.Copy.Handed > 0:
		return "It has been passed on, and no receipt has come back from " + first + "."
	case c.directory.nodes[targets[0]] == nil:
		return "Its node, " + first + ", has never been heard of; check the ID. It waits for that node or a carrier."
	case len(c.peers) == 0:
		return "No node is in range. It waits for " + first + " or a carrier."
	}
	return fmt.Sprintf("It waits for %s: the %s policy has chosen none of the nodes in range as a carrier, or they have no room.", first, c.policy.Name())
}

// whyNoRoom explains a message that a destination has refused, and returns nothing for any other.
func (c *Core) whyNoRoom(e *buffer.Entry, targets []identity.ID) string {
	const again = " had no room for it. It is offered again every so often; `jims doctor` there says what takes the room."
	if r := c.refusedForGood(e); r != nil {
		return fmt.Sprintf("%s has no room for it: with its session it takes %s or more, and can never fit a buffer of %s. "+
			"Raise buffer.max_size there, or cancel it and send smaller parts.",
			c.label(r.signer()), units.FormatSize(r.size), units.FormatSize(r.limit))
	}
	switch r := c.refusedForNow(e); {
	case r != nil:
		return c.label(r.signer()) + again
	case !e.FoundNoRoom():
		return ""
	case len(targets) > 1:
		return "A subscriber's node" + again
	}
	return c.label(targets[0]) + again
}

func (c *Core) whyGone(id message.ID, last events.Event, receipted bool) string {
	switch why, fate := buffer.Reason(last.Detail), c.store.Fate(id); {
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
	case why == buffer.TooLarge || c.barred(id):
		return "With its session it can never fit this node's buffer, so it was refused."
	case why == buffer.Incomplete:
		return "The rest of its session did not come in time, so it was dropped."
	case fate == buffer.FateCancelled:
		return "It was cancelled."
	case fate == buffer.FateExpired && c.rollbackOf(id) != nil:
		return c.whyRolledBack(id)
	case fate == buffer.FateDelivered || receipted:
		return "It was delivered, so this node holds no copy."
	case why == buffer.Evicted:
		return "It was evicted from the full buffer for something of more value. Other nodes may still hold it."
	case last.Kind == events.Refused:
		return "It was offered, and refused for lack of room."
	case fate == buffer.FateExpired:
		return "Its lifetime ended with no word of its delivery."
	}
	return ""
}
