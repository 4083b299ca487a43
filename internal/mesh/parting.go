package mesh

import (
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// A neighbour at the edge of range comes and goes all day. If it comes back with the digests that it left with, it
// holds what it held, and there is no need to call it to find that out.

const (
	// partingsKept is how many neighbours that have left are remembered.
	partingsKept = 64
	// maxPartingRanges bounds the memory of one. Past it, the neighbour is not remembered.
	maxPartingRanges = 512
)

// parting is what a neighbour held when it left.
type parting struct {
	epoch    identity.Epoch
	digests  [wire.ShelfCount]uint64
	sameUpTo [wire.ShelfCount]uint32
	had      seqset.Set
}

// Remember keeps what is known of a neighbour that is about to Leave, and that has nothing left to give.
func (p *Peer) Remember() {
	p.core.Do(func(n *Locked) {
		had := p.ordersHeld(n)
		if len(had.Ranges()) <= maxPartingRanges {
			n.peers.partings.Add(p.id, &parting{epoch: p.epoch, digests: p.digests, sameUpTo: p.sameUpTo, had: had})
		}
	})
}

// ordersHeld restates what the peer is known to hold by the entries' Order, which takes far less memory. It leaves out
// what the peer wants for itself, since a destination can change its mind about that without a change in its digests.
func (p *Peer) ordersHeld(n *Locked) seqset.Set {
	orders := p.had.Clone()
	for id, seqs := range p.known {
		stream := n.Store.Stream(id)
		if stream == nil || p.wants(n, stream) {
			continue
		}
		for _, r := range seqs.Ranges() {
			for e := range stream.Between(r.First, r.Last) {
				if e.Is(buffer.Shared) && e.Order > p.sameUpTo[shelfOf(stream.Kind)] {
					orders.Add(e.Order)
				}
			}
		}
	}
	return orders
}

// recognise takes up what was remembered of a neighbour that has just been heard, and reports whether that still holds.
func (p *Peer) recognise(n *Locked, digests [wire.ShelfCount]uint64) bool {
	was, remembered := n.peers.partings.Peek(p.id)
	n.peers.partings.Remove(p.id)
	if !remembered || was.digests != digests || p.contact != nil {
		return false
	}
	p.epoch, p.digests = was.epoch, was.digests
	p.sameUpTo, p.had = was.sameUpTo, was.had
	return true
}
