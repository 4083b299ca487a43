package mesh

import (
	"bytes"
	"cmp"
	"math"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

const (
	// trustFor is how long a peer is believed to hold what it once said it did. It may have evicted it since.
	trustFor = 5 * time.Minute
	// What a peer had no room for is offered again after a wait that doubles between these.
	minRetry, maxRetry = time.Second, 30 * time.Second
)

// marks is a set of message IDs.
type marks map[message.StreamID]*seqset.Set

func (m marks) of(stream message.StreamID) *seqset.Set {
	if m[stream] == nil {
		m[stream] = new(seqset.Set)
	}
	return m[stream]
}

// Peer is one run of another node, for as long as it is in range or connected.
type Peer struct {
	core        *Core
	id          identity.ID
	key         uint64
	topics      topic.Filter
	room        evict.Summary
	wantedRoom  int64         // the most that it last said it could take of what it wants, by evicting all that it may
	roomHolds   time.Duration // until when
	contact     *Contact
	lastBeacon  time.Duration
	sameControl bool     // when it last gave its digests
	usable      bool     // the policy counts it as a neighbour
	uplink      uint8    // its wire.Standing.Uplink
	far         *farPeer // nil unless it is reached over the overlay

	known    marks                   // it holds these
	sameUpTo [wire.ShelfCount]uint32 // and everything that was shared by this Order
	declined marks                   // it had no room for these
	trusted  time.Duration           // since when those have been gathered

	// dropped is its latest wire.Profile.Dropped, and toldDropped this node's as it last heard it.
	dropped, toldDropped uint32
	gaveMembers          bool // of a session

	cursor      uint32 // the Order up to which fresh entries have been considered
	stale       bool   // everything must be considered again
	generations [2]uint64
	nextSurvey  time.Duration
	retryAt     time.Duration // zero unless something did not fit
	retryWait   time.Duration
}

// Meet begins to track a peer. Leave must follow.
func (c *Core) Meet(id identity.ID) *Peer {
	c.Lock()
	defer c.Unlock()
	p := &Peer{core: c, id: id, key: id.Key(), retryWait: minRetry, toldDropped: c.sessions.dropped}
	p.forget(c.store.Now())
	c.peers[p], c.learning.newcomers = struct{}{}, true
	return p
}

// Leave ends the tracking of a peer whose contact, if any, is closed.
func (p *Peer) Leave() {
	p.core.Lock()
	defer p.core.Unlock()
	delete(p.core.peers, p)
	p.lose()
}

// Unreachable tells routing not to count on a peer, until a contact opens.
func (p *Peer) Unreachable() {
	p.core.Lock()
	defer p.core.Unlock()
	p.lose()
}

func (p *Peer) lose() {
	c := p.core
	if !p.usable {
		return
	}
	p.usable = false
	defer c.lostNeighbour()
	for other := range c.peers {
		if other.usable && other.key == p.key {
			return // it has restarted, and its new run is here
		}
	}
	c.policy.Lost(c.store.Now(), p.key)
	c.signal()
}

func (p *Peer) forget(now time.Duration) {
	p.known, p.sameUpTo, p.trusted = marks{}, [wire.ShelfCount]uint32{}, now
	p.forgetRoom(now)
}

// forgetRoom makes what did not fit due again. What the peer has only just said of its room still holds.
func (p *Peer) forgetRoom(now time.Duration) {
	if p.declined, p.retryAt, p.stale = (marks{}), 0, true; p.contact == nil || now >= p.roomHolds {
		p.room, p.wantedRoom = evict.Summary{Room: math.MaxInt64}, math.MaxInt64
	}
}

// Heard records a peer's beacon. Routing is told only if the peer can be connected to, as far as anyone knows.
func (p *Peer) Heard(standing wire.Standing, digests [wire.ShelfCount]uint64, reachable bool) {
	p.core.Lock()
	defer p.core.Unlock()
	p.hear(standing, reachable)
	p.compare(digests)
}

func (p *Peer) hear(standing wire.Standing, reachable bool) {
	c, now := p.core, p.core.store.Now()
	c.absence.met(now)
	if topics := standing.Topics[:min(len(standing.Topics), topic.MaxFilter)]; !bytes.Equal(p.topics, topics) {
		p.topics = bytes.Clone(topics)
		p.forget(now)
	}
	if p.id == c.self || p.far != nil {
		return // a clone is nobody's way to anywhere, and a far peer is no neighbour
	}
	defer p.heardUplink(now, standing.Uplink)
	score := float64(standing.Score)
	if !(score >= 0 && score < math.MaxFloat32) {
		score = 0
	}
	// A neighbour that has not left was there between its beacons, however slow they are.
	entry := c.tracker.HeardRun(cmp.Or(p.lastBeacon, now), now, 1, sociability.Beacon{Node: p.key, Sociable: standing.Sociable, Score: score, Topics: p.topics})
	p.lastBeacon = now
	c.noteMeeting(p.key, Meeting{now, standing.Sociable, score})
	if reachable {
		p.usable = true
		c.policy.Heard(now, routing.Neighbour{Node: p.key, Sociable: standing.Sociable, Candidate: entry.Candidate, Score: score, Hint: standing.Hint})
	}
}

func (p *Peer) compare(digests [wire.ShelfCount]uint64) {
	p.sameControl = digests[wire.Control] == p.core.shelves.Digests[wire.Control]
	for shelf, digest := range digests {
		if digest == p.core.shelves.Digests[shelf] {
			p.sameUpTo[shelf] = p.core.shelves.order
			if p.far != nil && shelf == int(wire.Data) {
				p.far.holdsOurs = p.core.shelves.Counts[shelf] > 0
			}
		}
	}
}

func (p *Peer) noRoom(now time.Duration) {
	if p.retryAt == 0 {
		p.retryAt, p.retryWait = now+p.retryWait, min(2*p.retryWait, maxRetry)
	}
}

// mustHearOfDropped reports whether the peer may believe that this node has members which it has since displaced.
func (p *Peer) mustHearOfDropped() bool {
	return p.toldDropped != p.core.sessions.dropped && (p.far == nil || p.gaveMembers)
}

// Need is how soon a connection to a peer is called for.
type Need uint8

// The needs, in rising order.
const (
	// NoNeed means that there is nothing to give.
	NoNeed Need = iota
	// Background is for receipts, announcements and routing news, which any of several nodes could pass on.
	Background
	// Relaying is for messages of other origins, which the peer may be getting from them at this moment.
	Relaying
	// Urgent is for what this node alone is likely to have.
	Urgent
)

// Need reports whether there is anything to give a peer with which no contact is open.
func (p *Peer) Need() (need Need) {
	c := p.core
	c.Lock()
	defer c.Unlock()
	if p.contact != nil {
		return NoNeed
	}
	now := c.store.Now()
	if p.usable && c.policy.HasNews(now, p.key) || p.mustHearOfDropped() {
		need = Background
	}
	const enough = 64 // a long backlog must not be walked on every beacon
	seen := 0
	p.survey(now, false, func(e *buffer.Entry, _ uint32) bool {
		switch {
		case !e.Stream.Kind.IsControl() && e.Is(buffer.Own):
			need = Urgent
		case !e.Stream.Kind.IsControl():
			need, seen = max(need, Relaying), seen+1
		default:
			need = max(need, Background)
		}
		return need < Urgent && seen < enough
	})
	return need
}

// Advert returns what the node's beacon says.
func (c *Core) Advert() (wire.Standing, [wire.ShelfCount]uint64) {
	c.Lock()
	defer c.Unlock()
	return c.ownStanding(), c.shelves.Digests
}

func (c *Core) ownStanding() wire.Standing {
	return wire.Standing{Sociable: c.standing.Sociable, Score: float32(c.standing.Score), Hint: c.policy.Hint(), Topics: c.announcer.filter, Uplink: c.gateway.advertised()}
}
