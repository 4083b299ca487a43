// Package room decides whether the node can promise to keep more, and makes the room if so. No queue, topic,
// subscription or session may take it all. Relay copies need no promise, and the buffer admits those by itself.
package room

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// The shares that keep one party from blocking the others. A party is a destination, a subscription or a priority.
const (
	// A party may add to what is kept for it only while that is at most partyShare times the room that would be left.
	// So one that is stuck stops at 15/16 of the buffer, and a priority at 63/64.
	partyShare    = 15
	priorityShare = 63
	// However many are stuck, the last 1/commonRoom of the buffer is only for those that have under 1/smallBacklog.
	commonRoom   = 32
	smallBacklog = 256
)

const (
	// At least 1/giveWayShare of the buffer is freed at a time, since each search for room scans it.
	giveWayShare = 256
	// Dead letters outrank relay copies while they take no more than 1/protectedDeadLetters of the buffer.
	protectedDeadLetters = 8
)

// Broker is what the allocator asks of the programs' side of the node.
type Broker interface {
	// Subscribers returns the durable subscriptions that would be owed a topic message, and whether any other would.
	Subscribers(m *message.Message) (durables []uint32, plain bool)
	// ReleaseRead is told that something is about to be refused. It reports whether it has since let go of messages
	// that subscribers here have read.
	ReleaseRead() bool
	// DescribeDurable names a durable subscription for the user, and says how to free the room that it takes.
	DescribeDurable(number uint32) (name, remedy string)
	// DeadLetterBytes is the size of what is in the dead-letter queue.
	DeadLetterBytes() int64
}

// Options are the parts of the node that the allocator uses.
type Options struct {
	Self      identity.ID
	Store     *buffer.Store
	Directory *directory.Directory
	Custody   *custody.Assessor
	Sessions  *sessions.Assembler
	Refusals  *refusals.Book
	Broker    Broker
	Health    *health.Board
}

// Allocator shares out one buffer.
type Allocator struct {
	options    Options
	limit      int64
	census     census
	turnedAway map[message.StreamID][]*turnedAway
	short      bool // something has been refused since TakeShortage
}

// New returns an allocator.
func New(options Options) *Allocator {
	return &Allocator{
		options:    options,
		limit:      options.Store.Usage().Limit,
		turnedAway: map[message.StreamID][]*turnedAway{},
	}
}

// TakeShortage reports whether anything has been refused for lack of room since it was last called.
func (a *Allocator) TakeShortage() bool {
	short := a.short
	a.short = false
	return short
}

// DeadLettersYield reports whether dead letters have outgrown their share, and so make way for relay copies.
func (a *Allocator) DeadLettersYield() bool {
	return a.options.Broker.DeadLetterBytes() > a.limit/protectedDeadLetters
}

// request is room that the node is asked to promise.
type request struct {
	size    int64
	parties []party // its priority's comes first
	// member is set for a message that will wait for the rest of its session.
	member *sessions.Claim
}

// partiesOf lists on whose account a message would be kept.
func (a *Allocator) partiesOf(m *message.Message, own bool) []party {
	route := m.Route()
	parties := []party{priorityParty(m.Urgency())}
	queuedHere := m.Kind == message.KindQueue && route.Node == a.options.Self
	keptForSender := own && !m.Transient
	if queuedHere || keptForSender {
		parties = append(parties, destinationParty(&route))
	}
	if m.Kind != message.KindTopic {
		return parties
	}
	durables, plain := a.options.Broker.Subscribers(m)
	for _, number := range durables {
		parties = append(parties, party{kind: aDurable, number: number})
	}
	if plain {
		parties = append(parties, party{kind: plainSubscribers})
	}
	return parties
}

// plentiful reports whether so many more bytes would leave room enough, whatever is kept and for whom.
func (a *Allocator) plentiful(size int64) bool {
	used := a.options.Store.Usage().Bytes + size
	return used <= partyShare*(a.limit-used)
}

// fits reports whether a request can be granted, after others that take so many bytes ahead of it. If not, it returns
// the party that has had its share, or none if the buffer is simply full.
func (a *Allocator) fits(now time.Duration, r request, ahead int64) (blame party, ok bool) {
	if a.plentiful(ahead + r.size) {
		return party{}, true
	}
	usage := a.options.Store.Usage()
	if a.census.outdated(now, usage) {
		a.takeCensus(now)
	}
	blame, ok = a.fitsCensus(now, r, ahead)
	if ok {
		return blame, true
	}
	if a.options.Broker.ReleaseRead() || a.census.worthRetaking(now, usage) {
		a.takeCensus(now)
		return a.fitsCensus(now, r, ahead)
	}
	return blame, false
}

func (a *Allocator) fitsCensus(now time.Duration, r request, ahead int64) (blame party, ok bool) {
	left := a.limit - a.census.kept - a.options.Sessions.Immovable(now, r.member) - ahead - r.size
	for _, p := range slices.Backward(r.parties) {
		taken := a.census.byParty[p] + ahead
		share := int64(partyShare)
		if p.kind == aPriority {
			share = priorityShare
		}
		overShare := taken > 0 && taken > share*left
		hoards := p.kind != aPriority && taken > a.limit/smallBacklog && left < a.limit/commonRoom
		if overShare || hoards {
			return p, false
		}
	}
	return party{}, left >= 0
}

// clear frees the room for a request that fits. Relay copies go first, then members of incomplete sessions, then dead
// letters.
func (a *Allocator) clear(now time.Duration, size int64, member *sessions.Claim) bool {
	for !a.options.Store.FindRoom(size) {
		free := a.limit - a.options.Store.Usage().Bytes
		short := max(size-free, a.limit/giveWayShare)
		if !a.options.Sessions.Displace(now, short, member) && !a.dropDeadLetters(now, short) {
			a.census.discard() // it was wrong, since it said that there was room
			return false
		}
	}
	return true
}

// dropDeadLetters evicts the oldest until so many bytes are free, and reports whether there were any.
func (a *Allocator) dropDeadLetters(now time.Duration, bytes int64) bool {
	if a.options.Broker.DeadLetterBytes() == 0 {
		return false
	}
	var letters []*buffer.Entry
	for e := range a.options.Store.Entries() {
		if len(e.Holds) > 0 && a.options.Custody.DutyTo(now, e) == custody.ToDeadLetters {
			letters = append(letters, e)
		}
	}
	end := func(e *buffer.Entry) time.Duration { return e.EndOf(e.Holds[0]) }
	slices.SortFunc(letters, func(x, y *buffer.Entry) int { return cmp.Compare(end(x), end(y)) })
	for _, e := range letters {
		if bytes <= 0 {
			break
		}
		bytes -= e.Size()
		a.options.Store.Remove(e, buffer.Evicted)
	}
	return len(letters) > 0
}
