package mesh

import (
	"maps"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/seqset"
)

const (
	// maxTurnedAway bounds the streams that are remembered. Forgetting one costs only a wasted transfer.
	maxTurnedAway = 1 << 14
	// askedFor is how long a message that has been asked for again is counted as on its way.
	askedFor = time.Second
)

// turnedAway is a stream's messages that this node wants and had no room for. An offer does not give sizes, so without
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
		r.member = &sessionClaim{sessionKey(m), m.Urgency()}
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
	waiting := c.turnedAway[e.Stream.ID]
	if waiting == nil {
		if len(c.turnedAway) >= maxTurnedAway {
			return
		}
		waiting = &turnedAway{route: e.Stream.Route, request: r}
		c.turnedAway[e.Stream.ID] = waiting
	}
	// The smallest decides when to ask again, until one that was asked for again shows that those left are larger.
	if r.size < waiting.request.size || waiting.seqs.Contains(e.Seq) {
		waiting.request = r
	}
	waiting.seqs.Add(e.Seq)
	waiting.until = max(waiting.until, e.Deadline)
}

// stillNoRoom reports whether a message that was turned away would be again. If not, the caller asks for it.
func (c *Core) stillNoRoom(now time.Duration, id message.ID) bool {
	waiting := c.turnedAway[id.Stream]
	if waiting == nil || !waiting.seqs.Contains(id.Seq) || !c.wants(&waiting.route) {
		return false
	}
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
	waiting := c.turnedAway[id.Stream]
	if waiting == nil {
		return
	}
	waiting.seqs.Remove(id.Seq)
	if waiting.seqs.Empty() {
		delete(c.turnedAway, id.Stream)
	}
}

func (c *Core) forgetTurnedAway(now time.Duration) {
	maps.DeleteFunc(c.turnedAway, func(_ message.StreamID, waiting *turnedAway) bool { return waiting.until <= now })
}
