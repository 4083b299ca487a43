package mesh

import (
	"errors"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// A long message is offered onward while it is still arriving, so that it crosses many hops in little more than the
// time of one. Each peer is offered it once. If that comes to nothing, it is offered like any other when it is whole.

// passingFor is how long after a chunk has come the next is expected. A message that comes more slowly is not passed
// on, since the next hop's contact would idle until it was cut.
const passingFor = 10 * time.Second

var errSourceStalled = errors.New("the rest of the message has stopped coming")

// passing is a long message whose chunks are coming.
type passing struct {
	entry *buffer.Entry
	until time.Duration
	// spoken has the peers that it comes from, and those that have been offered it.
	spoken map[*Peer]bool
}

// noteChunk follows a chunk that has come from a peer.
func (n *Locked) noteChunk(e *buffer.Entry, from *Peer, sinceLast time.Duration) {
	isHome := e.Stream.Kind == message.KindQueue && e.Stream.Node == n.core.self
	if isHome || sinceLast >= passingFor || !e.Is(buffer.Partial) || e.Is(buffer.Gone) || len(n.peers.all) < 2 {
		return
	}
	m := n.transfers.passing[e.ID()]
	if m == nil {
		m = &passing{entry: e, spoken: map[*Peer]bool{}}
		n.transfers.passing[e.ID()] = m
	}
	m.until = n.Store.Now() + passingFor
	m.spoken[from] = true
	n.peers.signal()
}

func (n *Locked) isPassing(e *buffer.Entry) bool {
	m := n.transfers.passing[e.ID()]
	return m != nil && m.entry == e && n.Store.Now() < m.until && !e.Is(buffer.Gone)
}

// surveyPassing visits the passing messages that the peer should be offered. Unless taking is set, the next survey
// visits them again.
func (p *Peer) surveyPassing(n *Locked, now time.Duration, taking bool, visit visitor) {
	// A distant peer is left out, since a transfer that comes to nothing may have been paid for.
	if !p.abilities.Has(wire.ReadsSlices) || !p.link.Shared {
		return
	}
	for _, m := range n.transfers.passing {
		e := m.entry
		if m.spoken[p] || !e.Is(buffer.Partial) || !n.isPassing(e) || p.id == e.Stream.Origin {
			continue
		}
		s := p.lookUp(n, e.Stream)
		rank, due := p.rank(n, now, e, s.wanted)
		if due && !rank.LongShot() && !in(s.has, e.Seq) && !p.hasReceipted(n, e, &s) {
			m.spoken[p] = taking
			visit(e, rank)
		}
	}
}

// checkChunk says why a chunk of a message that is being sent cannot be read yet, if it cannot.
func (n *Locked) checkChunk(e *buffer.Entry, index int) error {
	have := n.transfers.partials[e.ID()]
	switch {
	case !e.Is(buffer.Partial), in(have, uint32(index)):
		return nil
	case n.isPassing(e):
		return antientropy.ErrNotYet
	}
	return errSourceStalled
}

// settlePartial returns the messages that a verdict counts for. It says nothing of the peer if an offer of a message
// that was still arriving came to nothing.
func (k *Contact) settlePartial(n *Locked, id message.StreamID, seqs seqset.Set, verdict wire.Verdict) seqset.Set {
	partial := k.partial[id]
	if partial == nil {
		return seqs
	}
	counted := seqs.Clone()
	for seq := range partial.All() {
		if !seqs.Contains(seq) || verdict == wire.Stored || verdict == wire.Held {
			continue
		}
		counted.Remove(seq)
		k.offered.of(id).Remove(seq)
		delete(k.loans, message.ID{Stream: id, Seq: seq})
		if e := n.Store.Stream(id).Get(seq); e != nil && e.Is(buffer.Shared) {
			k.peer.considerAgain(e)
			wake.Up(k.changed)
		}
	}
	partial.RemoveSet(seqs)
	k.partial.dropIfEmpty(id)
	return counted
}
