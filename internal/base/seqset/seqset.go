// Package seqset holds sets of sequence numbers as ranges, so that a million consecutive numbers cost eight bytes.
package seqset

import (
	"errors"
	"iter"
	"math"
	"slices"
	"sort"
)

// Range is every number from First to Last, both included.
type Range struct{ First, Last uint32 }

// Len counts the numbers in r.
func (r Range) Len() uint64 { return uint64(r.Last-r.First) + 1 }

// Set is a set of numbers. The zero value is empty. Copies share storage: use Clone before changing one.
type Set struct {
	ranges []Range // ascending, neither overlapping nor adjacent
}

// reaching returns the index of the first range that ends at or after n.
func (s *Set) reaching(n uint32) int {
	return sort.Search(len(s.ranges), func(i int) bool { return s.ranges[i].Last >= n })
}

// Contains reports whether n is in the set.
func (s *Set) Contains(n uint32) bool {
	i := s.reaching(n)
	return i < len(s.ranges) && s.ranges[i].First <= n
}

// Add inserts n.
func (s *Set) Add(n uint32) { s.AddRange(Range{n, n}) }

// AddRange inserts every number of r.
func (s *Set) AddRange(r Range) {
	from := s.reaching(max(r.First, 1) - 1)
	to := from
	for to < len(s.ranges) && uint64(s.ranges[to].First) <= uint64(r.Last)+1 {
		r = Range{min(r.First, s.ranges[to].First), max(r.Last, s.ranges[to].Last)}
		to++
	}
	s.ranges = slices.Replace(s.ranges, from, to, r)
}

// AddSet inserts every number of other.
func (s *Set) AddSet(other Set) {
	for _, r := range other.ranges {
		s.AddRange(r)
	}
}

// Remove takes n out.
func (s *Set) Remove(n uint32) { s.RemoveRange(Range{n, n}) }

// RemoveRange takes every number of r out.
func (s *Set) RemoveRange(r Range) {
	from := s.reaching(r.First)
	to := from
	for to < len(s.ranges) && s.ranges[to].First <= r.Last {
		to++
	}
	if from == to {
		return
	}
	kept := make([]Range, 0, 2)
	if first := s.ranges[from].First; first < r.First {
		kept = append(kept, Range{first, r.First - 1})
	}
	if last := s.ranges[to-1].Last; last > r.Last {
		kept = append(kept, Range{r.Last + 1, last})
	}
	if from == 0 && len(kept) == 0 {
		s.ranges = s.ranges[to:] // draining from the front must not shift the rest each time
		return
	}
	s.ranges = slices.Replace(s.ranges, from, to, kept...)
}

// RemoveSet takes every number of other out.
func (s *Set) RemoveSet(other Set) {
	for _, r := range other.ranges {
		s.RemoveRange(r)
	}
}

// Within returns the part of the set that lies in r.
func (s *Set) Within(r Range) Set {
	var part Set
	for i := s.reaching(r.First); i < len(s.ranges) && s.ranges[i].First <= r.Last; i++ {
		part.ranges = append(part.ranges, Range{max(r.First, s.ranges[i].First), min(r.Last, s.ranges[i].Last)})
	}
	return part
}

// Empty reports whether the set has no members.
func (s *Set) Empty() bool { return len(s.ranges) == 0 }

// Len counts the members.
func (s *Set) Len() uint64 {
	var n uint64
	for _, r := range s.ranges {
		n += r.Len()
	}
	return n
}

// Ranges returns the ascending ranges. The caller must not change them.
func (s *Set) Ranges() []Range { return s.ranges }

// All yields the members in ascending order.
func (s *Set) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, r := range s.ranges {
			for n := uint64(r.First); n <= uint64(r.Last); n++ {
				if !yield(uint32(n)) {
					return
				}
			}
		}
	}
}

// Clone returns an independent copy.
func (s *Set) Clone() Set { return Set{slices.Clone(s.ranges)} }

// Spans returns the form used on the wire and on disk: for each range, its distance from the end of the one
// before (or from zero), then its length less one. Small numbers encode in one byte.
func (s *Set) Spans() []uint32 {
	if s.Empty() {
		return nil
	}
	spans := make([]uint32, 0, 2*len(s.ranges))
	var end uint32
	for _, r := range s.ranges {
		spans = append(spans, r.First-end, r.Last-r.First)
		end = r.Last
	}
	return spans
}

// FromSpans reverses Spans.
func FromSpans(spans []uint32) (Set, error) {
	if len(spans)%2 != 0 {
		return Set{}, errors.New("sequence ranges: odd number of values")
	}
	var s Set
	var end uint64
	for i := 0; i < len(spans); i += 2 {
		first := end + uint64(spans[i])
		end = first + uint64(spans[i+1])
		if end > math.MaxUint32 {
			return Set{}, errors.New("sequence ranges: number past 2^32")
		}
		s.AddRange(Range{uint32(first), uint32(end)})
	}
	return s, nil
}
