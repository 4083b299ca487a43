package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// These bound the streams that are remembered, and the groups in each. Forgetting costs only a wasted transfer.
	maxTurnedAway       = 1 << 14
	maxGroupsTurnedAway = 64
	// askedFor is how long a message that has been asked for again is counted as on its way.
	askedFor = time.Second
)

// turnedAway is like messages of one stream that this node wants and had no room for. An offer does not give sizes, so without
// this they would be fetched, and refused, at each of the peer's tries.
type turnedAway struct {
	route   message.Route
	seqs    seqset.Set
	request request // of one of them
	until   time.Duration
	// asked counts those that have been asked for again since askedAt.
	asked   int64
	askedAt time.Duration
}

// roomForWanted makes room for a message of which this node is a destination, or remembers that there was none.
func (c *Core) roomForWanted(now time.Duration, newcomer *buffer.Entry, m *message.Message) bool {
	r := request{size: buffer.SizeOf(m)}
	if !c.store.CanRemember(m.ID.Stream) {
		c.ReportRefusal(&NoRoomError{
			"so many streams have living messages that this node could not recognise the duplicates of another",
			"wait for some to expire, or send to fewer topics and queues, with shorter TTLs",
		})
		return false
	}
	if c.plentiful(r.size) {
		c.census.discard()
		return true
	}
	r.parties = c.partiesOf(m, false)
	if m.Session != nil {
		r.member = &sessionClaim{m.SessionID(), m.Urgency()}
	}
	blame, ok := c.fits(now, r, 0)
	if ok && c.clearRoom(now, r.size, r.member) {
		if r.member == nil {
			c.census.add(r.size, r.parties)
		}
		return true
	}
	if r.member == nil || blame.kind != 0 {
		c.ReportRefusal(c.noRoom(now, r.size, blame))
	}
	c.turnAway(newcomer, r)
	c.refuseForNow(newcomer)
	return false
}

func (c *Core) turnAway(e *buffer.Entry, r request) {
	groups := c.turnedAway[e.Stream.ID]
	at := slices.IndexFunc(groups, func(waiting *turnedAway) bool { return waiting.request.resembles(r) })
	if at < 0 {
		if len(groups) >= maxGroupsTurnedAway || len(groups) == 0 && len(c.turnedAway) >= maxTurnedAway {
			return
		}
		at, groups = len(groups), append(groups, &turnedAway{route: e.Stream.Route, request: r})
		c.turnedAway[e.Stream.ID] = groups
	}
	waiting := groups[at]
	// The smallest decides when to ask again, until one that was asked for again shows that those left are larger.
	if r.size < waiting.request.size || waiting.seqs.Contains(e.Seq) {
		waiting.request = r
	}
	waiting.seqs.Add(e.Seq)
	waiting.until = max(waiting.until, e.Deadline)
}

// resembles reports whether two requests would mostly get the same answer: their sizes differ by under an eighth, and
// they are of one priority and one session.
func (r request) resembles(other request) bool {
	const sizeShare = 8
	sameSession := r.member == other.member || r.member != nil && other.member != nil && *r.member == *other.member
	closeInSize := max(r.size-other.size, other.size-r.size) < r.size/sizeShare
	return sameSession && closeInSize && r.parties[0] == other.parties[0]
}

// stillNoRoom reports whether a message that was turned away would be again. If not, the caller asks for it.
func (c *Core) stillNoRoom(now time.Duration, id message.ID) bool {
	groups := c.turnedAway[id.Stream]
	at := slices.IndexFunc(groups, func(waiting *turnedAway) bool { return waiting.seqs.Contains(id.Seq) })
	if at < 0 || !c.wants(&groups[at].route) {
		return false
	}
	waiting := groups[at]
	if now-waiting.askedAt >= askedFor {
		waiting.asked, waiting.askedAt = 0, now
	}
	if _, ok := c.fits(now, waiting.request, waiting.asked*waiting.request.size); !ok {
		c.shortOfRoom = true
		return true
	}
	waiting.asked++
	return false
}

// letIn forgets that a message was turned away.
func (c *Core) letIn(id message.ID) {
	dropListed(c.turnedAway, id.Stream, func(waiting *turnedAway) bool {
		waiting.seqs.Remove(id.Seq)
		return waiting.seqs.Empty()
	})
}

func (c *Core) forgetTurnedAway(now time.Duration) {
	for stream := range c.turnedAway {
		dropListed(c.turnedAway, stream, func(waiting *turnedAway) bool { return waiting.until <= now })
	}
}
