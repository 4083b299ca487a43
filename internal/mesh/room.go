package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
)

// A party may add to what is kept for it only while that is at most partyShare times the room that would be left. So one
// that is stuck stops at 15/16 of the buffer. However many are stuck, the last commonRoom of it is only for parties that
// have no more than a smallBacklog of it, and the last half of that only for other priorities.
const (
	partyShare    = 15
	priorityShare = 63
	commonRoom    = 32
	smallBacklog  = 256
)

const (
	// refusalShownFor is how long the problem stays up after a refusal.
	refusalShownFor = time.Minute
	// nearlyFull is the share of promised bytes at which the user is told, whether or not anything has been refused.
	nearlyFull = 0.9
	// giveWayShare is the least part of the buffer that is freed at a time, since each search for room scans it.
	giveWayShare = 256
)

// request is room that the node is asked to promise.
type request struct {
	size    int64
	parties []party // its priority's comes first
	// member is set for a message that will wait for the rest of its session.
	member *sessionClaim
}

// NoRoomError is buffer.ErrFull with the cause and the remedy.
type NoRoomError struct{ Cause, Remedy string }

func (e *NoRoomError) Error() string {
	return fmt.Sprintf("%v: %s; %s", buffer.ErrFull, e.Cause, e.Remedy)
}
func (e *NoRoomError) Unwrap() error { return buffer.ErrFull }

// ReportRefusal shows the user that a sender was refused. It needs no lock.
func (c *Core) ReportRefusal(refusal *NoRoomError) {
	c.options.Health.RaiseFor(refusalShownFor, health.BufferFull, refusal.Cause, refusal.Remedy)
}

// partiesOf lists on whose account a message would be kept.
func (c *Core) partiesOf(m *message.Message, own bool) []party {
	route := m.Route()
	parties := []party{priorityParty(m.Urgency())}
	if m.Kind == message.KindQueue && route.Node == c.self || own && !m.Transient {
		parties = append(parties, destinationParty(&route))
	}
	if m.Kind == message.KindTopic {
		durables, plain := c.consumers.Subscribers(m)
		for _, holder := range durables {
			parties = append(parties, party{kind: aDurable, number: holder})
		}
		if plain {
			parties = append(parties, party{kind: plainSubscribers})
		}
	}
	return parties
}

// plentiful reports whether so many more bytes would leave room enough, whatever is kept and for whom.
func (c *Core) plentiful(size int64) bool {
	usage := c.store.Usage()
	return usage.Bytes+size <= partyShare*(usage.Limit-usage.Bytes-size)
}

// fits reports whether a request can be granted, after others that take so many bytes ahead of it. If not, it returns
// the party that has had its share, or none if the buffer is simply full.
func (c *Core) fits(now time.Duration, r request, ahead int64) (blame party, ok bool) {
	if c.plentiful(ahead + r.size) {
		return party{}, true
	}
	usage := c.store.Usage()
	if c.census.outdated(now, usage) {
		c.takeCensus(now)
	}
	blame, ok = c.fitsCensus(now, r, ahead)
	if !ok && (c.consumers.ReleaseRead() || c.census.worthRetaking(now, usage)) {
		c.takeCensus(now)
		return c.fitsCensus(now, r, ahead)
	}
	return blame, ok
}

func (c *Core) fitsCensus(now time.Duration, r request, ahead int64) (blame party, ok bool) {
	left := c.options.Limit - c.census.kept - c.sessions.immovable(now, r.member) - ahead - r.size
	for _, p := range slices.Backward(r.parties) {
		share, taken := int64(partyShare), c.census.byParty[p]+ahead
		if p.kind == aPriority {
			share = priorityShare
		}
		hoards := p.kind != aPriority && taken > c.options.Limit/smallBacklog && left < c.options.Limit/commonRoom
		if taken > 0 && taken > share*left || hoards {
			return p, false
		}
	}
	return party{}, left >= 0
}

// checkUpload refuses a long body as soon as it has outgrown the room that promises leave, so that the rest is not
// written for nothing. It evicts nothing. What plain subscribers pin is left out, since publishers wait for those.
func (c *Core) checkUpload(size int64) error {
	c.Lock()
	defer c.Unlock()
	now := c.store.Now()
	if _, ok := c.fits(now, request{size: size}, 0); ok {
		return nil
	}
	if c.census.kept-c.census.byParty[party{kind: plainSubscribers}]+size <= c.options.Limit {
		return nil
	}
	return c.noRoom(now, size, party{})
}

// clearRoom frees bytes that fit. Carried copies go first, then members of incomplete sessions, then dead letters.
func (c *Core) clearRoom(now time.Duration, size int64, member *sessionClaim) bool {
	for !c.store.FindRoom(size) {
		usage := c.store.Usage()
		short := max(size-(usage.Limit-usage.Bytes), usage.Limit/giveWayShare)
		if !c.displaceSessions(now, short, member) && !c.dropDeadLetters(now, short) {
			c.census.discard() // it said that there was room
			return false
		}
	}
	return true
}

// dropDeadLetters evicts the oldest until so many bytes are free, and reports whether there were any.
func (c *Core) dropDeadLetters(now time.Duration, bytes int64) bool {
	if c.consumers.DeadLetterBytes() == 0 {
		return false
	}
	var letters []*buffer.Entry
	for e := range c.store.Entries() {
		if len(e.Holds) > 0 && c.dutyTo(now, e) == toDeadLetters {
			letters = append(letters, e)
		}
	}
	slices.SortFunc(letters, func(a, b *buffer.Entry) int { return cmp.Compare(a.EndOf(a.Holds[0]), b.EndOf(b.Holds[0])) })
	for _, e := range letters {
		if bytes <= 0 {
			break
		}
		bytes -= e.Size()
		c.store.Remove(e, buffer.Evicted)
	}
	return len(letters) > 0
}

// noRoom explains a refusal, and notes for the broker that the node is short of room.
func (c *Core) noRoom(now time.Duration, size int64, blame party) *NoRoomError {
	if size > c.options.Limit {
		return &NoRoomError{"this is more than the whole buffer's " + units.FormatSize(c.options.Limit), "raise buffer.max_size"}
	}
	c.shortOfRoom = true
	if c.census.byParty == nil {
		c.takeCensus(now)
	}
	return c.explainCrowding(c.mostToBlame(blame))
}

// mostToBlame returns a party that the user can do something about.
func (c *Core) mostToBlame(refused party) party {
	if refused.kind == 0 || refused.kind == aPriority {
		return c.census.largest()
	}
	return refused
}

func (c *Core) explainCrowding(blame party) *NoRoomError {
	const orGrow = "raise buffer.max_size"
	var whom, remedy string
	switch blame.kind {
	case aDurable:
		whom, remedy = c.consumers.DescribeDurable(blame.number)
	case plainSubscribers:
		whom, remedy = "subscribers that are slow to take them", "have them read faster"
	case aDestination:
		whom = c.destinationOf(&blame.destination)
		remedy = "see what they wait for with `jims outbox` and `jims trace ID`; send with a shorter TTL"
		if blame.destination.Node == c.self {
			remedy = "start its consumer"
		} else if blame.destination.Kind == message.KindTopic {
			remedy = "start a subscriber that stays, here or on another node; " + remedy
		}
	default:
		return &NoRoomError{"a session or a long message that is still arriving takes the buffer's room", "wait, or " + orGrow}
	}
	cause := fmt.Sprintf("%d%% of the buffer's %s is messages that this node has promised to keep, and %s of them wait for %s",
		100*c.census.kept/c.options.Limit, units.FormatSize(c.options.Limit), units.FormatSize(c.census.byParty[blame]), whom)
	return &NoRoomError{cause, remedy + ", or " + orGrow}
}

// Crowding says what takes the room, if promises nearly fill the buffer or a message still waits outside for room.
func (c *Core) Crowding() *NoRoomError {
	c.Lock()
	defer c.Unlock()
	now, usage := c.store.Now(), c.store.Usage()
	for _, groups := range c.turnedAway {
		for _, waiting := range groups {
			if waiting.request.member != nil || !c.wants(&waiting.route) {
				continue
			}
			if blame, ok := c.fits(now, waiting.request, 0); !ok {
				return c.explainCrowding(c.mostToBlame(blame))
			}
		}
	}
	if float64(usage.Bytes) < nearlyFull*float64(usage.Limit) {
		return nil
	}
	c.takeCensus(now)
	if float64(c.census.kept) < nearlyFull*float64(usage.Limit) {
		return nil
	}
	return c.explainCrowding(c.census.largest())
}
