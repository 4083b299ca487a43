package buffer

import (
	"math"
	"time"
)

// due is the soonest that an entry may have to go. The origin of a non-persistent message for others drops it
// after RU3's waiting time, which is half its life.
func (e *Entry) due() time.Duration {
	if e.Is(Own) && e.Is(Transient) && e.Stream.Node != e.Stream.Origin {
		return min(e.Deadline, e.Deadline-(e.Deadline-e.Arrived)/2)
	}
	return e.Deadline
}

func (s *Store) expire(now time.Duration) {
	if now < s.nextExpiry {
		return
	}
	var expired []*Entry
	s.nextExpiry = math.MaxInt64
	for _, stream := range s.streams {
		for i := range stream.pages {
			page := &stream.pages[i]
			if page.due <= now {
				expired = page.appendExpired(expired, now)
			}
			s.nextExpiry = min(s.nextExpiry, page.due)
		}
	}
	for _, e := range expired {
		s.Remove(e, Expired)
		s.Checkpoint()
	}
}

// appendExpired also works out when the rest of the page is due. The waiting time spares what a consumer is owed.
func (p *page) appendExpired(expired []*Entry, now time.Duration) []*Entry {
	p.due = math.MaxInt64
	for _, e := range p.entries {
		if due := e.due(); e.Deadline <= now || due <= now && !e.Owed() {
			expired = append(expired, e)
		} else {
			p.due = min(p.due, due)
		}
	}
	return expired
}

// age adds the time spent switched off to the messages that were here before it.
func (s *Store) age(before, extra time.Duration) {
	for _, stream := range s.streams {
		for i := range stream.pages {
			stream.pages[i].due = 0
		}
	}
	for e := range s.Entries() {
		if e.Arrived <= before {
			e.Deadline -= extra
			s.Save(e)
			s.Checkpoint()
		}
	}
	s.nextExpiry = 0
}
