package mesh

import (
	"context"
	"slices"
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
	stalledAfter = 1500 * time.Millisecond
	// Copies do not displace each other if their ages differ by under 1/sameAgeShare of the life that is left. Outside
	// a session, that margin is at most sameAgeWithin.
	sameAgeShare  = 100
	sameAgeWithin = 100 * time.Millisecond
	// judgedAtOnce bounds the time for which one offer holds the lock.
	judgedAtOnce = 1 << 15
	// diskTrustedFor saves asking the system about the disk for each of an offer's thousands of streams.
	diskTrustedFor = 100 * time.Millisecond
)

// verdictOn says whether the node has, or is done with, a message. Otherwise it returns Want.
func (n *Locked) verdictOn(id message.ID) wire.Verdict {
	stream := n.Store.Stream(id.Stream)
	e := stream.Get(id.Seq)
	switch {
	case e != nil && e.Is(buffer.Partial):
		return wire.Want
	case e != nil && e.Is(buffer.Pending):
		return wire.Busy
	case e != nil, n.Store.Fate(id) != buffer.NoFate, n.receipts.Finished(id), n.refusals.Barred(id):
		return wire.Held
	case stream != nil && stream.Kind.IsControl() && stream.Last().Seq > id.Seq:
		return wire.Held // a later one has replaced it
	}
	return wire.Want
}

// Judge implements antientropy.Taker.
func (k *Contact) Judge(stream message.StreamID, offered seqset.Set, limit int) map[wire.Verdict]*seqset.Set {
	verdicts := map[wire.Verdict]*seqset.Set{wire.Want: {}, wire.Held: {}, wire.Refused: {}, wire.Busy: {}}
	k.core.Do(func(n *Locked) {
		j := judging{contact: k, now: n.Store.Now()}
		judged := 0
		for seq := range offered.All() {
			verdicts[j.judge(n, message.ID{Stream: stream, Seq: seq})].Add(seq)
			judged++
			if j.asked >= limit || judged >= judgedAtOnce {
				break
			}
		}
		if held := verdicts[wire.Held]; !held.Empty() && n.Store.Stream(stream) != nil {
			k.peer.known.of(stream).AddSet(*held)
		}
	})
	return verdicts
}

// judging is the answering of an offer of one stream's messages.
type judging struct {
	contact *Contact
	now     time.Duration
	asked   int
	// reminded is set once a message has been found to have outlived its receipt.
	reminded bool
	diskErr  error
}

func (j *judging) judge(n *Locked, id message.ID) wire.Verdict {
	verdict := n.verdictOn(id)
	if verdict == wire.Held && !j.reminded && n.receipts.Outlived(id) {
		// A new receipt needs the stream's route, which the history of fates lacks. So one message is fetched again.
		j.reminded = true
		if n.Store.Writable(0) == nil {
			verdict = wire.Want
		}
	}
	if verdict == wire.Want {
		return j.askFor(n, id)
	}
	if e := n.Store.Get(id); e != nil && verdict == wire.Held {
		n.receipts.Renew(e)
	}
	return verdict
}

// askFor has this contact fetch a message that the node lacks, unless it could not be stored or is on its way.
func (j *judging) askFor(n *Locked, id message.ID) wire.Verdict {
	k := j.contact
	if j.asked == 0 && j.diskErr == nil {
		j.diskErr = k.checkDisk(n, j.now)
	}
	fetcher := n.transfers.fetchers[id]
	switch {
	case j.diskErr != nil:
		return wire.Refused
	case fetcher != nil && fetcher.keepsFrom(k, j.now):
		return wire.Busy
	case n.room.StillNone(j.now, id):
		return wire.Refused
	}
	n.transfers.reserve(k, id, j.now)
	k.progress = j.now
	j.asked++
	return wire.Want
}

// checkDisk says why the disk cannot be written to. Its answer may be a little out of date, so Take asks again.
func (k *Contact) checkDisk(n *Locked, now time.Duration) error {
	if now < k.diskGoodUntil {
		return nil
	}
	err := n.Store.Writable(0)
	if err == nil {
		k.diskGoodUntil = now + diskTrustedFor
	}
	return err
}

// Forgo implements antientropy.Taker.
func (k *Contact) Forgo(id message.ID) {
	k.core.Do(func(n *Locked) {
		n.transfers.release(k, id)
		if k.fetching == 0 {
			n.releaseReceipts()
		}
	})
}

// Take implements antientropy.Taker.
func (k *Contact) Take(ctx context.Context, parcels []antientropy.Parcel) []wire.Verdict {
	var size int64
	for _, parcel := range parcels {
		size += buffer.SizeOf(parcel.Message)
	}
	diskErr := k.core.store.Writable(size)
	verdicts := make([]wire.Verdict, len(parcels))
	commit := Get(k.core, func(n *Locked) *buffer.Commit {
		k.progress = n.Store.Now()
		k.spell.taken += len(parcels)
		for _, parcel := range parcels {
			n.transfers.release(k, parcel.ID)
		}
		if diskErr != nil {
			return nil
		}
		n.gathering.withholding = k.midBacklog(k.progress, parcels)
		return k.takeAll(n, parcels, verdicts)
	})
	if diskErr != nil || commit != nil && commit.Wait(ctx) != nil {
		for i := range verdicts {
			verdicts[i] = wire.Refused
		}
	}
	return verdicts
}

// takeAll fills in the verdicts, which hold once the commit that it returns is on disk. That is nil if they need none.
func (k *Contact) takeAll(n *Locked, parcels []antientropy.Parcel, verdicts []wire.Verdict) *buffer.Commit {
	takeEach := func() {
		for i, parcel := range parcels {
			verdicts[i] = k.take(n, parcel)
		}
	}
	if len(n.ready.next) > 0 || slices.ContainsFunc(parcels, n.needsCommit) {
		takeEach()
		return k.commitTaken(n)
	}
	n.gathering.withholding = false
	n.Store.Unhurried(takeEach)
	n.reveal(n.ready.seal())
	return nil
}

// needsCommit reports false for another node's receipt that only brings a steady stream's last one up to date. That can
// go with the next reading's commit, which halves a sensor's writes. If a crash loses it, the node seems to its peers
// to have started afresh and is given it again, and the next one repeats it in any case.
func (n *Locked) needsCommit(parcel antientropy.Parcel) bool {
	const steadyFrom = 3 * time.Second
	stream := n.Store.Stream(parcel.ID.Stream)
	if !parcel.Kind.IsReceipt() || parcel.Origin == n.core.self || stream == nil {
		return true
	}
	sinceLast := n.Store.Now() - stream.Last().Arrived
	return sinceLast < steadyFrom || sinceLast > time.Minute
}

func (k *Contact) take(n *Locked, parcel antientropy.Parcel) wire.Verdict {
	e, verdict := k.admit(n, parcel)
	if e != nil {
		k.received(n, e, parcel)
	}
	return verdict
}

// commitTaken commits what has been taken, with whatever follows from it.
func (k *Contact) commitTaken(n *Locked) *buffer.Commit {
	n.sessions.Release()
	if n.announcer.Owes() {
		n.announcer.Review(n.Store.Now()) // an epoch has been disowned, which the peer should hear at once
	}
	if !n.gathering.withholding {
		n.releaseReceipts()
	}
	commit := n.Commit()
	n.gathering.withholding = false
	usage := n.Store.Usage()
	k.roomNews = k.roomNews || !evict.Roomy(usage.Limit-usage.Bytes, usage.Limit)
	return commit
}

// admit stores a parcel if the node lacks it and has room.
func (k *Contact) admit(n *Locked, parcel antientropy.Parcel) (*buffer.Entry, wire.Verdict) {
	now := n.Store.Now()
	newcomer := n.entryFor(parcel, now+parcel.Lifetime()-max(parcel.Age, 0))
	if verdict := n.screen(newcomer, parcel); verdict != wire.Want {
		return nil, verdict
	}
	if parcel.Origin == k.core.self {
		n.author.NoteEpoch(identity.Epoch(parcel.Epoch))
	}
	if n.findRoom(now, newcomer, parcel.Message) {
		addition := buffer.Addition{Message: parcel.Message, Deadline: newcomer.Deadline, Copy: newcomer.Copy}
		e, err := n.Store.Add(addition)
		if err == nil {
			n.room.LetIn(parcel.ID)
			n.receipts.StreamHeld(e.Stream)
			return e, wire.Stored
		}
	}
	if !parcel.Kind.IsControl() {
		n.counters.Refused++
		refused := eventOf(events.Refused, parcel.ID, k.peer.id)
		refused.Route = new(parcel.Route())
		k.core.events.Add(refused)
	}
	return nil, wire.Refused
}

// screen returns Want unless there is a reason, other than room, not to store a parcel.
func (n *Locked) screen(newcomer *buffer.Entry, parcel antientropy.Parcel) wire.Verdict {
	if n.receipts.Outlived(parcel.ID) {
		n.receipts.OweAgain(newcomer)
	}
	switch {
	case n.verdictOn(parcel.ID) != wire.Want, n.core.Denied(parcel.Origin), parcel.Age >= parcel.Lifetime():
		return wire.Held
	case n.Store.Get(parcel.ID) != nil:
		return wire.Refused // a long message has been begun under this number, so its origin has used it twice
	case n.receipts.FinishedByPage(newcomer):
		n.Store.SetFate(parcel.ID, buffer.FateDelivered) // so that it is not fetched again
		return wire.Held
	case n.directory.WantedHere(&newcomer.Stream.Route) && n.room.BarIfOversize(newcomer, parcel.Message):
		return wire.Held
	}
	return wire.Want
}

// entryFor returns the entry that a parcel would have, for the questions that are asked before it is stored.
func (n *Locked) entryFor(parcel antientropy.Parcel, deadline time.Duration) *buffer.Entry {
	stream := n.Store.Stream(parcel.ID.Stream)
	if stream == nil {
		stream = &buffer.Stream{ID: parcel.ID.Stream, Route: parcel.Route()}
	}
	return &buffer.Entry{
		Stream:   stream,
		Seq:      parcel.Seq,
		Serial:   parcel.Serial,
		Priority: parcel.Urgency(),
		Arrived:  n.Store.Now(),
		Deadline: deadline,
		Copy:     parcel.Copy.Received(),
	}
}

func (n *Locked) findRoom(now time.Duration, newcomer *buffer.Entry, m *message.Message) bool {
	if m.Kind.IsControl() {
		return n.Store.Admit(m, 0, false)
	}
	if n.directory.WantedHere(&newcomer.Stream.Route) {
		return n.room.ForWanted(now, newcomer, m)
	}
	view := n.custody.View(now, newcomer)
	view.Size = buffer.SizeOf(m)
	view.Age = m.Lifetime() - view.Remaining
	// Time in transit is not counted, so a later arrival looks a little younger. Without a margin, messages of one
	// age would keep displacing each other, and a carrier would end up with a random part of a session.
	margin := view.Remaining / sameAgeShare
	if m.Session == nil {
		margin = min(margin, sameAgeWithin)
	}
	value := evict.Value(view.Priority, view.Remaining-margin, n.policy.Scale(now, view))
	return n.Store.Admit(m, value, view.Spare)
}

// received follows a whole message that has come from the peer.
func (k *Contact) received(n *Locked, e *buffer.Entry, parcel antientropy.Parcel) {
	p := k.peer
	p.known.of(e.Stream.ID).Add(e.Seq)
	if !parcel.Kind.IsControl() {
		k.tally.Received++
		n.counters.Received++
		p.gaveMembers = p.gaveMembers || e.Is(buffer.InSession)
		if n.receipts.SignedForBefore(e) {
			n.Store.MarkRedelivered(e)
		}
	}
	n.note(events.Received, e, p.id, "")
	p.noteWayIn(n, e)
	n.arrived(e, parcel.Message)
}
