package kvstore

import (
	"context"
	"fmt"
	"os"
)

// Badger's own compaction writes through maps, takes 4 MiB of scratch space for each of a dozen tables at once, and
// wakes forty times a second. Nothing here reads after the start, so unmerged tables cost only space, and a sweep wins
// that back by copying the live keys to new files.

const (
	// SweepSlack is the dead bytes that are never worth a sweep.
	SweepSlack = 3 << 20
	// maxAhead is how much may gather in the journal before writes wait for a sweep.
	maxAhead = 2 * flushAt
)

// sweep is a copy of the index that is being made while commits go to the journal. The index stands still meanwhile.
type sweep struct {
	cancel   context.CancelFunc
	done     chan struct{}
	expected int64
	// When it is done it has one of these, or neither if it failed.
	fresh  *index
	damage error
}

// Expect says roughly how many bytes the bulk of the live keys take.
func (s *Store) Expect(bytes int64) { s.expected.Store(bytes) }

// Size returns the bytes in Badger's tables.
func (s *Store) Size() int64 { return s.size.Load() }

func (s *Store) sweepIsDue() bool {
	live := s.expected.Load() + s.unexpected
	return s.Size() > live*3/2+SweepSlack && !s.needsRepair() && s.Room(live) == nil
}

func (s *Store) beginSweep() {
	ctx, cancel := context.WithCancel(context.Background())
	w := &sweep{cancel: cancel, done: make(chan struct{}), expected: s.expected.Load()}
	s.sweep = w
	go w.run(ctx, *s.index)
}

// run inspects the files first. They may have lain unread for months, and Badger would skip what has gone bad.
func (w *sweep) run(ctx context.Context, written index) {
	defer close(w.done)
	found, err := inspect(written.card, written.dir)
	switch {
	case err != nil:
	case found.damage != nil:
		w.damage = found.damage
	case found.commit < written.commit:
		w.damage = fmt.Errorf("the index ends at commit %d of %d", found.commit, written.commit)
	default:
		w.fresh, _ = found.copy(ctx, nil) // a failure costs only space
	}
}

// tendSweep finishes a sweep whose copy is made, or that writes have run too far ahead of.
func (s *Store) tendSweep() {
	if s.sweep == nil {
		return
	}
	select {
	case <-s.sweep.done:
		s.finishSweep()
	default:
		if s.journal.length() > maxAhead {
			s.finishSweep()
		}
	}
}

// finishSweep waits for the copy, if one is being made, and swaps it in.
func (s *Store) finishSweep() {
	w := s.sweep
	if w == nil {
		return
	}
	<-w.done
	w.cancel()
	s.sweep = nil
	switch {
	case w.damage != nil:
		s.index.damage = w.damage
		s.noteDamage(w.damage)
	case w.fresh == nil || s.adopt(w.fresh, sweptName) != nil:
		s.unexpected += SweepSlack // so that it is not tried again at once
	default:
		_ = s.moveIn() // Tend tries again
		s.unexpected = max(0, s.Size()-max(w.expected, s.expected.Load()))
	}
}

func (s *Store) abandonSweep() {
	if s.sweep == nil {
		return
	}
	s.sweep.cancel()
	<-s.sweep.done
	s.sweep = nil
	_ = os.RemoveAll(s.path(buildingName))
}
