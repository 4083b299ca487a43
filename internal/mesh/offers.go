package mesh

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// A rank is, from its top bits down: the class, the priority, the policy's preference, and a session member's turn.
const (
	relayClass   = 1 << 14
	wantedClass  = 2 << 14
	controlClass = 3 << 14

	priorityShift   = 10
	preferenceShift = 4
	lastTurn        = 1<<preferenceShift - 1
	topPreference   = 1<<(priorityShift-preferenceShift) - 1
)

// surveyCost spaces looks at the whole buffer, so that they take a small share of a slow processor.
const surveyCost = 4 * time.Microsecond

// With a largeBuffer, what the peer wants is offered before the relay copies are even looked at, which takes a while.
const (
	largeBuffer     = 20000
	wantedHeadStart = 30 * time.Millisecond
)

// audience is what one survey has looked up about a stream.
type audience struct {
	stream                 *buffer.Stream
	wants                  bool
	has, declined, offered *seqset.Set
	receipts               []*receipt // the peer's, for the stream
	byPage                 bool       // and its receipts by page count too
	sameUpTo               uint32
}

func (p *Peer) audienceFor(stream *buffer.Stream) audience {
	a := audience{stream: stream, has: p.known[stream.ID], declined: p.declined[stream.ID], sameUpTo: p.sameUpTo[shelfOf(stream.Kind)]}
	if p.contact != nil {
		a.offered = p.contact.offered[stream.ID]
	}
	switch stream.Kind {
	case message.KindQueue:
		a.wants = stream.Node == p.id
	case message.KindTopic:
		a.wants = p.wantsTopic(stream.Name)
		if p.id != p.core.self {
			a.receipts, a.byPage = p.core.receipts.from(stream.ID, p.key), true
		}
	}
	return a
}

// wantsTopic trusts the peer's filter, unless its announcement is as recent and so can expose a false positive.
func (p *Peer) wantsTopic(name string) bool {
	if node := p.core.directory.nodes[p.id]; node != nil && bytes.Equal(node.filter, p.topics) {
		return node.interests.Wants(name)
	}
	return p.topics.Wants(name)
}

func in(set *seqset.Set, seq uint32) bool { return set != nil && set.Contains(seq) }

// survey visits what the peer should be offered and has not been: the new entries, or all of them when something has
// changed that could alter an earlier answer. Unless the visitor is taking them, those that it saw stay due.
func (p *Peer) survey(now time.Duration, taking bool, visit func(e *buffer.Entry, rank uint32) bool) (whole bool) {
	c := p.core
	if now-p.trusted >= p.trustTime() {
		p.forget(now)
	} else if p.retryAt != 0 && now >= p.retryAt {
		p.forgetRoom(now)
	}
	generations := [2]uint64{c.policy.Generation(p.key), c.view.generation}
	behind := c.shelves.order - p.cursor
	entries := c.store.Entries()
	whole = p.stale || int64(behind) > int64(len(c.shelves.fresh)) || generations != p.generations && now >= p.nextSurvey
	if !whole {
		entries = slices.Values(c.shelves.fresh[len(c.shelves.fresh)-int(behind):])
	}
	var a audience
	found := false
	for e := range entries {
		if e == nil {
			continue
		}
		if e.Stream != a.stream {
			a = p.audienceFor(e.Stream)
		}
		if rank, ok := p.consider(now, e, &a); ok {
			if found = true; !visit(e, rank) {
				break
			}
		}
	}
	if found && !taking {
		p.stale = whole
		return whole
	}
	if p.cursor = c.shelves.order; whole {
		p.stale, p.generations, p.nextSurvey = false, generations, now+time.Duration(int(c.shelves.Counts[wire.Control]+c.shelves.Counts[wire.Data])*len(c.peers))*surveyCost
	}
	return whole
}

// surveyWanted visits only what the peer itself wants, and control messages.
func (p *Peer) surveyWanted(now time.Duration, visit func(e *buffer.Entry, rank uint32) bool) {
	for stream := range p.core.store.Streams() {
		a := p.audienceFor(stream)
		if !a.wants && !stream.Kind.IsControl() {
			continue
		}
		for e := range stream.Entries() {
			if rank, ok := p.consider(now, e, &a); ok {
				visit(e, rank)
			}
		}
	}
}

func (p *Peer) consider(now time.Duration, e *buffer.Entry, a *audience) (rank uint32, ok bool) {
	if !e.Is(buffer.Shared) || e.Is(buffer.Gone) || e.Deadline <= now || in(a.offered, e.Seq) || in(a.declined, e.Seq) {
		return 0, false
	}
	if e.Order <= a.sameUpTo || in(a.has, e.Seq) || p.hasReceipted(e, a) {
		if e.Copy.Owes(p.key) {
			p.settle(now, e, routing.AlreadyHeld)
		}
		return 0, false
	}
	if e.Stream.Kind.IsControl() {
		return controlClass | uint32(e.Stream.Kind&1), !p.passesOver(e) // receipts before announcements
	}
	return p.rank(now, e, a.wants)
}

func (p *Peer) hasReceipted(e *buffer.Entry, a *audience) bool {
	return anyCovers(a.receipts, e) || a.byPage && anyCovers(signedBy(p.core.receipts.onPageOf(e), p.key), e)
}

// rank decides on a topic or queue message that the peer is not known to have.
func (p *Peer) rank(now time.Duration, e *buffer.Entry, wanted bool) (rank uint32, ok bool) {
	c := p.core
	rank = uint32(e.Priority)<<priorityShift | lastTurn
	if e.Is(buffer.InSession) {
		// SU4: the members that fewest carriers have go first, so each carrier starts where the last one stopped.
		rank -= min(uint32(e.Copy.Handed), lastTurn)
	}
	if wanted && e.Size() > p.wantedRoom {
		c.store.SetFoundNoRoom(e, true)
		p.noRoom(now)
		return 0, false
	}
	if wanted {
		return wantedClass | rank, true
	}
	if e.Stream.Origin == p.id && !e.Copy.Owes(p.key) || !p.usable && p.far == nil {
		return 0, false
	}
	if c.givenUp(e) {
		return 0, false
	}
	view := c.viewOf(now, e)
	preference, ok := float32(bridgePreference), p.bridges(e, view)
	if !ok && p.far == nil {
		preference, ok = c.policy.Offer(now, p.key, view)
	}
	if !ok {
		return 0, false
	}
	if view.Size > p.room.Room && !p.room.Accepts(view.Origin, view.Size, evict.Value(e.Priority, view.Remaining, c.policy.PeerScale(now, p.key, view))) {
		p.noRoom(now)
		return 0, false
	}
	return relayClass | rank | quantise(preference)<<preferenceShift, true
}

// quantise keeps the order of a policy's preferences roughly, so that like messages still travel in runs.
func quantise(preference float32) uint32 {
	return uint32(min(max(topPreference/2+4*math.Log2(float64(max(preference, 1e-9))), 0), topPreference))
}

// Candidates implements antientropy.Giver.
func (k *Contact) Candidates() (batches []antientropy.Batch, surveyed bool) {
	c := k.core
	c.Lock()
	defer c.Unlock()
	type key struct {
		stream *buffer.Stream
		rank   uint32
	}
	type gathering struct {
		antientropy.Batch
		oldest time.Duration
	}
	var last key
	var current *gathering
	var all []*gathering
	byKey := map[key]*gathering{}
	now := c.store.Now()
	leaving := k.leaving(now)
	gather := func(e *buffer.Entry, rank uint32) bool {
		if leaving && e.Stream.Kind.IsControl() && !e.Is(buffer.Own) {
			k.passedOver = cmp.Or(k.passedOver, now)
			return true
		}
		if last != (key{e.Stream, rank}) {
			last = key{e.Stream, rank}
			if current = byKey[last]; current == nil {
				current = &gathering{antientropy.Batch{Shelf: shelfOf(e.Stream.Kind), Stream: e.Stream.ID, Rank: rank, Wanted: rank&controlClass == wantedClass, Lane: k.laneOf(e.Stream.Origin.Key())}, e.Arrived}
				byKey[last], all = current, append(all, current)
			}
		}
		current.Seqs.Add(e.Seq)
		current.oldest = min(current.oldest, e.Arrived)
		return true
	}
	switch {
	case k.relayFrom == 0 && !k.yielding() && k.peer.stale && c.shelves.Counts[wire.Data] >= largeBuffer:
		k.relayFrom, surveyed = now+wantedHeadStart, true
		k.peer.surveyWanted(now, gather)
		time.AfterFunc(wantedHeadStart+time.Millisecond, func() { wake.Up(k.changed) })
	case now >= k.relayFrom:
		k.relayFrom, surveyed = now, k.peer.survey(now, true, gather)
	}
	slices.SortFunc(all, func(a, b *gathering) int { return cmp.Or(cmp.Compare(b.Rank, a.Rank), cmp.Compare(a.oldest, b.oldest)) })
	for _, g := range all {
		k.offered.of(g.Stream).AddSet(g.Seqs)
		batches = append(batches, g.Batch)
	}
	return batches, surveyed
}

// leaving reports whether other nodes' control messages should wait for a later contact: in a crowd they keep coming,
// and passing each on would never free the slot. A contact that goes on regardless takes them up again.
func (k *Contact) leaving(now time.Duration) bool {
	const patience = 2 * time.Second
	if k.passedOver != 0 && now-k.passedOver >= patience {
		k.yield, k.passedOver, k.peer.stale = nil, 0, true
	}
	return k.relayFrom != 0 && k.yielding()
}

// laneOf deals lanes to origins in turn, so that no origin shares a flooder's by chance or by its choice of key.
func (k *Contact) laneOf(origin uint64) uint8 {
	const lanes = 128 // each is one byte on the wire
	lane, dealt := k.lanes[origin]
	if !dealt {
		if len(k.lanes) >= 16*lanes {
			clear(k.lanes)
		}
		lane = uint8(len(k.lanes) % lanes)
		k.lanes[origin] = lane
	}
	return lane
}

// Keys implements antientropy.Holder.
func (k *Contact) Keys(shelf wire.Shelf) []uint64 {
	c := k.core
	c.Lock()
	defer c.Unlock()
	keys := make([]uint64, 0, c.shelves.Counts[shelf])
	for e := range c.store.Entries() {
		if e.Is(buffer.Shared) && shelfOf(e.Stream.Kind) == shelf {
			keys = append(keys, e.ID().Key())
		}
	}
	return keys
}
