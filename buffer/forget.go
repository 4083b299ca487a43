package buffer

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message"
)

const (
	// Past these the history forgets what it safely can.
	maxHistories     = 1 << 16
	maxHistoryRanges = 1 << 20
	// overdraft is how many times those limits the history may reach, with streams that it must not forget.
	overdraft = 4
	// carriedMemory is how long a stream that only passed through is remembered: forgetting it costs a wasted copy at
	// worst.
	carriedMemory = 7 * 24 * time.Hour
	// assumedLife stands in for the lifetime of delivered messages whose stored history does not give one.
	assumedLife = 30 * 24 * time.Hour
)

// stake is what forgetting a stream's history would risk, from the least to the most.
type stake uint8

const (
	wastedCopy  stake = iota // it only passed through
	outboxState              // it was published here, and no copy can come back
	lateCopy                 // it was delivered here, and a node that was switched off may still have a copy
	ownCopy                  // it was published and delivered here, and a living copy may come back
	duplicate                // it was delivered here, and living copies are likely
)

func (h *history) stake(now time.Duration) stake {
	alive := now < h.aliveUntil
	switch {
	case h.own != nil && alive:
		return ownCopy
	case h.own != nil:
		return outboxState
	case alive:
		return duplicate
	case h.here:
		return lateCopy
	}
	return wastedCopy
}

// CanRemember reports whether the history has room to recognise a stream's duplicates. If not, its messages must wait
// with their carriers until others have expired.
func (s *Store) CanRemember(stream message.StreamID) bool {
	return !s.historyFull || s.histories[stream] != nil || s.streams[stream] != nil
}

// pruneHistories keeps the history within its limits. It never forgets another node's stream while a copy of a message
// that was delivered here may be alive.
func (s *Store) pruneHistories(now time.Duration) {
	ranges := 0
	for id, h := range s.histories {
		if h.stake(now) == wastedCopy && now-h.touched > carriedMemory {
			s.forget(id)
		} else {
			ranges += h.ranges()
		}
	}
	// Pruning goes a sixteenth below each limit, so that it is not needed again at once.
	const atLimit, belowLimit = 16, 15
	within := func(sixteenths int) bool {
		return len(s.histories) <= maxHistories*sixteenths/16 && ranges <= maxHistoryRanges*sixteenths/16
	}
	if !within(atLimit) {
		for _, id := range s.historiesByStake(now) {
			h := s.histories[id]
			risk := h.stake(now)
			mustStay := risk == duplicate || (risk == ownCopy && within(belowLimit*overdraft))
			if within(belowLimit) || mustStay {
				break
			}
			ranges -= h.ranges()
			s.forget(id)
		}
	}
	s.historyFull = !within(atLimit * overdraft)
	// A history that cannot shrink is not sorted again until it has grown.
	s.pruneAbove = len(s.histories) + maxHistories/16
}

// historiesByStake lists the streams with the least at stake first, and among those the oldest.
func (s *Store) historiesByStake(now time.Duration) []message.StreamID {
	return slices.SortedFunc(maps.Keys(s.histories), func(a, b message.StreamID) int {
		first, second := s.histories[a], s.histories[b]
		return cmp.Or(cmp.Compare(first.stake(now), second.stake(now)), cmp.Compare(first.touched, second.touched))
	})
}

func (s *Store) forget(stream message.StreamID) {
	for _, set := range s.histories[stream].fates {
		for _, r := range set.Ranges() {
			for page := r.First / historyPageSpan; page <= r.Last/historyPageSpan; page++ {
				s.changes.touchHistory(historyPage{stream, page})
			}
		}
	}
	delete(s.histories, stream)
	s.Checkpoint()
}
