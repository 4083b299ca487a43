package room

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/message"
)

// party is something on whose account the node keeps messages. One message may be on the account of several.
type party struct {
	kind partyKind
	// destination is a route without its origin and epoch.
	destination message.Route
	// number is a durable subscription's number, or a priority.
	number uint32
}

type partyKind uint8

const (
	nobody partyKind = iota
	aDestination
	aDurable
	// plainSubscribers are counted together, since one that hangs is soon cut off.
	plainSubscribers
	// aPriority is every kept message of one priority, so that many destinations together still leave room for another.
	aPriority
)

func destinationParty(route *message.Route) party {
	return party{kind: aDestination, destination: message.Route{Kind: route.Kind, Name: route.Name, Node: route.Node}}
}

func priorityParty(priority uint8) party { return party{kind: aPriority, number: uint32(priority)} }

// census is how many bytes the node has promised to keep, and for whom. Whether a message must be kept depends on
// receipts and announcements, so it is counted afresh when needed. In between, admissions are added and nothing is
// taken away, which errs on the full side.
type census struct {
	kept    int64
	byParty map[party]int64 // nil if there is no count to go by
	taken   time.Duration
	// added is the bytes admitted since the count.
	added int64
	// exact is set until anything may have changed.
	exact bool
}

const (
	// A count stays good for censusLife, and for longer in a buffer that takes long to count.
	censusLife           = time.Second
	censusLifePerMessage = 100 * time.Microsecond
	// Before a refusal, a small buffer is always counted again. A large one waits recountPerMessage for each message,
	// unless 1/recountShare of it has been admitted meanwhile.
	smallBuffer       = 2048
	recountPerMessage = 2 * time.Microsecond
	recountShare      = 64
)

func (c *census) discard() {
	c.byParty = nil
	c.exact = false
}

func (c *census) add(bytes int64, parties []party) {
	if c.byParty == nil {
		return
	}
	c.kept += bytes
	c.added += bytes
	for _, p := range parties {
		c.byParty[p] += bytes
	}
}

func (c *census) outdated(now time.Duration, usage buffer.Usage) bool {
	return c.byParty == nil || now-c.taken > censusLife+time.Duration(usage.Messages)*censusLifePerMessage
}

// worthRetaking reports whether a new count might save a refusal, at a cost that is in proportion.
func (c *census) worthRetaking(now time.Duration, usage buffer.Usage) bool {
	if c.exact && c.added == 0 {
		return false
	}
	rested := now-c.taken >= time.Duration(usage.Messages)*recountPerMessage
	return usage.Messages < smallBuffer || rested || c.added >= usage.Limit/recountShare
}

func (a *Allocator) takeCensus(now time.Duration) {
	c := &a.census
	*c = census{byParty: map[party]int64{}, taken: now, exact: true}
	var byPriority [message.MaxPriority + 1]int64
	for stream := range a.options.Store.Streams() {
		if stream.Kind.IsControl() {
			continue
		}
		var forDestination int64
		for e := range stream.Entries() {
			duty := a.options.Custody.DutyTo(now, e)
			if !duty.Promised() {
				continue
			}
			c.kept += e.Size()
			byPriority[e.Priority] += e.Size()
			if stream.Kind == message.KindQueue || duty == custody.ToSender {
				forDestination += e.Size()
			} else {
				c.countSubscribers(e)
			}
		}
		if forDestination > 0 {
			c.byParty[destinationParty(&stream.Route)] += forDestination
		}
	}
	for priority, bytes := range byPriority {
		c.byParty[priorityParty(uint8(priority))] = bytes
	}
}

func (c *census) countSubscribers(e *buffer.Entry) {
	for _, hold := range e.Holds {
		if custody.IsLive(hold) {
			c.byParty[party{kind: aDurable, number: hold.Holder}] += e.Size()
		}
	}
	if e.Pins > 0 {
		c.byParty[party{kind: plainSubscribers}] += e.Size()
	}
}

// Changed is told that what the node must keep may have changed, so that a refusal is worth a new count.
func (a *Allocator) Changed() { a.census.exact = false }

// Recount is told that the node has taken on duties of which the census knows nothing.
func (a *Allocator) Recount() { a.census.discard() }

// Unpin ends a plain subscription's claim on a message. That needs no commit, so the census is told here.
func (a *Allocator) Unpin(e *buffer.Entry) {
	e.Pins--
	a.Changed()
}

// largest returns the destination or subscription that takes the most room.
func (c *census) largest() (worst party) {
	var most int64
	for p, bytes := range c.byParty {
		if p.kind == aPriority {
			continue
		}
		winsTie := bytes == most && p.kind < worst.kind
		if bytes > most || winsTie {
			worst, most = p, bytes
		}
	}
	return worst
}
