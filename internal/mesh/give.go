package mesh

import (
	"errors"
	"sync/atomic"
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
	// newTickets is set while tickets set aside in this contact have yet to leave.
	newTickets bool
}

// Lend implements antientropy.Giver.
func (k *Contact) Lend(batches []antientropy.Batch) <-chan struct{} {
	c := k.core
	c.Lock()
	defer c.Unlock()
	now, mustLast, ours := c.store.Now(), false, false
	for _, batch := range batches {
		stream := c.store.Stream(batch.Stream)
		if stream == nil {
			continue
		}
		wanted := k.peer.audienceFor(stream).wants
		ours = ours || stream.Origin == c.self && !stream.Kind.IsControl()
		for _, r := range batch.Seqs.Ranges() {
			for e := range stream.Between(r.First, r.Last) {
				mustLast = k.lend(now, e, wanted) || mustLast
			}
		}
	}
	if mustLast {
		c.lending = c.Commit().Done() // even if it fails: a failing disk is all the more reason to pass messages on
	} else if !ours {
		return nil
	}
	return c.lending // another contact's may be the one that makes these Sent
}

// lend reports whether it changed anything that must be on disk before the message leaves.
func (k *Contact) lend(now time.Duration, e *buffer.Entry, wanted bool) (mustLast bool) {
	c, p := k.core, k.peer
	if _, again := k.loans[e.ID()]; again || !e.Is(buffer.Shared) {
		return false
	}
	if e.Stream.Kind.IsControl() {
		k.loans[e.ID()] = loan{}
		return false
	}
	// Tickets and room may have run out since the offer.
	if _, ok := p.rank(now, e, wanted); !ok {
		return false
	}
	p.room.Sent(e.Size())
	keep, give := c.policy.Split(now, p.key, c.viewOf(now, e))
	if p.far != nil {
		keep, give = e.Copy, c.farCopy(now, c.viewOf(now, e))
	}
	l := loan{give, true, keep.Owes(p.key) && !e.Copy.Owes(p.key)}
	k.loans[e.ID()] = l
	leaving := e.Is(buffer.Own) && !e.Is(buffer.Sent)
	if leaving {
		c.store.MarkSent(e)
	}
	if l.newTickets {
		c.store.Save(e)
	} else if keep != e.Copy {
		c.store.SaveLater(e)
	}
	e.Copy = keep
	return leaving || l.newTickets
}

// recall takes back the tickets of a message that never left.
func (k *Contact) recall(now time.Duration, e *buffer.Entry, l loan) {
	if e != nil && l.newTickets {
		k.peer.settle(now, e, routing.Refused)
	}
}

// Load implements antientropy.Giver.
func (k *Contact) Load(id message.ID) (parcel antientropy.Parcel, chunks antientropy.Chunks, ok bool) {
	c := k.core
	c.Lock()
	defer c.Unlock()
	l, lent := k.loans[id]
	e, now := c.store.Get(id), c.store.Now()
	if !lent || e == nil || e.Deadline <= now {
		return parcel, nil, false
	}
	m, err := c.store.Read(e)
	if err != nil {
		return parcel, nil, false
	}
	if m.Chunked() {
		body, err := c.store.OpenBody(e, m)
		if err != nil {
			return parcel, nil, false
		}
		u := &upload{CheckedBody: CheckedBody{c, e, body}}
		chunks, c.uploads[u] = u, struct{}{}
	}
	k.loans[id] = loan{give: l.give, data: l.data}
	return antientropy.Parcel{Message: m, Age: m.Lifetime() - (e.Deadline - now), Copy: l.give}, chunks, true
}

// Doubt implements antientropy.Giver.
func (k *Contact) Doubt(id message.ID) {
	c := k.core
	c.Lock()
	defer c.Unlock()
	e := c.store.Get(id)
	if e == nil {
		return
	}
	m, err := c.store.Read(e)
	if err != nil {
		return
	}
	c.Unlock()
	err = new(message.Verifier).Verify(m)
	if c.Lock(); err != nil {
		c.store.Remove(e, buffer.BadlySigned)
	}
}

// CheckedBody reads a long body, and sets its message aside if a chunk is damaged.
type CheckedBody struct {
	Core  *Core
	Entry *buffer.Entry
	*buffer.Body
}

// ReadChunk is buffer.Body's. The caller does not hold the lock.
func (b CheckedBody) ReadChunk(index int, into []byte) ([]byte, error) {
	chunk, err := b.Body.ReadChunk(index, into)
	if err != nil && !errors.Is(err, buffer.ErrUnreadable) {
		b.Core.Lock()
		b.Core.store.Quarantine(b.Entry, err)
		b.Core.Unlock()
	}
	return chunk, err
}

// upload is a long body that is being sent, whose progress the user can see.
type upload struct {
	CheckedBody
	reached atomic.Uint32 // chunks
}

func (u *upload) ReadChunk(index int, into []byte) ([]byte, error) {
	u.reached.Store(uint32(index + 1))
	return u.CheckedBody.ReadChunk(index, into)
}

func (u *upload) Close() error {
	u.Core.Lock()
	delete(u.Core.uploads, u)
	u.Core.Unlock()
	return u.CheckedBody.Close()
}

// Settle implements antientropy.Giver.
func (k *Contact) Settle(id message.StreamID, seqs seqset.Set, verdict wire.Verdict) {
	c, p := k.core, k.peer
	c.Lock()
	defer c.Unlock()
	now, stream := c.store.Now(), c.store.Stream(id)
	answer := routing.Refused
	switch verdict {
	case wire.Stored:
		answer, p.retryWait = routing.Stored, minRetry
		p.known.of(id).AddSet(seqs)
	case wire.Held:
		answer = routing.AlreadyHeld
		p.known.of(id).AddSet(seqs)
	default:
		if stream != nil && (!stream.Kind.IsControl() || verdict != wire.Gone) {
			p.declined.of(id).AddSet(seqs)
			p.noRoom(now)
		}
	}
	wanted := stream != nil && verdict != wire.Gone && p.audienceFor(stream).wants
	for _, r := range seqs.Ranges() {
		k.offered.of(id).RemoveRange(r)
		for e := range stream.Between(r.First, r.Last) {
			if wanted {
				c.noteDestinationsAnswer(now, e, answer)
			}
			if !e.Stream.Kind.IsControl() {
				k.settleEntry(now, e, verdict, answer)
			}
		}
	}
	if k.offered.of(id).Empty() {
		delete(k.offered, id)
	}
	if len(k.loans) > 0 {
		for seq := range seqs.All() {
			k.closeLoan(message.ID{Stream: id, Seq: seq}, verdict)
		}
	}
}

// noteDestinationsAnswer records what a node that wants a message has said to it.
func (c *Core) noteDestinationsAnswer(now time.Duration, e *buffer.Entry, answer routing.Answer) {
	c.store.SetFoundNoRoom(e, answer == routing.Refused)
	if answer != routing.Refused && e.Is(buffer.InSession) && !e.Is(buffer.Own) && len(c.viewOf(now, e).Targets) <= 1 {
		c.store.MarkHandedOver(e)
	}
}

func (k *Contact) closeLoan(id message.ID, verdict wire.Verdict) {
	if k.loans[id].data && verdict == wire.Stored {
		k.tally.Sent++
		k.core.counters.Sent++
		given := events.Event{Kind: events.Given, Stream: id.Stream, Seqs: seqset.Range{First: id.Seq, Last: id.Seq}, Node: k.peer.id}
		if stream := k.core.store.Stream(id.Stream); stream != nil {
			given.Route = &stream.Route
		}
		k.core.events.Add(given)
	}
	delete(k.loans, id)
}

func (k *Contact) settleEntry(now time.Duration, e *buffer.Entry, verdict wire.Verdict, answer routing.Answer) {
	if verdict == wire.Gone {
		k.recall(now, e, k.loans[e.ID()])
		return
	}
	k.peer.settle(now, e, answer)
}

func (p *Peer) settle(now time.Duration, e *buffer.Entry, answer routing.Answer) {
	c := p.core
	if settled := c.policy.Settle(now, p.key, c.viewOf(now, e), answer); settled != e.Copy {
		e.Copy = settled
		c.store.SaveLater(e)
	}
}
