// Package outbox follows the messages that were published on this node to their end, and tells the user of each end
// that is not a delivery.
package outbox

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// State is how far a message published here has got.
type State string

// The states.
const (
	Queued    State = "queued"
	Handed    State = "handed" // to a carrier, or to some of a topic's subscribers
	Delivered State = "delivered"
	Expired   State = "expired"
	Cancelled State = "cancelled"
)

// Pending reports whether a message is still on its way.
func (s State) Pending() bool { return s == Queued || s == Handed }

// Why the outbox cannot do as asked.
var (
	ErrUnknownMessage = errors.New("unknown message")
	ErrTooLate        = errors.New("too late to cancel")
)

// Sent is a message published here. Of one that has left the buffer only the ID, route and state are known.
type Sent struct {
	ID             message.ID
	Route          message.Route
	NodeName       string // of a queue's node
	State          State
	Size           int64
	Priority       uint8
	Age, Remaining time.Duration
	// Carriers counts the nodes that it was handed to, and Waiting those known to want it that have sent no receipt.
	Carriers, Waiting int
}

// Options are the parts of the node that the outbox uses.
type Options struct {
	Self      identity.ID
	Store     *buffer.Store
	Directory *directory.Directory
	Receipts  *receipts.Book
	Refusals  *refusals.Book
	Custody   *custody.Assessor
	Health    *health.Board
	// AdviseOnTTL compares a TTL with how long the node goes between contacts.
	AdviseOnTTL func(now, ttl time.Duration) string
}

// Outbox follows one node's own messages. The messages themselves are in the buffer.
type Outbox struct {
	options Options
	changed chan struct{} // nil unless someone waits
	unheard unheard
}

// Open returns an outbox with what the store remembers.
func Open(options Options) *Outbox {
	o := &Outbox{options: options}
	o.loadUnheard()
	return o
}

// NextChange returns a channel that is closed when some message's state may have changed.
func (o *Outbox) NextChange() <-chan struct{} {
	if o.changed == nil {
		o.changed = make(chan struct{})
	}
	return o.changed
}

// Changed is told that some message's state may have changed.
func (o *Outbox) Changed() {
	if o.changed != nil {
		close(o.changed)
		o.changed = nil
	}
}

// Get returns one message published here.
func (o *Outbox) Get(id message.ID) (Sent, error) {
	store := o.options.Store
	if e := store.Get(id); e != nil && e.Is(buffer.Own) && !e.Stream.Kind.IsControl() {
		return o.describe(store.Now(), e), nil
	}
	if route, own := store.OwnRoute(id.Stream); own && store.Fate(id) != buffer.NoFate {
		return o.describeGone(id, route, store.Fate(id)), nil
	}
	return Sent{}, fmt.Errorf("%w: %s was not published on this node; `jims outbox` lists those that were",
		ErrUnknownMessage, id)
}

func stateAfter(fate buffer.Fate) State {
	switch fate {
	case buffer.FateDelivered:
		return Delivered
	case buffer.FateCancelled:
		return Cancelled
	}
	return Expired
}

func (o *Outbox) stateOf(now time.Duration, e *buffer.Entry) State {
	assessor := o.options.Custody
	switch {
	case e.Lapsed():
		return stateAfter(o.options.Store.Fate(e.ID()))
	case assessor.Delivered(e):
		return Delivered
	case assessor.BeingRead(e):
		// This is enough for whoever waits for delivery. The message is still kept, and is pending again if the
		// subscriber goes without it.
		return Delivered
	case e.Deadline <= now, assessor.GivenUp(e):
		return Expired
	case e.Copy.Handed > 0:
		return Handed
	}
	return Queued
}

func (o *Outbox) describe(now time.Duration, e *buffer.Entry) Sent {
	sent := Sent{
		ID:        e.ID(),
		Route:     e.Stream.Route,
		NodeName:  o.options.Directory.NameOf(e.Stream.Node),
		State:     o.stateOf(now, e),
		Size:      int64(e.BodySize),
		Priority:  e.Priority,
		Age:       now - e.Arrived,
		Remaining: max(0, e.Deadline-now),
		Carriers:  int(e.Copy.Handed),
	}
	if sent.State != Delivered {
		sent.Waiting = len(o.options.Custody.Targets(e))
	}
	return sent
}

func (o *Outbox) describeGone(id message.ID, route message.Route, fate buffer.Fate) Sent {
	return Sent{ID: id, Route: route, NodeName: o.options.Directory.NameOf(route.Node), State: stateAfter(fate)}
}

// Cancel withdraws a message that has not begun to leave or can never fit, and with it the rest of its session.
// It returns how many messages that is.
func (o *Outbox) Cancel(id message.ID) (int, error) {
	members, err := o.cancellable(id)
	for _, e := range members {
		o.options.Store.Remove(e, buffer.Cancelled)
	}
	return len(members), err
}

func (o *Outbox) cancellable(id message.ID) ([]*buffer.Entry, error) {
	sent, err := o.Get(id)
	if err != nil || sent.State == Cancelled {
		return nil, err
	}
	members, err := o.withSession(id)
	if err != nil {
		return nil, err
	}
	goneOrOwed := func(e *buffer.Entry) bool { return e == nil || e.Owed() }
	neverFits := func(e *buffer.Entry) bool { return o.options.Custody.RefusedForGood(e) != nil }
	if held := slices.DeleteFunc(slices.Clone(members), goneOrOwed); slices.ContainsFunc(held, neverFits) {
		return held, nil
	}
	hasLeft := func(e *buffer.Entry) bool { return e == nil || e.Is(buffer.Sent|buffer.Delivered) }
	if slices.ContainsFunc(members, hasLeft) {
		return nil, fmt.Errorf("%w: %s, or part of its session, has already been passed on or has expired; "+
			"its state is %q", ErrTooLate, id, sent.State)
	}
	return members, nil
}

// withSession returns a message's entry, or those of its whole session. Each that is no longer held is nil.
func (o *Outbox) withSession(id message.ID) (members []*buffer.Entry, err error) {
	store := o.options.Store
	e := store.Get(id)
	if e == nil || !e.Is(buffer.InSession) {
		return []*buffer.Entry{e}, nil
	}
	m, err := store.Read(e)
	if err != nil {
		return nil, err
	}
	for _, part := range m.Session.Parts {
		stream := store.Stream(m.PartRoute(part).Stream())
		for i := range part.Count {
			members = append(members, stream.Get(part.First+i))
		}
	}
	return members, nil
}
