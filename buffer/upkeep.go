package buffer

import "time"

const (
	deferredFor = 2 * time.Second
	// deferredAtOnce bounds the memory that one tick's commits take while they wait for the disk.
	deferredAtOnce = 16384
	pruneEvery     = 10 * time.Minute
	// markEvery is how often the clock is saved, which bounds the ageing that a power cut forgets. Each time is a
	// write, and cards wear out.
	markEvery = 5 * time.Minute
	// Compaction may copy this many bytes at each Tick, and for each byte that is added while the files are too large.
	compactPerTick      = 1 << 20
	compactPerByteAdded = 8
)

// Tick expires messages and does the store's other upkeep. Its owner calls it about once a second.
// It writes nothing while nothing changes, but for a reading of the clock every five minutes.
func (s *Store) Tick() {
	before, extra := s.clock.TimeOff()
	if extra > time.Second {
		s.age(before, extra)
	}
	now := s.Now()
	s.options.Health.Advance(now) // so that what follows is dated now
	s.expire(now)
	s.shed(now)
	s.trimControl()
	s.endForecasts(now - foreseenFor)
	if now-s.lastPrune >= pruneEvery || len(s.histories) > max(maxHistories, s.pruneAbove) {
		s.lastPrune = now
		s.pruneHistories(now)
	}
	if s.Writable(0) == nil {
		s.compact(compactPerTick)
	}
	deferredDue := now-s.lastDeferred >= deferredFor || len(s.changes.deferred) > deferredAtOnce
	if len(s.changes.deferred) > 0 && deferredDue {
		s.lastDeferred = now
		s.commitDeferred(deferredAtOnce)
	}
	s.options.Health.Advance(now) // so that what was raised above is logged at once
	markDue := s.usage.Messages > 0 && now-s.lastCommit >= markEvery
	if s.changes.due(now) || s.options.Health.Unsaved() || markDue {
		s.Commit(nil)
	}
	s.writer.nudge()
}
