package jms

import (
	"strconv"
	"strings"

	"github.com/jims-mesh/jims/internal/base/seqset"
)

// maxSeenRanges bounds a generation. An unbroken run of one sender's messages is one range.
const maxSeenRanges = 1 << 16

// seen remembers message IDs in bounded memory: when the newer of two generations is full, the older is dropped.
type seen struct {
	newer, older map[string]*seqset.Set
	ranges       int
}

func splitID(id string) (stream string, seq uint32) {
	stream, number, _ := strings.Cut(id, "-")
	if n, err := strconv.ParseUint(number, 10, 32); err == nil {
		return stream, uint32(n)
	}
	return id, 0
}

func (s *seen) has(id string) bool {
	stream, seq := splitID(id)
	newer, older := s.newer[stream], s.older[stream]
	inNewer := newer != nil && newer.Contains(seq)
	inOlder := older != nil && older.Contains(seq)
	return inNewer || inOlder
}

func (s *seen) add(id string) {
	if s.newer == nil || s.ranges >= maxSeenRanges {
		s.older = s.newer
		s.newer = map[string]*seqset.Set{}
		s.ranges = 0
	}
	stream, seq := splitID(id)
	set := s.newer[stream]
	if set == nil {
		set = new(seqset.Set)
		s.newer[strings.Clone(stream)] = set
	}
	before := len(set.Ranges())
	set.Add(seq)
	s.ranges += len(set.Ranges()) - before
}
