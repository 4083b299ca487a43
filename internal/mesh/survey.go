package mesh

import (
	"bytes"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// A survey finds what a peer should be offered. Package routing decides about each message, and this file saves asking
// it about those that the peer has, or that have been asked about already.

// surveyCost, for each entry and each peer, spaces the looks at the whole buffer, so that they take a small share of a
// slow processor.
const surveyCost = 4 * time.Microsecond

// generation changes when a message that was not chosen for a peer may be now.
type generation struct{ policy, targets uint64 }

// targetsGeneration changes when any message may have gained a target, or a way out of the group.
func (n *Locked) targetsGeneration() uint64 { return n.custody.Generation() + n.peers.uplink.revision }

// visitor is given a message to offer, and reports whether it wants more.
type visitor func(e *buffer.Entry, rank routing.Rank) bool

// peersStream is what a survey has looked up about the peer and one stream.
type peersStream struct {
	stream                 *buffer.Stream
	wanted                 bool
	has, declined, offered *seqset.Set
	sameUpTo               uint32
	// receipts are the peer's on the stream. They, and its receipts by page, count only if heedReceipts is set.
	receipts     receipts.List
	heedReceipts bool
}

func (p *Peer) lookUp(n *Locked, stream *buffer.Stream) peersStream {
	s := peersStream{
		stream:   stream,
		wanted:   p.wants(n, stream),
		has:      p.known[stream.ID],
		declined: p.declined[stream.ID],
		sameUpTo: p.sameUpTo[shelfOf(stream.Kind)],
	}
	if p.contact != nil {
		s.offered = p.contact.offered[stream.ID]
	}
	// The receipts under a clone's ID may be this node's own.
	if stream.Kind == message.KindTopic && p.id != p.core.self {
		s.receipts = n.receipts.OnStream(stream.ID).SignedBy(p.key)
		s.heedReceipts = true
	}
	return s
}

// wants reports whether the peer is a destination of a stream.
func (p *Peer) wants(n *Locked, stream *buffer.Stream) bool {
	if stream.Kind != message.KindTopic {
		return stream.Kind == message.KindQueue && stream.Node == p.id
	}
	// The filter in its beacon can match a topic that it does not want. Its announcement is exact, and is up to date if
	// it gives the same filter.
	if listing := n.directory.Get(p.id); listing != nil && bytes.Equal(listing.Filter, p.topics) {
		return listing.Interests.Wants(stream.Name)
	}
	return p.topics.Wants(stream.Name)
}

func in(set *seqset.Set, seq uint32) bool { return set != nil && set.Contains(seq) }

// survey visits what the peer should be offered and has not been: the new entries, or all of them when something has
// changed that could alter an earlier answer. It reports whether it looked at all of them. Unless taking is set, the
// next survey visits the same ones again.
func (p *Peer) survey(n *Locked, now time.Duration, taking bool, visit visitor) (whole bool) {
	if p.doubtAt != 0 && now >= p.doubtAt {
		p.doubt(n, now)
	} else if p.retryAt != 0 && now >= p.retryAt {
		p.forgetRoom(now)
	}
	current := generation{policy: n.policy.Generation(p.key), targets: n.targetsGeneration()}
	outdated := current != p.generation && now >= p.nextSurvey
	fresh, canCatchUp := n.offerable.since(p.cursor)
	whole = p.stale || outdated || !canCatchUp
	if len(p.revisit) > 0 {
		fresh = slices.Concat(p.revisit, fresh)
	}
	entries := slices.Values(fresh)
	if whole {
		entries = n.Store.Entries()
	}

	var s peersStream
	found := false
	for e := range entries {
		if e == nil {
			continue
		}
		if e.Stream != s.stream {
			s = p.lookUp(n, e.Stream)
		}
		rank, due := p.consider(n, now, e, &s)
		found = found || due
		if due && !visit(e, rank) {
			break
		}
	}
	if found && !taking {
		p.stale = whole
		return whole
	}
	p.cursor = n.offerable.latest
	p.revisit = nil
	if whole {
		p.stale = false
		p.generation = current
		p.nextSurvey = now + time.Duration(n.offerable.count())*time.Duration(len(n.peers.all))*surveyCost
	}
	return whole
}

// surveyWanted visits only what the peer itself wants, and control messages.
func (p *Peer) surveyWanted(n *Locked, now time.Duration, visit visitor) {
	for stream := range n.Store.Streams() {
		s := p.lookUp(n, stream)
		if !s.wanted && !stream.Kind.IsControl() {
			continue
		}
		for e := range stream.Entries() {
			if rank, due := p.consider(n, now, e, &s); due {
				visit(e, rank)
			}
		}
	}
}

// consider decides whether to offer the peer one entry.
func (p *Peer) consider(n *Locked, now time.Duration, e *buffer.Entry, s *peersStream) (rank routing.Rank, due bool) {
	offerable := e.Is(buffer.Shared) && !e.Is(buffer.Gone) && now < e.Deadline
	if !offerable || in(s.offered, e.Seq) || in(s.declined, e.Seq) {
		return 0, false
	}
	if p.holds(n, e, s) {
		p.noteLostAnswer(n, now, e, s.wanted)
		return 0, false
	}
	if (s.wanted || e.Stream.Kind.IsControl()) && p.leftToTheAir(n, e, s) {
		return 0, false
	}
	if !e.Stream.Kind.IsControl() {
		return p.rank(n, now, e, s.wanted)
	}
	if p.canWait(n, e) {
		p.putOff = true
		return 0, false
	}
	return routing.ControlRank(e.Stream.Kind.IsReceipt()), true
}

// holds reports whether the peer is known to have a Shared entry.
func (p *Peer) holds(n *Locked, e *buffer.Entry, s *peersStream) bool {
	return e.Order <= s.sameUpTo || in(s.has, e.Seq) || p.had.Contains(e.Order) || p.hasReceipted(n, e, s)
}

func (p *Peer) hasReceipted(n *Locked, e *buffer.Entry, s *peersStream) bool {
	if !s.heedReceipts {
		return false
	}
	return s.receipts.Covers(e) || n.receipts.OnPageOf(e).SignedBy(p.key).Covers(e)
}

// rank decides on a topic or queue message that the peer is not known to have.
func (p *Peer) rank(n *Locked, now time.Duration, e *buffer.Entry, wanted bool) (rank routing.Rank, due bool) {
	inSession := e.Is(buffer.InSession)
	if wanted && e.Size() > p.wantedRoom {
		n.Store.SetFoundNoRoom(e, true)
		p.noRoom(now)
		return 0, false
	}
	if wanted {
		return routing.WantedRank(e.Priority, inSession, e.Copy), true
	}
	mayCarry := p.usable || p.link.Distant
	if !mayCarry || n.custody.GivenUp(e) {
		return 0, false
	}
	view := n.custody.View(now, e)
	carrier := routing.Carrier{
		Key:       p.key,
		Neighbour: p.usable,
		Bridge:    p.bridges(n, e, view),
		Room:      &p.room,
		RefusedIt: in(p.refused[e.Stream.ID], e.Seq),
	}
	rank, choice := routing.Relay(n.policy, now, carrier, view, inSession)
	if choice == routing.NoRoom {
		p.noRoom(now)
	}
	return rank, choice == routing.Chosen
}
