package antientropy

const (
	// After one lane has had longestRun messages or chunks in a row, the others get a relief of their own.
	longestRun = 256
	relief     = 32
)

// standing is a batch's claim to go next.
type standing struct {
	rank uint32
	lane uint8
}

// turns chooses by rank, except that no origin can keep a contact to itself by flooding at the top priority.
type turns struct {
	lane          uint8
	run, relieved int
}

// choose returns the index of the first of the best candidates, or -1. One whose ready is false is passed over.
func (t *turns) choose(count int, candidate func(i int) (s standing, ready bool)) int {
	best, other := -1, -1
	var bestRank, otherRank uint32
	for i := range count {
		s, ready := candidate(i)
		if ready && (best < 0 || s.rank > bestRank) {
			best, bestRank = i, s.rank
		}
		if ready && s.lane != t.lane && (other < 0 || s.rank > otherRank) {
			other, otherRank = i, s.rank
		}
	}
	if other >= 0 && t.run >= longestRun {
		return other
	}
	return best
}

func (t *turns) served(lane uint8, count int) {
	switch {
	case lane == t.lane:
		t.run = min(t.run+count, longestRun)
	case t.run < longestRun:
		*t = turns{lane: lane, run: count}
	default:
		if t.relieved += count; t.relieved >= relief {
			t.run, t.relieved = 0, 0
		}
	}
}
