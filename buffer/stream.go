package buffer

import (
	"iter"
	"slices"
	"sort"

	"github.com/jims-mesh/jims/internal/message"
)

// pageSpan numbers share a slice, so that removing an entry costs the same in a stream of any length.
const pageSpan = 256

// Stream is the held messages of one stream.
type Stream struct {
	ID message.StreamID
	message.Route
	pages [][]*Entry // ascending, none empty
	count int
}

// Len counts the entries.
func (s *Stream) Len() int { return s.count }

// Get returns the entry with a number, or nil. A nil stream holds none.
func (s *Stream) Get(seq uint32) *Entry {
	if s == nil {
		return nil
	}
	if page, at, exists := s.find(seq); exists && at < len(s.pages[page]) && s.pages[page][at].Seq == seq {
		return s.pages[page][at]
	}
	return nil
}

// Last returns the entry with the highest number, or nil.
func (s *Stream) Last() *Entry {
	if s == nil || s.count == 0 {
		return nil
	}
	page := s.pages[len(s.pages)-1]
	return page[len(page)-1]
}

// Entries yields the entries in order. None may be added or removed meanwhile.
func (s *Stream) Entries() iter.Seq[*Entry] { return s.Between(0, 1<<32-1) }

// Between yields the entries whose numbers are from first to last.
func (s *Stream) Between(first, last uint32) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		if s == nil {
			return
		}
		start, skip, _ := s.find(first)
		for _, page := range s.pages[start:] {
			for _, e := range page[skip:] {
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
	page = sort.Search(len(s.pages), func(i int) bool { return s.pages[i][0].Seq/pageSpan >= seq/pageSpan })
	if page == len(s.pages) || s.pages[page][0].Seq/pageSpan != seq/pageSpan {
		return page, 0, false
	}
	entries := s.pages[page]
	return page, sort.Search(len(entries), func(i int) bool { return entries[i].Seq >= seq }), true
}

func (s *Stream) insert(e *Entry) {
	if page, at, exists := s.find(e.Seq); exists {
		s.pages[page] = slices.Insert(s.pages[page], at, e)
	} else {
		s.pages = slices.Insert(s.pages, page, []*Entry{e})
	}
	s.count++
}

func (s *Stream) remove(e *Entry) {
	page, at, _ := s.find(e.Seq)
	if s.pages[page] = slices.Delete(s.pages[page], at, at+1); len(s.pages[page]) == 0 {
		s.pages = slices.Delete(s.pages, page, page+1)
	}
	s.count--
}
