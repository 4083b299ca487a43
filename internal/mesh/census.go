package mesh

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// party is something on whose account the node keeps messages. One message may be on the account of several.
type party struct {
	kind partyKind
	// destination is a route without its origin and epoch.
	destination message.Route
	// number is a durable subscription's holder, or a priority.
	number uint32
}

type partyKind uint8

const (
	aDestination partyKind = iota + 1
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
	// unless a recountShare of it has been admitted meanwhile.
	smallBuffer       = 2048
	recountPerMessage = 2 * time.Microsecond
	recountShare      = 64
)

func (s *census) discard() { s.byParty, s.exact = nil, false }

func (s *census) add(bytes int64, parties []party) {
	if s.byParty == nil {
		return
	}
	s.kept += bytes
	s.added += bytes
	for _, p := range parties {
		s.byParty[p] += bytes
	}
}

func (s *census) outdated(now time.Duration, usage buffer.Usage) bool {
	return s.byParty == nil || now-s.taken > censusLife+time.Duration(usage.Messages)*censusLifePerMessage
}

// worthRetaking reports whether a new count might save a refusal, at a cost that is in proportion.
func (s *census) worthRetaking(now time.Duration, usage buffer.Usage) bool {
	if s.exact && s.added == 0 {
		return false
	}
	rested := now-s.taken >= time.Duration(usage.Messages)*recountPerMessage
	return usage.Messages < smallBuffer || rested || s.added >= usage.Limit/recountShare
}

func (c *Core) takeCensus(now time.Duration) {
	s := &c.census
	*s = census{byParty: map[party]int64{}, taken: now, exact: true}
	var byPriority [message.MaxPriority + 1]int64
	for stream := range c.store.Streams() {
		if stream.Kind.IsControl() {
			continue
		}
		var forDestination int64
		for e := range stream.Entries() {
			duty := c.dutyTo(now, e)
			if !duty.promised() {
				continue
			}
			s.kept += e.Size()
			byPriority[e.Priority] += e.Size()
			if stream.Kind == message.KindQueue || duty == toSender {
				forDestination += e.Size()
			} else {
				s.countSubscribers(e)
			}
		}
		if forDestination > 0 {
			s.byParty[destinationParty(&stream.Route)] += forDestination
		}
	}
	for priority, bytes := range byPriority {
		s.byParty[priorityParty(uint8(priority))] = bytes
	}
}

func (s *census) countSubscribers(e *buffer.Entry) {
	for _, hold := range e.Holds {
		if isLive(hold) {
			s.byParty[party{kind: aDurable, number: hold.Holder}] += e.Size()
		}
	}
	if e.Pins > 0 {
		s.byParty[party{kind: plainSubscribers}] += e.Size()
	}
}

// Unpin ends a plain subscription's claim on a message. That needs no commit, so the census is told here.
// The caller holds the lock.
func (c *Core) Unpin(e *buffer.Entry) {
	e.Pins--
	c.census.exact = false
}

// largest returns the destination or subscription that takes the most room.
func (s *census) largest() (worst party) {
	var most int64
	for p, bytes := range s.byParty {
		if p.kind != aPriority && (bytes > most || bytes == most && p.kind < worst.kind) {
			worst, most = p, bytes
		}
	}
	return worst
}
