package mesh

import (
	"context"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

const (
	// stalledAfter is how long a silent contact keeps others from fetching what it asked for.
	stalledAfter  = 1500 * time.Millisecond
	sameAgeWithin = 100 * time.Millisecond
	// judgedAtOnce bounds the time for which one offer holds the lock.
	judgedAtOnce = 1 << 15
)

// standingOf says whether the node has, or is done with, a message. Otherwise it returns Want.
func (c *Core) standingOf(id message.ID) wire.Verdict {
	stream := c.store.Stream(id.Stream)
	switch e := stream.Get(id.Seq); {
	case e != nil && e.Is(buffer.Partial):
		return wire.Want
	case e != nil && e.Is(buffer.Pending):
		return wire.Busy
	case e != nil, c.store.Fate(id) != buffer.NoFate, c.receipts.finished(id), c.barred(id),
		stream != nil && stream.Kind.IsControl() && stream.Last().Seq > id.Seq:
		return wire.Held
	}
	return wire.Want
}

// Judge implements antientropy.Taker.
func (k *Contact) Judge(stream message.StreamID, offered seqset.Set, limit int) map[wire.Verdict]*seqset.Set {
	c := k.core
	c.Lock()
	defer c.Unlock()
	verdicts := map[wire.Verdict]*seqset.Set{wire.Want: {}, wire.Held: {}, wire.Refused: {}, wire.Busy: {}}
	now, judged, wanted, reminded := c.store.Now(), 0, 0, false
	var diskErr error
	for seq := range offered.All() {
		id := message.ID{Stream: stream, Seq: seq}
		verdict := c.standingOf(id)
		if verdict == wire.Held && !reminded && c.outlivedReceipt(id) {
			// The history has no routes, so a new receipt needs one of the stream's messages.
			if reminded = true; c.store.Writable(0) == nil {
				verdict = wire.Want
			}
		}
		if e := c.store.Get(id); e != nil && verdict == wire.Held {
			c.renewReceipt(e)
		}
		if verdict == wire.Want {
			if wanted == 0 && diskErr == nil {
				diskErr = k.checkDisk(now)
			}
			switch other := c.claims[id]; {
			case diskErr != nil:
				verdict = wire.Refused
			case other != nil && (other == k || now-other.progress < stalledAfter):
				verdict = wire.Busy
			case c.stillNoRoom(now, id):
				verdict = wire.Refused
			default:
				c.claims[id], k.progress, wanted = k, now, wanted+1
			}
		}
		verdicts[verdict].Add(seq)
		if judged++; wanted >= limit || judged >= judgedAtOnce {
			break
		}
	}
	if held := verdicts[wire.Held]; !held.Empty() && c.store.Stream(stream) != nil {
		k.peer.known.of(stream).AddSet(*held)
	}
	return verdicts
}

// checkDisk asks the system only now and then, since an offer may have thousands of streams. Take asks again.
func (k *Contact) checkDisk(now time.Duration) error {
	const trusted = 100 * time.Millisecond
	if now < k.diskGoodUntil {
		return nil
	}
	err := k.core.store.Writable(0)
	if err == nil {
		k.diskGoodUntil = now + trusted
	}
	return err
}

// Forgo implements antientropy.Taker.
func (k *Contact) Forgo(id message.ID) {
	k.core.Lock()
	defer k.core.Unlock()
	k.unclaim(id)
}

func (k *Contact) unclaim(id message.ID) {
	if k.core.claims[id] == k {
		delete(k.core.claims, id)
	}
}

// Take implements antientropy.Taker.
func (k *Contact) Take(ctx context.Context, parcels []antientropy.Parcel) []wire.Verdict {
	c, verdicts, size := k.core, make([]wire.Verdict, len(parcels)), int64(0)
	for _, parcel := range parcels {
		size += buffer.SizeOf(parcel.Message)
	}
	diskErr := c.store.Writable(size)
	c.Lock()
	k.progress = c.store.Now()
	for i, parcel := range parcels {
		k.unclaim(parcel.ID)
		if verdicts[i] = wire.Refused; diskErr != nil {
			continue
		}
		var e *buffer.Entry
		if e, verdicts[i] = k.admit(parcel); e != nil {
			k.received(e, parcel)
		}
	}
	return k.finish(ctx, verdicts)
}

// finish commits, releases the lock, and turns the verdicts to refusals if the disk fails.
func (k *Contact) finish(ctx context.Context, verdicts []wire.Verdict) []wire.Verdict {
	c := k.core
	c.releaseSessions()
	if c.announcer.reassert {
		c.announcer.review(c, c.store.Now()) // an epoch has been disowned, which the peer should hear at once
	}
	commit := c.Commit()
	usage := c.store.Usage()
	k.roomNews = k.roomNews || !evict.Roomy(usage.Limit-usage.Bytes, usage.Limit)
	c.Unlock()
	if commit.Wait(ctx) != nil {
		for i := range verdicts {
			verdicts[i] = wire.Refused
		}
	}
	return verdicts
}

// admit stores a parcel if the node lacks it and has room.
func (k *Contact) admit(parcel antientropy.Parcel) (*buffer.Entry, wire.Verdict) {
	c, now := k.core, k.core.store.Now()
	deadline := now + parcel.Lifetime() - max(parcel.Age, 0)
	newcomer := c.entryFor(parcel, deadline)
	if c.outlivedReceipt(parcel.ID) {
		c.receiptAgain(newcomer)
	}
	if c.standingOf(parcel.ID) != wire.Want || c.denied[parcel.Origin] || parcel.Age >= parcel.Lifetime() {
		return nil, wire.Held
	}
	if c.store.Get(parcel.ID) != nil {
		return nil, wire.Refused // a long message has been begun under this number, so its origin has used it twice
	}
	if parcel.Kind == message.KindQueue && anyCovers(c.receipts.onPageOf(newcomer), newcomer) {
		c.store.SetFate(parcel.ID, buffer.FateDelivered) // so that it is not fetched again
		return nil, wire.Held
	}
	if c.wants(&newcomer.Stream.Route) && c.refuseIfNeverFits(now, newcomer, parcel.Message) {
		return nil, wire.Held
	}
	if parcel.Origin == c.self {
		c.noteEpoch(identity.Epoch(parcel.Epoch))
	}
	addition := buffer.Addition{Message: parcel.Message, Deadline: deadline, Copy: newcomer.Copy}
	if c.findRoom(now, newcomer, parcel.Message) {
		if e, err := c.store.Add(addition); err == nil {
			c.letIn(parcel.ID)
			c.receipts.awaitPages(e.Stream)
			return e, wire.Stored
		}
	}
	if !parcel.Kind.IsControl() {
		c.counters.Refused++
		c.events.Add(events.Event{Kind: events.Refused, Stream: parcel.ID.Stream, Seqs: seqset.Range{First: parcel.Seq, Last: parcel.Seq}, Route: new(parcel.Route()), Node: k.peer.id})
	}
	return nil, wire.Refused
}

// entryFor returns the entry that a parcel would have, for the questions that are asked before it is stored.
func (c *Core) entryFor(parcel antientropy.Parcel, deadline time.Duration) *buffer.Entry {
	stream := c.store.Stream(parcel.ID.Stream)
	if stream == nil {
		stream = &buffer.Stream{ID: parcel.ID.Stream, Route: parcel.Route()}
	}
	return &buffer.Entry{
		Stream: stream, Seq: parcel.Seq, Serial: parcel.Serial, Priority: parcel.Urgency(),
		Deadline: deadline, Copy: parcel.Copy.Received(),
	}
}

func (c *Core) findRoom(now time.Duration, newcomer *buffer.Entry, m *message.Message) bool {
	if m.Kind.IsControl() {
		return c.store.Admit(m, 0, false)
	}
	if c.wants(&newcomer.Stream.Route) {
		return c.roomForWanted(now, newcomer, m)
	}
	view := c.viewOf(now, newcomer)
	view.Size, view.Age = buffer.SizeOf(m), m.Lifetime()-view.Remaining
	// Time in transit is not counted, so a later arrival looks a little younger. Without a margin, messages of one
	// age would keep displacing each other, and a carrier would end up with a random part of a session.
	margin := min(view.Remaining/100, sameAgeWithin)
	if m.Session != nil {
		margin = view.Remaining / 100
	}
	return c.store.Admit(m, evict.Value(view.Priority, view.Remaining-margin, c.policy.Scale(now, view)), view.Spare)
}

func (k *Contact) received(e *buffer.Entry, parcel antientropy.Parcel) {
	k.peer.known.of(e.Stream.ID).Add(e.Seq)
	if !parcel.Kind.IsControl() {
		k.tally.Received++
		k.core.counters.Received++
		k.peer.gaveMembers = k.peer.gaveMembers || e.Is(buffer.InSession)
		if k.core.signedForBefore(e) {
			k.core.store.MarkRedelivered(e)
		}
	}
	k.core.note(events.Received, e, k.peer.id, "")
	k.peer.noteArrival(e)
	k.core.arrived(e, parcel.Message)
}
