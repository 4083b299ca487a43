package mesh

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/routing"
)

// In a buffer of largeBuffer messages or more, choosing the relay copies takes a while. So what the peer itself wants
// is offered first, and the relay copies are looked at wantedHeadStart later.
const (
	largeBuffer     = 20000
	wantedHeadStart = 30 * time.Millisecond
)

// batchKey is what the messages of one batch have in common.
type batchKey struct {
	stream  *buffer.Stream
	rank    routing.Rank
	partial bool
}

type batch struct {
	antientropy.Batch
	place routing.Place
}

// batcher gathers messages into batches.
type batcher struct {
	all   []*batch
	byKey map[batchKey]*batch
	// Messages mostly come in runs, so the last batch saves a look-up.
	last    *batch
	lastKey batchKey
}

func (b *batcher) add(e *buffer.Entry, rank routing.Rank, lanes *lanes) {
	key := batchKey{stream: e.Stream, rank: rank, partial: e.Is(buffer.Partial)}
	if key != b.lastKey {
		b.lastKey = key
		b.last = b.byKey[key]
	}
	if b.last == nil {
		b.last = &batch{place: routing.Place{Rank: rank, Arrived: e.Arrived}}
		b.last.Batch = antientropy.Batch{
			Shelf:   shelfOf(e.Stream.Kind),
			Stream:  e.Stream.ID,
			Rank:    uint32(rank),
			Wanted:  rank.Wanted(),
			Lane:    lanes.of(e.Stream.Origin.Key()),
			Partial: key.partial,
		}
		b.byKey[key] = b.last
		b.all = append(b.all, b.last)
	}
	b.last.Seqs.Add(e.Seq)
	b.last.place.Arrived = min(b.last.place.Arrived, e.Arrived)
}

// Candidates implements antientropy.Giver.
func (k *Contact) Candidates() (batches []antientropy.Batch, surveyed bool) {
	k.core.Do(func(n *Locked) { batches, surveyed = k.candidates(n) })
	return batches, surveyed
}

func (k *Contact) candidates(n *Locked) (batches []antientropy.Batch, surveyed bool) {
	now := n.Store.Now()
	leaving := k.leaving(now)
	gathered := batcher{byKey: map[batchKey]*batch{}}
	gather := func(e *buffer.Entry, rank routing.Rank) bool {
		if leaving && e.Stream.Kind.IsControl() && !e.Is(buffer.Own) {
			k.passedOver = cmp.Or(k.passedOver, now)
		} else {
			gathered.add(e, rank, &k.lanes)
		}
		return true
	}
	slowFirstLook := k.relayFrom == 0 && k.peer.stale && n.offerable.Counts[wire.Data] >= largeBuffer
	switch {
	case slowFirstLook && !k.yielding():
		k.relayFrom = now + wantedHeadStart
		surveyed = true
		k.peer.surveyWanted(n, now, gather)
		time.AfterFunc(wantedHeadStart+time.Millisecond, func() { wake.Up(k.changed) })
	case now >= k.relayFrom:
		k.relayFrom = now
		surveyed = k.peer.survey(n, now, true, gather)
	}
	k.peer.surveyPassing(n, now, true, gather)
	slices.SortFunc(gathered.all, func(a, b *batch) int { return a.place.Compare(b.place) })
	for _, b := range gathered.all {
		k.offered.of(b.Stream).AddSet(b.Seqs)
		if b.Partial {
			k.partial.of(b.Stream).AddSet(b.Seqs)
		}
		batches = append(batches, b.Batch)
	}
	return batches, surveyed
}

// leaving reports whether other nodes' control messages should wait for a later contact. In a crowd they keep coming,
// and a contact that has been asked to end would never do so if it passed each on. One that goes on regardless takes
// them up again.
func (k *Contact) leaving(now time.Duration) bool {
	const patience = 2 * time.Second
	if k.passedOver != 0 && now-k.passedOver >= patience {
		k.yield = nil
		k.passedOver = 0
		k.peer.stale = true
	}
	return k.relayFrom != 0 && k.yielding()
}

const (
	laneCount         = 128 // so that each is one byte on the wire
	originsRemembered = 16 * laneCount
)

// lanes deals lanes to origins in turn, so that no origin shares a flooder's by chance or by its choice of key.
type lanes struct {
	byOrigin *cache.LRU[uint64, uint8]
	next     uint8
}

func (l *lanes) of(origin uint64) uint8 {
	if l.byOrigin == nil {
		l.byOrigin = cache.New[uint64, uint8](originsRemembered)
	}
	lane, dealt := l.byOrigin.Get(origin)
	if !dealt {
		lane = l.next
		l.next = (l.next + 1) % laneCount
		l.byOrigin.Add(origin, lane)
	}
	return lane
}

// Keys implements antientropy.Holder.
func (k *Contact) Keys(shelf wire.Shelf) []uint64 {
	return Get(k.core, func(n *Locked) []uint64 {
		keys := make([]uint64, 0, n.offerable.Counts[shelf])
		for e := range n.Store.Entries() {
			if e.Is(buffer.Shared) && shelfOf(e.Stream.Kind) == shelf {
				keys = append(keys, e.ID().Key())
			}
		}
		return keys
	})
}
