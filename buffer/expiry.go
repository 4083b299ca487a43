package buffer

import (
	"math"
	"slices"
	"time"
)

// Warden is told of messages whose time has come while they still have holds, which would otherwise just go.
type Warden interface {
	// Lapsing reports, once, that the message's lifetime is over.
	Lapsing(e *Entry)
	// Overdue reports that some of the holds may have ended. It replaces or drops those; the entry stays for the rest.
	Overdue(now time.Duration, e *Entry)
}

// due is the soonest that an entry may have to go. The origin of a non-persistent message for other nodes drops it
// early, when half its life has passed.
func (e *Entry) due() time.Duration {
	if e.Lapsed() && len(e.Holds) > 0 {
		first := time.Duration(math.MaxInt64)
		for _, hold := range e.Holds {
			first = min(first, e.EndOf(hold))
		}
		return first
	}
	if e.Is(Own) && e.Is(Transient) && e.Stream.Node != e.Stream.Origin {
		return min(e.Deadline, e.Deadline-(e.Deadline-e.Arrived)/2)
	}
	return e.Deadline
}

// schedule makes sure that expiry looks at an entry when it is due.
func (s *Store) schedule(e *Entry) {
	number, _, _ := e.Stream.find(e.Seq)
	page := &e.Stream.pages[number]
	page.due = min(page.due, e.due())
	s.nextExpiry = min(s.nextExpiry, page.due)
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
		s.Expire(e)
		s.Checkpoint()
	}
}

// Expire ends an entry whose time has come, unless the Warden gives it a hold that lasts longer.
func (s *Store) Expire(e *Entry) {
	now := s.Now()
	if s.options.Warden != nil && len(e.Holds) > 0 && !e.Is(Gone) {
		if !e.Lapsed() {
			s.options.Warden.Lapsing(e)
			e.mark(markLapsed, true)
			s.Save(e)
		}
		s.options.Warden.Overdue(now, e)
	}
	lasting := slices.ContainsFunc(e.Holds, func(hold Hold) bool { return e.EndOf(hold) > now })
	if lasting && !e.Is(Gone) {
		s.schedule(e)
	} else {
		s.Remove(e, Expired)
	}
}

// appendExpired also works out when the rest of the page is due. A non-persistent message that a consumer here is owed
// does not go early.
func (p *page) appendExpired(expired []*Entry, now time.Duration) []*Entry {
	p.due = math.MaxInt64
	for _, e := range p.entries {
		due := e.due()
		mayGo := e.Deadline <= now || !e.Owed()
		if due <= now && mayGo {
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
