package mesh

import (
	"bytes"
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// What a peer had no room for is offered again after a wait that doubles between these.
const minRetry, maxRetry = time.Second, 30 * time.Second

// marks is a set of message IDs.
type marks map[message.StreamID]*seqset.Set

func (m marks) of(stream message.StreamID) *seqset.Set {
	if m[stream] == nil {
		m[stream] = new(seqset.Set)
	}
	return m[stream]
}

func (m marks) dropIfEmpty(stream message.StreamID) {
	if m.of(stream).Empty() {
		delete(m, stream)
	}
}

// Peer is another node, for as long as it is in range or connected.
type Peer struct {
	core    *Core
	id      identity.ID
	key     uint64
	link    Link
	epoch   identity.Epoch // of its latest contact
	contact *Contact
	// abilities are those that it and this node had in common at its latest contact.
	abilities wire.Abilities
	listener

	// What it has said of itself.
	topics     topic.Filter
	reach      Reach
	uplink     uint8 // its wire.Standing.Uplink
	lastBeacon time.Duration
	usable     bool // the policy counts it as a neighbour

	// What it holds.
	known       marks
	sameUpTo    [wire.ShelfCount]uint32 // it also has everything on each shelf up to this Order
	had         seqset.Set              // and the entries with these Orders, as it did when it last left
	doubtAt     time.Duration           // when to forget all that; zero while it is sure to hold
	digests     [wire.ShelfCount]uint64 // the last that it gave
	sameControl bool                    // its control messages were ours, when it last gave its digests
	holdsOurs   bool                    // it once had just the messages that we had, so any receipt may concern it

	// What it has room for.
	room       evict.Summary
	wantedRoom int64         // the most that it could take of what it wants, by evicting all that it may
	roomHolds  time.Duration // until when room and wantedRoom are believed, in a contact
	declined   marks         // are not offered until retryAt
	refused    marks         // are remembered for as long as what it holds is
	retryAt    time.Duration // zero unless something did not fit
	retryWait  time.Duration

	// What each side has heard of the other's sessions.Assembler.Displacements.
	displacements     uint32 // the peer's count, as it last gave it
	toldDisplacements uint32 // this node's count, as the peer last heard it
	gaveMembers       bool   // it has sent this node members of a session

	// What has been considered for it.
	cursor     uint32 // the Order of the last new entry that has been considered
	stale      bool   // everything must be considered again
	putOff     bool   // control messages were left for its next contact
	generation generation
	nextSurvey time.Duration
}

// Unreachable tells routing not to count on a peer, until a contact opens.
func (p *Peer) Unreachable() { p.core.Do(p.lose) }

func (p *Peer) lose(n *Locked) {
	if !p.usable {
		return
	}
	p.usable = false
	restarted := n.peers.isNeighbour(p.key) // and its new run is in range
	if !restarted {
		n.policy.Lost(n.Store.Now(), p.key)
		n.peers.signal()
	}
	n.peers.lostNeighbour()
}

// forget drops what is known of what the peer holds.
func (p *Peer) forget(now time.Duration) {
	p.known = marks{}
	p.refused = marks{}
	p.sameUpTo = [wire.ShelfCount]uint32{}
	p.had = seqset.Set{}
	p.doubtAt = 0
	if !p.link.Shared {
		p.mayHaveChanged(now) // it has no beacons to show whether it has
	}
	p.forgetRoom(now)
}

// mayHaveChanged sets a time to forget what the peer holds, unless one is set.
func (p *Peer) mayHaveChanged(now time.Duration) {
	if p.doubtAt != 0 {
		return
	}
	p.doubtAt = now + p.link.trustFor()
	if p.listens {
		p.doubtAt += rand.N(p.link.trustFor()) // or all the pairs in a crowd would check at once
	}
}

// doubt forgets what the peer holds, but for what its latest beacon shows.
func (p *Peer) doubt(n *Locked, now time.Duration) {
	p.forget(now)
	if p.link.Shared {
		p.compare(n, p.digests)
	}
}

// forgetRoom makes what did not fit due again. What the peer has only just said of its room still holds.
func (p *Peer) forgetRoom(now time.Duration) {
	p.declined = marks{}
	p.retryAt = 0
	p.stale = true
	if p.contact == nil || now >= p.roomHolds {
		p.room = evict.Summary{Room: math.MaxInt64}
		p.wantedRoom = math.MaxInt64
	}
}

// noRoom sets the time to offer again what the peer has no room for.
func (p *Peer) noRoom(now time.Duration) {
	if p.retryAt == 0 {
		p.retryAt = now + p.retryWait
		p.retryWait = min(2*p.retryWait, maxRetry)
	}
}

// Refusing reports whether the peer has lately had no room for something.
func (p *Peer) Refusing() bool {
	return Get(p.core, func(*Locked) bool { return p.retryAt != 0 })
}

// Beacon is what a peer has broadcast, or sent in place of that.
type Beacon struct {
	Standing wire.Standing
	Digests  [wire.ShelfCount]uint64
	Bulletin *wire.Bulletin // nil unless both nodes take messages from beacons
}

// Heard records a peer's beacon. Routing is told only if the peer can be connected to, as far as anyone knows.
// It reports whether the peer holds nothing new: it has come back just as it left, or only lags behind this node.
func (p *Peer) Heard(b Beacon, reachable bool) (nothingNew bool) {
	p.core.Do(func(n *Locked) {
		p.hear(n, b.Standing, reachable)
		familiar := p.recognise(n, b.Digests)
		lagging := p.compare(n, b.Digests)
		nothingNew = familiar || lagging
		if b.Bulletin != nil && p.isForRouting() {
			p.hearBulletin(n, b.Bulletin)
		}
	})
	return nothingNew
}

func (p *Peer) hear(n *Locked, standing wire.Standing, reachable bool) {
	now := n.Store.Now()
	n.social.InContact(now)
	topics := standing.Topics[:min(len(standing.Topics), topic.MaxFilter)]
	if !bytes.Equal(p.topics, topics) {
		p.topics = bytes.Clone(topics)
		p.forget(now)
	}
	if !p.isForRouting() {
		return
	}
	standing.Topics = p.topics
	// A neighbour that has not left was there between its beacons, however slow they are.
	neighbour := n.social.Heard(cmp.Or(p.lastBeacon, now), now, p.key, standing)
	p.lastBeacon = now
	if reachable {
		p.usable = true
		n.policy.Heard(now, neighbour)
	}
	n.peers.heardUplink(now, p, standing.Uplink)
}

// isForRouting reports whether the policy is told of the peer. A clone of this node is nobody's way to anywhere.
func (p *Peer) isForRouting() bool { return p.link.Shared && p.id != p.core.self }

// compare notes the shelves on which the peer has just what this node has. Among airings a beacon is always a little
// out of date, so there it is enough that this node had just that a moment ago. It reports whether that is so of both.
func (p *Peer) compare(n *Locked, digests [wire.ShelfCount]uint64) (lagging bool) {
	if digests != p.digests {
		p.mayHaveChanged(n.Store.Now())
	}
	p.digests = digests
	ours := &n.offerable
	lagging = p.listens && len(n.air.all) > 0
	for shelf, digest := range digests {
		order, lately := ours.lastHad(wire.Shelf(shelf), digest)
		if digest == ours.Digests[shelf] || lately && p.listens && len(n.air.all) > 0 {
			p.sameUpTo[shelf] = max(p.sameUpTo[shelf], order)
		}
		lagging = lagging && lately
	}
	p.sameControl = digests[wire.Control] == ours.Digests[wire.Control]
	if digests[wire.Data] == ours.Digests[wire.Data] {
		p.holdsOurs = ours.Counts[wire.Data] > 0
	}
	return lagging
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
func (p *Peer) Need() Need { return Get(p.core, p.need) }

func (p *Peer) need(n *Locked) (need Need) {
	if p.contact != nil {
		return NoNeed
	}
	now := n.Store.Now()
	if p.hasGossip(n, now) || p.mustHearOfDisplaced(n) {
		need = Background
	}
	p.surveyPassing(n, now, false, func(*buffer.Entry, routing.Rank) bool {
		need = Relaying
		return true
	})
	const enough = 64 // a long backlog must not be walked on every beacon
	relayed := 0
	p.survey(n, now, false, func(e *buffer.Entry, _ routing.Rank) bool {
		switch {
		case e.Stream.Kind.IsControl():
			need = max(need, Background)
		case e.Is(buffer.Own):
			need = Urgent
		default:
			need = max(need, Relaying)
			relayed++
		}
		return need < Urgent && relayed < enough
	})
	return need
}

func (p *Peer) hasGossip(n *Locked, now time.Duration) bool {
	return p.usable && n.policy.HasNews(now, p.key)
}
