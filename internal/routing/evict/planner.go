package evict

import (
	"cmp"
	"iter"
	"math"
	"slices"
	"time"
)

const (
	// A scan keeps the lowest sixteenth of the items, within these bounds.
	minBatch, maxBatch = 64, 16384
	// trustPerItem is how long a scan stays good for each item that it visited:
	// a small buffer is always judged afresh, and a million items every 100 s.
	trustPerItem = 100 * time.Microsecond
	// A largeStore takes too long to scan as a contact begins, so its spare copies are used up first, however old the
	// scan that found them.
	largeStore = 10000
	// A smallStore is scanned often, and its items take little memory.
	smallStore = 4096
	// With ampleRoom free, which few contacts fill, a peer need not know what could be evicted.
	ampleRoom = 16 << 20
	// An origin's share is 1/minShares of the evictable bytes, or less where that
	// would protect over half of them.
	minShares  = 16
	maxCrowded = 8
)

// Item is a message as eviction sees it.
type Item[K comparable] struct {
	Key    K
	Origin uint64
	Size   int64
	Value  float32 // from [Value]
	Spare  bool    // every known subscriber has it
}

// Store gives the items that may be evicted, valued at the given time. It leaves
// out those that the node has promised to keep.
type Store[K comparable] interface {
	Evictable(now time.Duration) iter.Seq[Item[K]]
	// Len counts what Evictable has to look through, promises included.
	Len() int
	// Lookup reports false for an item that has gone or may no longer be evicted.
	Lookup(now time.Duration, key K) (Item[K], bool)
}

// tier orders victims before their value does.
type tier uint8

const (
	spare tier = iota // every known subscriber has it
	ordinary
	protected // its origin is within its share
)

type candidate[K comparable] struct {
	key   K
	value float32
	tier  tier
}

// lastFirst sorts the next victim to the end, where removing it is cheap.
func lastFirst[K comparable](a, b candidate[K]) int {
	if a.tier != b.tier {
		return cmp.Compare(b.tier, a.tier)
	}
	return cmp.Compare(b.value, a.value)
}

// Planner chooses victims. One scan of the store yields a batch of them, so the
// cost of an eviction hardly grows with the buffer. It need not be told of
// deletions, and is not safe for concurrent use.
type Planner[K comparable] struct {
	store      Store[K]
	batch      []candidate[K]
	complete   bool             // the batch holds every evictable item
	goodUntil  time.Duration    // when the last scan becomes too old to use
	used       map[uint64]int64 // live bytes by origin
	share      int64            // the bytes that each origin may keep whatever their value
	spareBytes int64
}

// NewPlanner returns a planner for a store.
func NewPlanner[K comparable](store Store[K]) *Planner[K] {
	return &Planner[K]{store: store, used: make(map[uint64]int64), goodUntil: math.MinInt64}
}

// Admit decides on an evictable newcomer, given the free bytes. The caller
// deletes the victims and stores the newcomer. A refusal has no victims.
func (p *Planner[K]) Admit(now time.Duration, newcomer Item[K], free int64) (victims []K, ok bool) {
	if newcomer.Size > free {
		victims, ok = p.plan(now, &newcomer, newcomer.Size-free)
		if !ok {
			return nil, false
		}
	}
	if now < p.goodUntil {
		p.account(newcomer, newcomer.Size)
		p.enlist(newcomer)
	}
	return victims, true
}

// MakeRoom finds space for a message that the node promises to keep, whatever
// the victims are worth. It fails only if evicting everything would not do.
func (p *Planner[K]) MakeRoom(now time.Duration, size, free int64) (victims []K, ok bool) {
	if size <= free {
		return nil, true
	}
	return p.plan(now, nil, size-free)
}

// Roomy reports whether so much is free that a Summary costs nothing, and discourages no transfer.
func Roomy(free, capacity int64) bool { return free > min(capacity/2, ampleRoom) }

// Summary describes the buffer to a peer.
func (p *Planner[K]) Summary(now time.Duration, free, capacity int64) Summary {
	if Roomy(free, capacity) {
		return Summary{Room: free}
	}
	if p.outdated(now) || len(p.batch) == 0 && !p.complete {
		p.scan(now, 0)
	}
	s := Summary{Room: max(free, 0) + max(p.spareBytes, 0), Share: p.share}
	if now > p.goodUntil {
		return s // the scan is too old to turn anything away
	}
	if p.complete {
		s.Lowest = math.MaxFloat32
	}
	for _, c := range slices.Backward(p.batch) {
		if c.tier != spare {
			s.Lowest = c.value
			break
		}
	}
	s.Crowded = p.crowded()
	return s
}

// crowded lists the origins that are furthest beyond their share, the furthest first.
func (p *Planner[K]) crowded() []uint64 {
	type usage struct {
		origin uint64
		bytes  int64
	}
	before := func(a, b usage) bool { return a.bytes > b.bytes || a.bytes == b.bytes && a.origin < b.origin }
	furthest := make([]usage, 0, maxCrowded+1)
	for origin, bytes := range p.used {
		if bytes <= p.share {
			continue
		}
		at := len(furthest)
		for at > 0 && before(usage{origin, bytes}, furthest[at-1]) {
			at--
		}
		furthest = slices.Insert(furthest, at, usage{origin, bytes})
		furthest = furthest[:min(len(furthest), maxCrowded)]
	}
	origins := slices.Grow([]uint64(nil), len(furthest))
	for _, each := range furthest {
		origins = append(origins, each.origin)
	}
	return origins
}

// outdated reports whether the store must be scanned before the batch is used.
func (p *Planner[K]) outdated(now time.Duration) bool {
	if now < p.goodUntil {
		return false
	}
	p.complete = false
	for next := len(p.batch) - 1; next >= 0 && p.batch[next].tier == spare && p.store.Len() >= largeStore; next-- {
		if item, ok := p.store.Lookup(now, p.batch[next].key); ok && item.Spare {
			return false
		}
		p.batch = p.batch[:next]
	}
	return true
}

type outcome uint8

const (
	found     outcome = iota // enough victims
	outranked                // the next victim is worth as much as the newcomer
	exhausted                // the batch ran out
)

// plan frees need bytes for a newcomer, which is nil if it outranks everything.
func (p *Planner[K]) plan(now time.Duration, newcomer *Item[K], need int64) ([]K, bool) {
	fresh := p.outdated(now)
	if fresh {
		p.scan(now, 0)
	}
	for {
		victims, result := p.take(now, newcomer, need)
		switch {
		case result == found:
			return victims, true
		case result == outranked, p.complete && (fresh || newcomer != nil):
			return nil, false
		}
		// Only a fresh scan may turn down a promise.
		p.scan(now, 4*len(p.batch))
		fresh = true
	}
}

// take walks the batch from its lowest, and changes nothing unless it finds enough.
func (p *Planner[K]) take(now time.Duration, newcomer *Item[K], need int64) ([]K, outcome) {
	var taken []Item[K]
	// A newcomer within its origin's share gets in whatever its value.
	entitled := newcomer != nil && !newcomer.Spare && p.used[newcomer.Origin]+newcomer.Size <= p.share
	result, next := exhausted, len(p.batch)
	for next > 0 && result == exhausted {
		next--
		item, ok := p.store.Lookup(now, p.batch[next].key)
		switch {
		case !ok, p.batch[next].tier == spare && !item.Spare:
			p.batch = slices.Delete(p.batch, next, next+1)
			p.complete = p.complete && !ok
		case newcomer != nil && p.tierOf(item) == protected && item.Origin != newcomer.Origin:
			// It is passed over: a newcomer cannot take another origin's share.
		case newcomer != nil && !entitled && !displaces(*newcomer, item):
			result = outranked
		default:
			taken = append(taken, item)
			p.account(item, -item.Size)
			need -= item.Size
			if need <= 0 {
				result = found
			}
		}
	}
	if result != found {
		for _, item := range taken {
			p.account(item, item.Size)
		}
		return nil, result
	}
	// An item that was deleted and stored again may be in the batch twice.
	victims, seen := make([]K, 0, len(taken)), make(map[K]bool, len(taken))
	for _, item := range taken {
		if seen[item.Key] {
			p.scan(now, len(p.batch))
			return p.take(now, newcomer, need+totalSize(taken))
		}
		seen[item.Key] = true
		victims = append(victims, item.Key)
	}
	p.complete = p.complete && len(p.batch)-next == len(taken)
	p.batch = p.batch[:next]
	return victims, found
}

func totalSize[K comparable](items []Item[K]) (size int64) {
	for _, item := range items {
		size += item.Size
	}
	return size
}

func displaces[K comparable](newcomer, held Item[K]) bool {
	if newcomer.Spare != held.Spare {
		return held.Spare
	}
	return newcomer.Value > held.Value
}

func (p *Planner[K]) tierOf(item Item[K]) tier {
	switch {
	case item.Spare:
		return spare
	case p.used[item.Origin] <= p.share:
		return protected
	}
	return ordinary
}

func (p *Planner[K]) account(item Item[K], bytes int64) {
	if item.Spare {
		p.spareBytes += bytes
	} else {
		p.used[item.Origin] += bytes
	}
}

// enlist puts a newcomer into the batch if it ranks there.
func (p *Planner[K]) enlist(item Item[K]) {
	c := candidate[K]{item.Key, item.Value, p.tierOf(item)}
	at, _ := slices.BinarySearchFunc(p.batch, c, lastFirst)
	if at == 0 && !p.complete {
		return
	}
	p.batch = slices.Insert(p.batch, at, c)
	if len(p.batch) > 2*maxBatch {
		p.batch, p.complete = slices.Delete(p.batch, 0, len(p.batch)-maxBatch), false
	}
}

// scan measures each origin, then collects the lowest items: atLeast of them, if there are so many.
func (p *Planner[K]) scan(now time.Duration, atLeast int) {
	clear(p.used)
	p.spareBytes = 0
	var count int
	var total int64
	items := p.store.Evictable(now)
	if p.store.Len() < smallStore {
		valued := slices.AppendSeq(make([]Item[K], 0, p.store.Len()), items)
		items = slices.Values(valued) // each is then valued once, not twice
	}
	for item := range items {
		p.account(item, item.Size)
		total += item.Size
		count++
	}
	p.share = total / int64(max(minShares, 2*len(p.used)))
	p.goodUntil = now + time.Duration(p.store.Len())*trustPerItem

	size := max(atLeast, min(max(count/16, minBatch), maxBatch))
	p.batch, p.complete = p.batch[:0], true
	if count == 0 {
		return
	}
	trim := func() {
		slices.SortFunc(p.batch, lastFirst)
		if len(p.batch) > size {
			p.batch, p.complete = slices.Delete(p.batch, 0, len(p.batch)-size), false
		}
	}
	for item := range items {
		c := candidate[K]{item.Key, item.Value, p.tierOf(item)}
		if !p.complete && lastFirst(c, p.batch[0]) <= 0 {
			continue
		}
		p.batch = append(p.batch, c)
		if len(p.batch) >= 2*size {
			trim()
		}
	}
	trim()
}
