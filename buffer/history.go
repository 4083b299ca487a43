package buffer

import (
	"iter"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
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

// historyPageSpan is how many message numbers share a record, so that a commit rewrites little of a long history.
const historyPageSpan = 4096

// history is the fates of one stream's messages.
type history struct {
	fates   [fateCount - 1]seqset.Set
	touched time.Duration
	here    bool           // some were delivered to this node, so forgetting risks a duplicate
	own     *message.Route // set if they were published here
	// aliveUntil is the latest deadline of the messages that were delivered here and have copies elsewhere.
	aliveUntil time.Duration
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

// SetFate records or corrects the fate of a message that is not held, or has lapsed.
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
	hasCopiesElsewhere := !e.Is(Own) || e.Is(Sent)
	if e.Is(Delivered) && hasCopiesElsewhere {
		h.aliveUntil = max(h.aliveUntil, e.Deadline)
	}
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
