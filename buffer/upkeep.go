package buffer

import (
	"math"
	"time"
)

const (
	deferredFor = 2 * time.Second
	// deferredAtOnce bounds the memory that one tick's commits take while they wait for the disk.
	deferredAtOnce = 16384
	pruneEvery     = 10 * time.Minute
	// markEvery bounds the ageing that a power cut forgets. Each mark is a write, and cards wear out.
	markEvery = 5 * time.Minute
)

// Tick expires messages and does the store's other upkeep. Its owner calls it about once a second.
// It writes nothing while nothing changes, but for a reading of the clock every five minutes.
func (s *Store) Tick() {
	if before, extra := s.clock.TimeOff(); extra > time.Second {
		s.age(before, extra)
	}
	now := s.Now()
	s.expire(now)
	s.shed(now)
	s.trimControl()
	if now-s.lastPrune >= pruneEvery || len(s.histories) > maxHistories {
		s.lastPrune = now
		s.pruneHistories(now)
	}
	if s.Writable(0) == nil {
		s.compact(1 << 20)
	}
	if len(s.changes.deferred) > 0 && (now-s.lastDeferred >= deferredFor || len(s.changes.deferred) > deferredAtOnce) {
		s.lastDeferred = now
		s.commitDeferred(deferredAtOnce)
	}
	if s.changes.count() > 0 || s.usage.Messages > 0 && now-s.lastCommit >= markEvery {
		s.Commit(nil)
	}
	s.writer.nudge()
}

func (s *Store) expire(now time.Duration) {
	if now < s.nextExpiry {
		return
	}
	var expired []*Entry
	s.nextExpiry = math.MaxInt64
	for e := range s.Entries() {
		if e.Deadline <= now {
			expired = append(expired, e)
		} else {
			s.nextExpiry = min(s.nextExpiry, e.Deadline)
		}
	}
	for _, e := range expired {
		s.Remove(e, Expired)
		s.Checkpoint()
	}
}

// age adds the time spent switched off to the messages that were here before it.
func (s *Store) age(before, extra time.Duration) {
	for e := range s.Entries() {
		if e.Arrived <= before {
			e.Deadline -= extra
			s.Save(e)
			s.Checkpoint()
		}
	}
	s.nextExpiry = 0
}
