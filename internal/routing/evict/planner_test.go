package evict

import (
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/testkit/golden"
)

// shelf is a buffer that does as its planner says, and counts the items visited.
type shelf struct {
	items          map[int]Item[int]
	free, capacity int64
	planner        *Planner[int]
	now            time.Duration
	next, visits   int
	promised       int // beside the items
}

func newShelf(capacity int64) *shelf {
	s := &shelf{items: make(map[int]Item[int]), free: capacity, capacity: capacity}
	s.planner = NewPlanner[int](s)
	return s
}

func (s *shelf) Evictable(time.Duration) iter.Seq[Item[int]] {
	s.visits += s.Len()
	return maps.Values(s.items)
}

func (s *shelf) Len() int { return len(s.items) + s.promised }

func (s *shelf) Lookup(_ time.Duration, key int) (Item[int], bool) {
	s.visits++
	item, ok := s.items[key]
	return item, ok
}

func (s *shelf) remove(keys ...int) (removed []Item[int]) {
	for _, key := range keys {
		removed = append(removed, s.items[key])
		s.free += s.items[key].Size
		delete(s.items, key)
	}
	return removed
}

func (s *shelf) offer(item Item[int]) (evicted []Item[int], ok bool) {
	if item.Key == 0 {
		s.next++
		item.Key = s.next
	}
	victims, ok := s.planner.Admit(s.now, item, s.free)
	evicted = s.remove(victims...)
	if ok {
		s.items[item.Key] = item
		s.free -= item.Size
	}
	return evicted, ok
}

func (s *shelf) fill(count int, item Item[int]) (admitted int) {
	for range count {
		if _, ok := s.offer(item); ok {
			admitted++
		}
	}
	return admitted
}

func TestValueGrowsWithPriorityAndLifetime(t *testing.T) {
	base := Value(4, time.Hour, 1)
	if Value(5, time.Hour, 1) != 2*base || Value(4, 2*time.Hour, 0.25) != base/2 || Value(9, -time.Hour, 1) != 0 {
		t.Error("the value is not 2^priority x remaining x scale")
	}
}

func TestSpareThenLowestGoAndTheWorthlessAreRefused(t *testing.T) {
	s := newShelf(40)
	for _, item := range []Item[int]{{Value: 3}, {Value: 1}, {Value: 9, Spare: true}, {Value: 2}} {
		item.Size = 10
		s.offer(item)
	}
	evicted, _ := s.offer(Item[int]{Size: 20, Value: 1.5})
	if len(evicted) != 2 || !evicted[0].Spare || evicted[1].Value != 1 {
		t.Errorf("evicted %+v", evicted)
	}
	for _, item := range []Item[int]{
		{Size: 10, Value: 1.5}, {Size: 30, Value: 1.8}, {Size: 41, Value: 99}, {Size: 10, Value: 99, Spare: true},
	} {
		if evicted, ok := s.offer(item); ok || len(evicted) > 0 {
			t.Errorf("%+v displaced %+v", item, evicted)
		}
	}
	if victims, ok := s.planner.MakeRoom(0, 40, s.free); !ok || len(victims) != 3 {
		t.Errorf("a promise got %v, %v", victims, ok)
	}
}

func TestAFloodCannotStarveOtherOrigins(t *testing.T) {
	flood, quiet := Item[int]{Origin: 1, Size: 10, Value: 1000}, Item[int]{Origin: 2, Size: 10, Value: 1}
	s := newShelf(16000)
	s.fill(2000, flood)
	if summary := s.planner.Summary(0, s.free, s.capacity); !summary.Accepts(2, 10, 1) || summary.Accepts(1, 10, 1000) {
		t.Errorf("summary %+v", summary)
	}
	if got := s.fill(500, quiet); got != 100 {
		t.Errorf("the quiet origin got %d in, want a sixteenth of 1600", got)
	}
	for range 5 {
		flood.Value++
		s.now += time.Hour
		if got := s.fill(2000, flood); got != 1500 {
			t.Fatalf("the flood got %d in, want 1500", got)
		}
	}
}

func TestTheLimitHoldsAndOnlyLesserItemsGo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newShelf(rapid.Int64Range(50, 3000).Draw(t, "capacity"))
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		origins := rapid.Uint64Range(1, 20).Draw(t, "origins")
		for range 1000 {
			s.now += time.Duration(random.IntN(500)) * time.Microsecond
			item := Item[int]{
				Key: 1 + random.IntN(400), Origin: random.Uint64N(origins), Size: 1 + random.Int64N(40),
				Value: random.Float32(), Spare: random.IntN(9) == 0,
			}
			if _, held := s.items[item.Key]; held {
				s.remove(item.Key)
				continue
			}
			fits := item.Size <= s.free
			evicted, ok := s.offer(item)
			if s.free < 0 || fits && !ok || (fits || !ok) && len(evicted) > 0 {
				t.Fatalf("%+v: admitted %v, evicted %+v, leaving %d free", item, ok, evicted, s.free)
			}
			for _, victim := range evicted {
				if victim.Size == 0 || !displaces(item, victim) && s.planner.used[item.Origin] > s.planner.share {
					t.Fatalf("%+v displaced %+v", item, victim)
				}
			}
		}
	})
}

func TestEvictionCostDoesNotGrowWithTheBuffer(t *testing.T) {
	for _, count := range []int{2000, 100_000} {
		s := newShelf(int64(count))
		for i := range count {
			s.offer(Item[int]{Size: 1, Value: float32(i)})
		}
		for i := range count / 4 {
			s.now += time.Microsecond
			evicted, _ := s.offer(Item[int]{Size: 1, Value: float32(count + i)})
			if len(evicted) != 1 || evicted[0].Value != float32(i) {
				t.Fatalf("eviction %d took %+v", i, evicted)
			}
			s.offer(Item[int]{Size: 1, Value: -1})
		}
		if each := s.visits / (count / 4); each > 50 {
			t.Errorf("with %d items, each eviction visited %d", count, each)
		}
	}
}

func TestABufferOfPromisesIsNotScannedForEachSummary(t *testing.T) {
	s := newShelf(1 << 20)
	s.promised, s.free = 100000, 0
	for range 1000 {
		s.now += time.Millisecond
		if summary := s.planner.Summary(s.now, s.free, s.capacity); summary.Accepts(1, 1, 1e9) {
			t.Fatalf("it has room: %+v", summary)
		}
	}
	if s.visits != s.promised {
		t.Errorf("%d visits to %d messages", s.visits, s.promised)
	}
}

func TestALargeBufferGivesUpSpareCopiesWithoutAScan(t *testing.T) {
	s := newShelf(largeStore)
	for i := range largeStore {
		s.offer(Item[int]{Origin: 1, Size: 1, Value: 1, Spare: i < 101})
	}
	s.offer(Item[int]{Origin: 1, Size: 1, Value: 2})
	s.visits = 0
	for range 100 {
		s.now += time.Hour
		summary := s.planner.Summary(s.now, s.free, s.capacity)
		evicted, ok := s.offer(Item[int]{Origin: 1, Size: 1, Value: 2})
		if !summary.Accepts(1, 1000, 0.5) || !ok || !evicted[0].Spare || s.visits > largeStore/10 {
			t.Fatalf("told %+v, then evicted %+v, after %d visits", summary, evicted, s.visits)
		}
	}
	// Once they have gone, what has changed since the scan counts.
	s.now += time.Hour
	s.items[500] = Item[int]{Key: 500, Origin: 1, Size: 1, Value: 9, Spare: true}
	if evicted, _ := s.offer(Item[int]{Origin: 1, Size: 1, Value: 2}); len(evicted) != 1 || evicted[0].Key != 500 {
		t.Errorf("evicted %+v", evicted)
	}
}

func TestSummaryFormat(t *testing.T) {
	want := Summary{Room: 1000, Lowest: 2.5, Share: 64, Crowded: []uint64{7, 1 << 60}}
	encoded, _ := want.MarshalMsg(nil)
	golden.Check(t, "summary", encoded)
	var got Summary
	if _, err := got.UnmarshalMsg(encoded); err != nil || !slices.Equal(got.Crowded, want.Crowded) {
		t.Errorf("got %+v, %v", got, err)
	}
	got.Sent(990)
	if got.Accepts(7, 11, 2.5) || !got.Accepts(7, 10, 0) || !got.Accepts(7, 11, 3) {
		t.Errorf("after sending, %+v", got)
	}
}

func FuzzSummary(f *testing.F) {
	seed, _ := (&Summary{Room: 1, Crowded: []uint64{1}}).MarshalMsg(nil)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		var s Summary
		if _, err := s.UnmarshalMsg(b); err == nil && len(s.Crowded) > 64 {
			t.Errorf("%d origins were accepted", len(s.Crowded))
		}
	})
}

func BenchmarkAdmitAmongAMillion(b *testing.B) {
	s, random := newShelf(1_000_000), rand.New(rand.NewPCG(1, 1))
	for range s.capacity {
		s.offer(Item[int]{Size: 1, Value: random.Float32()})
	}
	for b.Loop() {
		s.offer(Item[int]{Size: 1, Value: 0.5 + random.Float32()})
	}
}
