package antientropy

import "github.com/jims-mesh/jims/internal/routing"

const (
	// After one lane has sent longestRun messages or chunks in a row, the other lanes may send relief of theirs.
	longestRun = 256
	relief     = 32
)

// precedence is what decides whether a batch goes next.
type precedence struct {
	rank uint32
	lane uint8
}

func (p precedence) longShot() bool { return routing.Rank(p.rank).LongShot() }

// turns chooses by rank, except that no origin can keep a contact to itself by flooding at the top priority.
type turns struct {
	lane     uint8 // the lane whose turn it is
	run      int   // how much it has sent in a row
	relieved int   // how much the others have sent since its run reached longestRun
}

// choose returns the index of the first of the best candidates, or -1. One whose ready is false is passed over.
func (t *turns) choose(count int, candidate func(i int) (p precedence, ready bool)) int {
	best, other := -1, -1
	var bestRank, otherRank uint32
	for i := range count {
		p, ready := candidate(i)
		if !ready {
			continue
		}
		if best < 0 || p.rank > bestRank {
			best, bestRank = i, p.rank
		}
		if p.lane != t.lane && (other < 0 || p.rank > otherRank) {
			other, otherRank = i, p.rank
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
		t.relieved += count
		if t.relieved >= relief {
			t.run, t.relieved = 0, 0
		}
	}
}
