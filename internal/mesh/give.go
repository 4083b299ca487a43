package mesh

import (
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// loan is a message that a peer has asked for and not yet answered.
type loan struct {
	give routing.Copy
	data bool // not a control message
}

// Lend implements antientropy.Giver.
func (k *Contact) Lend(batches []antientropy.Batch) <-chan struct{} {
	return Get(k.core, func(n *Locked) <-chan struct{} {
		changed, own := k.lendAll(n, batches)
		if changed {
			n.ready.holdSends(n.Commit())
		}
		// Another contact's commit may be the one which records that a message of this node's has left.
		if changed || own {
			return n.ready.sends
		}
		return nil
	})
}

// lendAll reports whether it changed anything that must be on disk first, and whether any message is this node's.
func (k *Contact) lendAll(n *Locked, batches []antientropy.Batch) (changed, own bool) {
	now := n.Store.Now()
	for _, batch := range batches {
		stream := n.Store.Stream(batch.Stream)
		if stream == nil {
			continue
		}
		if stream.Origin == k.core.self && !stream.Kind.IsControl() {
			own = true
		}
		wanted := k.peer.wants(n, stream)
		for _, r := range batch.Seqs.Ranges() {
			for e := range stream.Between(r.First, r.Last) {
				if k.lend(n, now, e, wanted) {
					changed = true
				}
			}
		}
	}
	return changed, own
}

// lend reports whether it changed anything that must be on disk before the message leaves.
func (k *Contact) lend(n *Locked, now time.Duration, e *buffer.Entry, wanted bool) (changed bool) {
	p := k.peer
	if _, again := k.loans[e.ID()]; again || !e.Is(buffer.Shared) && !n.isPassing(e) {
		return false
	}
	if e.Stream.Kind.IsControl() {
		k.loans[e.ID()] = loan{}
		return false
	}
	// The room, or the reason for a copy, may have gone since the offer.
	if _, due := p.rank(n, now, e, wanted); !due {
		return false
	}
	p.room.Sent(e.Size())
	k.loans[e.ID()] = loan{give: p.stateFor(n, now, e), data: true}
	if !e.Is(buffer.Own) || e.Is(buffer.Sent) {
		return false
	}
	onDiskAlready := n.Store.Foreseen(e)
	n.Store.MarkSent(e)
	return !onDiskAlready
}

// Load implements antientropy.Giver.
func (k *Contact) Load(id message.ID) (parcel antientropy.Parcel, chunks antientropy.Chunks, ok bool) {
	k.core.Do(func(n *Locked) { parcel, chunks, ok = k.load(n, id) })
	return parcel, chunks, ok
}

func (k *Contact) load(n *Locked, id message.ID) (parcel antientropy.Parcel, chunks antientropy.Chunks, ok bool) {
	l, lent := k.loans[id]
	e := n.Store.Get(id)
	now := n.Store.Now()
	if !lent || e == nil || e.Deadline <= now {
		return parcel, nil, false
	}
	m, err := k.readToSend(n, e)
	if err != nil {
		return parcel, nil, false
	}
	if m.Chunked() {
		body, err := n.OpenBody(e, m)
		if err != nil {
			return parcel, nil, false
		}
		u := &upload{CheckedBody: body}
		n.transfers.uploads[u] = struct{}{}
		chunks = u
	}
	remaining := e.Deadline - now
	return antientropy.Parcel{Message: m, Age: m.Lifetime() - remaining, Copy: l.give}, chunks, true
}

// Doubt implements antientropy.Giver.
func (k *Contact) Doubt(id message.ID) {
	var e *buffer.Entry
	var m *message.Message
	k.core.Do(func(n *Locked) {
		e = n.Store.Get(id)
		if e != nil {
			m, _ = n.Store.Read(e) // the store reports what goes wrong
		}
	})
	if m != nil && new(message.Verifier).Verify(m) != nil {
		k.core.Do(func(n *Locked) { n.Store.Remove(e, buffer.BadlySigned) })
	}
}

// Settle implements antientropy.Giver.
func (k *Contact) Settle(id message.StreamID, seqs seqset.Set, verdict wire.Verdict) {
	k.core.Do(func(n *Locked) { k.settle(n, id, seqs, verdict) })
}

func (k *Contact) settle(n *Locked, id message.StreamID, seqs seqset.Set, verdict wire.Verdict) {
	seqs = k.settlePartial(n, id, seqs, verdict)
	if seqs.Empty() {
		k.offered.dropIfEmpty(id)
		return
	}
	now := n.Store.Now()
	stream := n.Store.Stream(id)
	answer := k.peer.hearVerdict(now, stream, id, seqs, verdict)
	wanted := stream != nil && verdict != wire.Gone && k.peer.wants(n, stream)
	if wanted {
		k.peer.mayHaveChanged(now) // its digests leave out what is in its own queues
	}
	for _, r := range seqs.Ranges() {
		k.offered.of(id).RemoveRange(r)
		for e := range stream.Between(r.First, r.Last) {
			if wanted {
				n.noteDestinationsAnswer(e, answer)
			}
			if !e.Stream.Kind.IsControl() && verdict != wire.Gone {
				k.peer.settle(n, now, e, answer)
			}
			if verdict == wire.Held {
				k.peer.noteLostAnswer(n, now, e, wanted)
			}
		}
	}
	k.offered.dropIfEmpty(id)
	if len(k.loans) > 0 {
		for seq := range seqs.All() {
			k.closeLoan(n, message.ID{Stream: id, Seq: seq}, verdict)
		}
	}
}

// hearVerdict notes what a verdict shows of the peer, and returns it as the policy's answer. The stream is nil if it is
// no longer held.
func (p *Peer) hearVerdict(
	now time.Duration, stream *buffer.Stream, id message.StreamID, seqs seqset.Set, verdict wire.Verdict,
) routing.Answer {
	switch verdict {
	case wire.Stored:
		p.retryWait = minRetry
		p.known.of(id).AddSet(seqs)
		return routing.Stored
	case wire.Held:
		p.known.of(id).AddSet(seqs)
		return routing.AlreadyHeld
	case wire.Refused:
		if stream != nil {
			p.refused.of(id).AddSet(seqs)
		}
	}
	// A control message that has gone has been replaced by a later one, so there is nothing to try again.
	replaced := stream != nil && stream.Kind.IsControl() && verdict == wire.Gone
	if stream != nil && !replaced {
		p.declined.of(id).AddSet(seqs)
		p.noRoom(now)
	}
	return routing.Refused
}

// noteDestinationsAnswer records what a node that wants a message has said to it.
func (n *Locked) noteDestinationsAnswer(e *buffer.Entry, answer routing.Answer) {
	n.Store.SetFoundNoRoom(e, answer == routing.Refused)
	if answer != routing.Refused && waitsForSession(e) && len(n.custody.Targets(e)) <= 1 {
		n.Store.MarkHandedOver(e)
	}
}

func (k *Contact) closeLoan(n *Locked, id message.ID, verdict wire.Verdict) {
	if k.loans[id].data && verdict == wire.Stored {
		k.tally.Sent++
		n.counters.Sent++
		given := eventOf(events.Given, id, k.peer.id)
		if stream := n.Store.Stream(id.Stream); stream != nil {
			given.Route = &stream.Route
		}
		k.core.events.Add(given)
	}
	delete(k.loans, id)
}

// noteLostAnswer is told that the peer holds a message. If that is one of this node's, which has left but which no
// carrier is known to have taken, then a contact was cut before the answer came.
func (p *Peer) noteLostAnswer(n *Locked, now time.Duration, e *buffer.Entry, wanted bool) {
	if e.Copy.Handed == 0 && e.Is(buffer.Sent) && e.Is(buffer.Own) && !wanted {
		p.settle(n, now, e, routing.Stored)
	}
}

// settle gives the policy the peer's answer on one message.
func (p *Peer) settle(n *Locked, now time.Duration, e *buffer.Entry, answer routing.Answer) {
	settled := n.policy.Settle(now, p.key, n.custody.View(now, e), answer)
	if settled != e.Copy {
		e.Copy = settled
		n.Store.SaveLater(e)
	}
}
