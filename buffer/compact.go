package buffer

import (
	"time"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
)

// restAfterFailure is how long compaction leaves a segment alone after failing to read it, and tends the others.
const restAfterFailure = time.Minute

// A segment is emptied when less than this share of its bytes is live.
const (
	// nearlyDead always applies: otherwise one announcement keeps megabytes for a month.
	nearlyDead = 0.01
	// partlyDead applies while the files take too much room.
	partlyDead = 0.9
)

// compact copies up to budget bytes out of sparse segments, while the files take a quarter more than the limit.
// Messages mostly leave in the order in which they came, so it seldom has much to do.
func (s *Store) compact(budget int64) {
	for budget > 0 {
		if len(s.moving) == 0 && !s.chooseMoves() {
			return
		}
		e := s.moving[0]
		s.moving = s.moving[1:]
		if e.Is(Gone) {
			continue
		}
		// Damage moves with the record, and is reported when that is next read. What could not be read stays.
		record, err := s.segments.read(e.at)
		if err != nil {
			s.segments.all[e.at.segment].restsUntil = s.Now() + restAfterFailure
			s.moving = nil
			return
		}
		to, err := s.segments.append(record)
		if err != nil {
			s.moving = nil
			return
		}
		s.segments.retain(to)
		s.segments.release(e.at)
		e.at = to
		budget -= int64(len(record))
		s.Save(e)
	}
}

// chooseMoves lists the entries of the segment that is most worth emptying, and reports whether there are any.
func (s *Store) chooseMoves() bool {
	under := nearlyDead
	if s.diskUse() > s.diskAllowance()+s.usage.ControlBytes+2*s.segments.maxSize {
		under = partlyDead
	}
	id, found := s.segments.sparsest(s.Now(), under)
	if !found {
		return false
	}
	for e := range s.Entries() {
		if e.at.segment == id {
			s.moving = append(s.moving, e)
		}
	}
	return len(s.moving) > 0
}

// overLimit is the cheap test that spares most additions a look at every segment.
func (s *Store) overLimit() bool { return s.diskUse() > s.diskAllowance() }

func (s *Store) diskAllowance() int64 { return s.usage.Limit * 5 / 4 }

// diskUse leaves out the dead bytes that any index may have. A small buffer would otherwise always seem over its limit,
// and its messages would be copied from segment to segment for nothing.
func (s *Store) diskUse() int64 {
	return s.segments.total + s.bodyBytes + max(s.index.Size()-kvstore.SweepSlack, 0)
}
