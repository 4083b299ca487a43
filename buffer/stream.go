package buffer

import (
	"iter"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
)

// pageSpan is how many message numbers share a page. With pages, removing an entry costs the same in a stream of any
// length, and expiry looks only at those that have something due.
const pageSpan = 256

// Stream is the held messages of one stream.
type Stream struct {
	ID message.StreamID
	message.Route
	pages   []page // ascending
	count   int
	sent    seqset.Set // the numbers that have left or are Foreseen
	changed bool       // since the last commit
}

type page struct {
	entries []*Entry      // ascending, never empty
	due     time.Duration // none of them has to go before this; zero until they have been looked at
}

// Len counts the entries.
func (s *Stream) Len() int { return s.count }

// Get returns the entry with a number, or nil. A nil stream holds none.
func (s *Stream) Get(seq uint32) *Entry {
	if s == nil {
		return nil
	}
	page, at, exists := s.find(seq)
	if !exists {
		return nil
	}
	entries := s.pages[page].entries
	if at < len(entries) && entries[at].Seq == seq {
		return entries[at]
	}
	return nil
}

// Last returns the entry with the highest number, or nil.
func (s *Stream) Last() *Entry {
	if s == nil || s.count == 0 {
		return nil
	}
	entries := s.pages[len(s.pages)-1].entries
	return entries[len(entries)-1]
}

// Entries yields the entries in order. None may be added or removed meanwhile.
func (s *Stream) Entries() iter.Seq[*Entry] { return s.Between(0, math.MaxUint32) }

// Between yields the entries whose numbers are from first to last.
func (s *Stream) Between(first, last uint32) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		if s == nil {
			return
		}
		start, skip, _ := s.find(first)
		for _, page := range s.pages[start:] {
			for _, e := range page.entries[skip:] {
				if e.Seq > last || !yield(e) {
					return
				}
			}
			skip = 0
		}
	}
}

// find returns where a number is or belongs, and whether its page exists.
func (s *Stream) find(seq uint32) (page, at int, exists bool) {
	page = sort.Search(len(s.pages), func(i int) bool { return s.pages[i].entries[0].Seq/pageSpan >= seq/pageSpan })
	if page == len(s.pages) || s.pages[page].entries[0].Seq/pageSpan != seq/pageSpan {
		return page, 0, false
	}
	entries := s.pages[page].entries
	return page, sort.Search(len(entries), func(i int) bool { return entries[i].Seq >= seq }), true
}

func (s *Stream) insert(e *Entry) {
	number, at, exists := s.find(e.Seq)
	if !exists {
		s.pages = slices.Insert(s.pages, number, page{})
	}
	p := &s.pages[number]
	p.entries = slices.Insert(p.entries, at, e)
	p.due = min(p.due, e.due())
	s.count++
}

func (s *Stream) remove(e *Entry) {
	number, at, _ := s.find(e.Seq)
	p := &s.pages[number]
	p.entries = slices.Delete(p.entries, at, at+1)
	if len(p.entries) == 0 {
		s.pages = slices.Delete(s.pages, number, number+1)
	}
	s.count--
}
