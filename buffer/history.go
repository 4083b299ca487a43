package buffer

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/seqset"
)

// Fate is what became of a message that the store no longer holds and will not take again.
type Fate uint8

// The fates.
const (
	NoFate Fate = iota
	FateDelivered
	FateExpired
	FateCancelled
	fateCount
)

const (
	maxHistories     = 1 << 16
	maxHistoryRanges = 1 << 20
	// carriedMemory is how long a stream that only passed through is remembered: forgetting it costs a wasted copy at worst.
	carriedMemory = 7 * 24 * time.Hour
	// historyPageSpan numbers share a record, so that a commit rewrites little of a long history.
	historyPageSpan = 4096
)

// history is the fates of one stream's messages.
type history struct {
	fates   [fateCount - 1]seqset.Set
	touched time.Duration
	here    bool           // some were delivered to this node, so forgetting risks a duplicate
	own     *message.Route // set if they were published here
}

type historyPage struct {
	stream message.StreamID
	page   uint32
}

// Fate returns what became of a message.
func (s *Store) Fate(id message.ID) Fate {
	if h := s.histories[id.Stream]; h != nil {
		for i := range h.fates {
			if h.fates[i].Contains(id.Seq) {
				return Fate(i + 1)
			}
		}
	}
	return NoFate
}

// Fates returns the numbers in a stream that met a fate. The caller must not change them.
func (s *Store) Fates(stream message.StreamID, fate Fate) seqset.Set {
	if h := s.histories[stream]; h != nil {
		return h.fates[fate-1]
	}
	return seqset.Set{}
}

// DeliveredHere returns the numbers in another node's stream that reached this one as their destination and have since
// left the store. The caller must not change them.
func (s *Store) DeliveredHere(stream message.StreamID) seqset.Set {
	if h := s.histories[stream]; h != nil && h.here && h.own == nil {
		return h.fates[FateDelivered-1]
	}
	return seqset.Set{}
}

// OwnStreams yields the streams published here of which some message has met a fate.
func (s *Store) OwnStreams() iter.Seq2[message.StreamID, message.Route] {
	return func(yield func(message.StreamID, message.Route) bool) {
		for id, h := range s.histories {
			if h.own != nil && !yield(id, *h.own) {
				return
			}
		}
	}
}

// OwnRoute returns the route of one of the OwnStreams.
func (s *Store) OwnRoute(stream message.StreamID) (route message.Route, ok bool) {
	if h := s.histories[stream]; h != nil && h.own != nil {
		return *h.own, true
	}
	return route, false
}

// SetFate records or corrects the fate of a message that is not held.
func (s *Store) SetFate(id message.ID, fate Fate) { s.setFate(id, fate) }

func (s *Store) setFate(id message.ID, fate Fate) *history {
	h := s.historyOf(id.Stream)
	for i := range h.fates {
		if Fate(i+1) == fate {
			h.fates[i].Add(id.Seq)
		} else {
			h.fates[i].Remove(id.Seq)
		}
	}
	h.touched = s.Now()
	s.changes.touchHistory(historyPage{id.Stream, id.Seq / historyPageSpan})
	return h
}

func (s *Store) historyOf(stream message.StreamID) *history {
	h := s.histories[stream]
	if h == nil {
		h = new(history)
		s.histories[stream] = h
	}
	return h
}

func (s *Store) recordFate(e *Entry, fate Fate) {
	h := s.setFate(e.ID(), fate)
	h.here = h.here || e.Is(Delivered)
	if e.Is(Own) && h.own == nil && !e.Stream.Kind.IsControl() {
		route := e.Stream.Route
		h.own = &route
	}
}

func (h *history) ranges() (count int) {
	for i := range h.fates {
		count += len(h.fates[i].Ranges())
	}
	return count
}

// pruneHistories keeps the history within its limits. Streams that were delivered here go last, the oldest first.
func (s *Store) pruneHistories(now time.Duration) {
	ranges := 0
	for id, h := range s.histories {
		if !h.here && h.own == nil && now-h.touched > carriedMemory {
			s.forget(id)
		} else {
			ranges += h.ranges()
		}
	}
	if len(s.histories) <= maxHistories && ranges <= maxHistoryRanges {
		return
	}
	worth := func(h *history) int {
		if h.here {
			return 1
		}
		return 0
	}
	for _, id := range slices.SortedFunc(maps.Keys(s.histories), func(a, b message.StreamID) int {
		return cmp.Or(worth(s.histories[a])-worth(s.histories[b]), cmp.Compare(s.histories[a].touched, s.histories[b].touched))
	}) {
		if len(s.histories) <= maxHistories*15/16 && ranges <= maxHistoryRanges*15/16 {
			return
		}
		ranges -= s.histories[id].ranges()
		s.forget(id)
	}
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
