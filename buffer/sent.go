package buffer

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
)

const (
	// maxSentRanges bounds a stream's record. Past it each entry is rewritten instead.
	maxSentRanges = 256
	// foreseenFor is how long a Foreseen entry has to leave.
	foreseenFor = 5 * time.Second
	// forecastSpan is how long one forecast gathers entries.
	forecastSpan = time.Second
)

// forecast is the entries that became Foreseen at about one time. It has ranges, so a burst takes next to no memory.
type forecast struct {
	began   time.Duration
	numbers map[*Stream]*seqset.Set
}

// MarkSent makes an entry Sent in the next commit. That rewrites one record for its stream, not one for each message.
// For a Foreseen entry it changes nothing on disk.
func (s *Store) MarkSent(e *Entry) {
	foreseen := s.Foreseen(e)
	e.Flags |= Sent
	if !foreseen && !s.recordSent(e) {
		s.Save(e)
	}
}

// ForeseeSent records in the next commit that an Own entry may have left, so that it can leave without a commit of its
// own. After a crash it is Sent. Until then it is only Foreseen, and can be cancelled.
//
// The record is taken back if MarkSent has not followed within about five seconds, or by Close.
// None is made if the stream's record is full.
func (s *Store) ForeseeSent(e *Entry) {
	if !e.Is(Own) || e.Is(Sent|Gone) || s.Foreseen(e) {
		return
	}
	if !s.recordSent(e) {
		return
	}
	latest := s.forecastAt(s.Now())
	if latest.numbers[e.Stream] == nil {
		latest.numbers[e.Stream] = new(seqset.Set)
	}
	latest.numbers[e.Stream].Add(e.Seq)
}

// Foreseen reports whether an entry that is not Sent has the record that ForeseeSent makes. That is on disk once the
// commit after ForeseeSent is.
func (s *Store) Foreseen(e *Entry) bool {
	return e.Is(Own) && !e.Is(Sent|Gone) && e.Stream.sent.Contains(e.Seq)
}

// recordSent adds an entry to its stream's record, and reports false if that is full.
func (s *Store) recordSent(e *Entry) bool {
	if len(e.Stream.sent.Ranges()) >= maxSentRanges {
		return false
	}
	e.Stream.sent.Add(e.Seq)
	s.changes.touchStream(e.Stream)
	return true
}

func (s *Store) forecastAt(now time.Duration) forecast {
	count := len(s.forecasts)
	if count == 0 || now-s.forecasts[count-1].began >= forecastSpan {
		s.forecasts = append(s.forecasts, forecast{began: now, numbers: map[*Stream]*seqset.Set{}})
	}
	return s.forecasts[len(s.forecasts)-1]
}

// endForecasts takes back the records of the entries that have been Foreseen since a given time, or longer.
func (s *Store) endForecasts(since time.Duration) {
	for len(s.forecasts) > 0 && s.forecasts[0].began <= since {
		for stream, numbers := range s.forecasts[0].numbers {
			for _, r := range numbers.Ranges() {
				for e := range stream.Between(r.First, r.Last) {
					s.unforesee(e)
					s.Checkpoint()
				}
			}
		}
		s.forecasts = slices.Delete(s.forecasts, 0, 1)
	}
}

// unforesee takes back an entry's record, if it is Foreseen.
func (s *Store) unforesee(e *Entry) {
	if !s.Foreseen(e) {
		return
	}
	stream := e.Stream
	stream.sent.Remove(e.Seq)
	s.changes.touchStream(stream)
	if len(stream.sent.Ranges()) > maxSentRanges {
		s.dropShortestSentRange(stream)
	}
}

// dropShortestSentRange makes room in a stream's record. The entries that have left then say so themselves, and the
// others are no longer Foreseen.
func (s *Store) dropShortestSentRange(stream *Stream) {
	byLength := func(a, b seqset.Range) int { return cmp.Compare(a.Len(), b.Len()) }
	shortest := slices.MinFunc(stream.sent.Ranges(), byLength)
	for e := range stream.Between(shortest.First, shortest.Last) {
		if e.Is(Sent) {
			s.Save(e)
		}
	}
	stream.sent.RemoveRange(shortest)
}
