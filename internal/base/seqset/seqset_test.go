package seqset

import (
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestSetBehavesLikeAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := rapid.SampledFrom([]uint32{0, math.MaxUint32 - 60}).Draw(t, "base")
		var set Set
		model := map[uint32]bool{}
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			first := rapid.Uint32Range(0, 55).Draw(t, "first")
			r := Range{base + first, base + first + rapid.Uint32Range(0, 5).Draw(t, "more")}
			add := rapid.Bool().Draw(t, "add")
			if add {
				set.AddRange(r)
			} else {
				set.RemoveRange(r)
			}
			for n := uint64(r.First); n <= uint64(r.Last); n++ {
				if add {
					model[uint32(n)] = true
				} else {
					delete(model, uint32(n))
				}
			}
		}
		want := slices.Sorted(maps.Keys(model))
		if got := slices.Collect(set.All()); !slices.Equal(got, want) || set.Len() != uint64(len(want)) {
			t.Fatalf("got %v, want %v", got, want)
		}
		window := set.Within(Range{base + 10, base + 30})
		for i := range uint32(61) {
			n := base + i
			inWindow := model[n] && i >= 10 && i <= 30
			if set.Contains(n) != model[n] || window.Contains(n) != inWindow {
				t.Fatalf("wrong about %d in %v", n, set)
			}
		}
		for i := 1; i < len(set.ranges); i++ {
			if set.ranges[i].First <= set.ranges[i-1].Last+1 {
				t.Fatalf("ranges not merged: %v", set.ranges)
			}
		}
		if back, err := FromSpans(set.Spans()); err != nil || !slices.Equal(back.ranges, set.ranges) {
			t.Fatalf("round trip gave %v, %v; want %v", back, err, set)
		}
	})
}

func TestBadSpansAreRefused(t *testing.T) {
	for _, spans := range [][]uint32{{1}, {math.MaxUint32, 1}, {0, math.MaxUint32, 2, 0}} {
		if _, err := FromSpans(spans); err == nil {
			t.Errorf("%v was accepted", spans)
		}
	}
}
