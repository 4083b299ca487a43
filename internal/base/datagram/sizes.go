package datagram

import "slices"

// rungs are the sizes of packet that are tried. 1,180 passes any tunnel, 1,352 a frame of 1,400 bytes, and 1,452 one of
// 1,500 over IPv6.
var rungs = [...]int{200, 500, 1180, 1352, 1452, MaxPacket}

const (
	firstRung = 2
	// So many packets must be lost in a row before their size is blamed; more, if one of that size has ever passed.
	// A radio that loses three packets in ten loses twelve in a row once in two million.
	lossesIfUntried, lossesIfPassed = 4, 12
	// maxTrialGap is the most packets between trials of a larger size.
	maxTrialGap = 512
)

// sizes finds the largest packet that a link passes. A link that drops large ones says nothing, so the only way to find
// out is to send one now and then. A trial carries data like any packet, and if it is lost that goes again.
type sizes struct {
	rung   int
	passed int // the largest size that has been acknowledged
	// losses counts, for each rung, the packets larger than that which have been lost since one last passed.
	losses [len(rungs)]int

	onTrial    bool
	untilTrial int // packets
	trialGap   int
}

func (s *sizes) current() int { return rungs[s.rung] }

// inDoubt reports whether the last large packet was lost.
func (s *sizes) inDoubt() bool { return slices.Max(s.losses[:]) > 0 }

// next returns the size of the next packet, given how many bytes wait.
func (s *sizes) next(waiting int) int {
	canRise := s.rung+1 < len(rungs) && waiting >= rungs[s.rung+1]
	if !canRise || s.onTrial {
		return s.current()
	}
	if s.untilTrial > 0 {
		s.untilTrial--
		return s.current()
	}
	s.onTrial = true
	return rungs[s.rung+1]
}

func (s *sizes) acknowledged(size int, trial bool) {
	s.passed = max(s.passed, size)
	if trial {
		s.onTrial = false
		s.trialGap = 0
	}
	if trial && size > s.current() {
		s.rung++
	}
	for rung, limit := range rungs {
		if size > limit {
			s.losses[rung] = 0
		}
	}
}

// lost steps down to the highest rung that a packet was too large for, once that has happened often enough. A packet
// need not be a full one: the link may not pass even the rung below the present one.
func (s *sizes) lost(size int, trial bool) {
	if trial {
		s.onTrial = false
		s.trialGap = min(2*s.trialGap+2, maxTrialGap)
		s.untilTrial = s.trialGap
		return
	}
	fitting, _ := slices.BinarySearch(rungs[:], size)
	below := fitting - 1
	if below < 0 || below >= s.rung {
		return
	}
	s.losses[below]++
	enough := lossesIfUntried
	if size <= s.passed {
		enough = lossesIfPassed
	}
	if s.losses[below] >= enough {
		s.rung = below
		clear(s.losses[below:])
	}
}
