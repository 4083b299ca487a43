package mesh

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// listedWithin is how soon after an airing a neighbour that heard it has it on disk, and so lists it.
	listedWithin = 400 * time.Millisecond
	// maxRevisits bounds what is noted for a peer. Past it everything is considered again.
	maxRevisits = 256
)

// listener is what is known of a neighbour that takes messages from beacons.
type listener struct {
	listens bool
	// hears is the last wire.Bulletin.Hears that it sent.
	hears []shortKey
	// countsFrom is when an airing must have begun to count for it.
	countsFrom time.Duration
	// presumed has the Orders of entries that were not offered, because it should have had them from another's airing.
	presumed seqset.Set
	// revisit has entries to consider again, although they are not new.
	revisit []*buffer.Entry
}

// awaits reports whether the peer would take a message from a beacon, and is not known to have it.
func (p *Peer) awaits(n *Locked, e *buffer.Entry) bool {
	if !p.listens || !p.usable || p.retryAt != 0 || e.Is(buffer.Gone) || p.id == e.Stream.Origin {
		return false
	}
	s := p.lookUp(n, e.Stream)
	return (s.wanted || e.Stream.Kind.IsControl()) && !p.holds(n, e, &s) && !p.isBehind(n, e, &s)
}

// isBehind reports whether the peer would not take a message from a beacon, because it has yet to get the one before it
// in a contact.
func (p *Peer) isBehind(n *Locked, e *buffer.Entry, s *peersStream) bool {
	before := e.Stream.Get(e.Seq - 1)
	if e.Stream.Kind.IsControl() || before == nil || !before.Is(buffer.Shared) || p.presumed.Contains(before.Order) {
		return false
	}
	a := n.air.of(before.ID())
	onTheAir := a != nil && a.began >= p.countsFrom && (a.isOurs() || p.overheard(a))
	return !onTheAir && !p.holds(n, before, s)
}

// overheard reports whether the peer is in range of another node that aired a message. If it has not said whom it
// hears, it is taken to be.
func (p *Peer) overheard(a *airing) bool {
	return a.began >= p.countsFrom && slices.ContainsFunc(a.airers, func(airer uint64) bool {
		return p.hears == nil || airer == p.key || slices.Contains(p.hears, shortKeyOf(airer))
	})
}

// leftToTheAir reports whether a message that the peer wants, and is not known to have, needs no contact for now.
func (p *Peer) leftToTheAir(n *Locked, e *buffer.Entry, s *peersStream) bool {
	if !p.listens {
		return false
	}
	if p.presumed.Contains(e.Order) {
		return true
	}
	a := n.air.of(e.ID())
	switch {
	case a == nil || a.began < p.countsFrom || !p.usable || p.retryAt != 0 || p.isBehind(n, e, s):
		return false
	case a.aired == 0 && p.overheard(a):
		p.presumed.Add(e.Order)
		return true
	case a.isOurs() && a.aired < maxAirings:
		p.presumed.Add(e.Order) // until its beacons show otherwise
		return true
	}
	return false
}

// considerAgain ends the presuming of one entry.
func (p *Peer) considerAgain(e *buffer.Entry) {
	p.presumed.Remove(e.Order)
	if len(p.revisit) >= maxRevisits {
		p.stale = true
	} else {
		p.revisit = append(p.revisit, e)
	}
}

// stopPresuming has everything that was left to the air considered again, but for the airings that began after a time.
func (p *Peer) stopPresuming(n *Locked, countsFrom time.Duration) {
	p.countsFrom = max(p.countsFrom, countsFrom)
	presumed := p.presumed
	p.presumed = seqset.Set{}
	presumed.RemoveRange(seqset.Range{Last: min(p.sameUpTo[wire.Control], p.sameUpTo[wire.Data])})
	for order := range presumed.All() {
		entries, known := n.offerable.since(order - 1)
		if !known || p.stale {
			p.stale = true
			return
		}
		if entries[0] != nil {
			p.considerAgain(entries[0])
		}
	}
}

// hearBulletin takes in what a neighbour's beacon lists.
func (p *Peer) hearBulletin(n *Locked, b *wire.Bulletin) {
	now := n.Store.Now()
	if !p.listens {
		p.listens = true
		p.countsFrom = now
		n.peers.listeners++
		n.air.hearsLeft = timesListed
	}
	if len(b.Hears) > 0 {
		p.hears = readShortKeys(b.Hears)
	}
	for key := range slices.Chunk(b.Has[:len(b.Has)/airKeySize*airKeySize], airKeySize) {
		if a := n.air.byKey[airKey(binary.BigEndian.Uint32(key))]; a != nil && a.entry != nil {
			p.hearListed(n, now, a)
		}
	}
	for _, a := range n.air.all {
		if a.aired > 0 && a.dueAt == 0 && now-a.airedAt >= listedWithin {
			p.repeatIfMissed(n, now, a)
		}
	}
	if now >= n.air.busyUntil && !p.presumed.Empty() {
		p.stopPresuming(n, now)
	}
}

// hearListed notes that the peer has an aired message.
func (p *Peer) hearListed(n *Locked, now time.Duration, a *airing) {
	e := a.entry
	if e.Is(buffer.Gone) || in(p.known[a.id.Stream], e.Seq) {
		return
	}
	p.known.of(a.id.Stream).Add(e.Seq)
	p.presumed.Remove(e.Order)
	if a.aired == 0 || e.Stream.Kind.IsControl() {
		return
	}
	p.settle(n, now, e, routing.Stored)
	n.counters.Sent++
	n.note(events.Given, e, p.id, "")
}

// repeatIfMissed follows a beacon that came late enough to list a message which this node has aired.
func (p *Peer) repeatIfMissed(n *Locked, now time.Duration, a *airing) {
	switch {
	case a.gaveUp || a.began < p.countsFrom || in(p.known[a.id.Stream], a.id.Seq):
	case a.aired < maxAirings && p.awaits(n, a.entry):
		a.dueAt = now
		n.peers.signal()
	case p.presumed.Contains(a.entry.Order):
		p.considerAgain(a.entry)
	}
}
