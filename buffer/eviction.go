package buffer

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// controlAllowance is the room for receipts and announcements, beside the limit: they must move when the buffer is
// full, since they are what empties it.
const controlAllowance = 4 << 20

const (
	// Control messages may overrun their allowance up to controlCeiling until the next Tick, which then cuts them down
	// to controlAfterTrim, so that it need not trim again at once.
	controlCeiling   = controlAllowance * 5 / 4
	controlAfterTrim = controlAllowance * 7 / 8
)

// Admit makes room for a message that may itself be evicted, and reports false if it is worth less than what it
// would displace. The value comes from evict.Value.
func (s *Store) Admit(m *message.Message, value float32, spare bool) bool {
	if m.Kind.IsControl() {
		return s.usage.ControlBytes < controlCeiling
	}
	newcomer := evict.Item[message.ID]{
		Key:    m.ID,
		Origin: identity.ID(m.Origin).Key(),
		Size:   SizeOf(m),
		Value:  value,
		Spare:  spare,
	}
	victims, ok := s.planner.Admit(s.Now(), newcomer, s.free())
	s.evict(victims)
	return ok
}

// FindRoom makes room for bytes that the node promises to keep. It evicts nothing unless that would be enough.
func (s *Store) FindRoom(size int64) bool {
	victims, ok := s.planner.MakeRoom(s.Now(), size, s.free())
	s.evict(victims)
	return ok
}

// MakeRoom is FindRoom that reports ErrFull, and tells the user.
func (s *Store) MakeRoom(size int64) error {
	if size > s.usage.Limit {
		return s.tooLarge()
	}
	if s.FindRoom(size) {
		return nil
	}
	const remedy = "wait for them to be delivered or to expire, cancel some (`jims outbox`), or raise buffer.max_size"
	limit := units.FormatSize(s.usage.Limit)
	cause := fmt.Sprintf("the buffer's %s hold messages that this node has promised to keep", limit)
	s.options.Health.RaiseFor(time.Minute, health.BufferFull, cause, remedy)
	return fmt.Errorf("%w: %s; %s", ErrFull, cause, remedy)
}

func (s *Store) tooLarge() error {
	limit := units.FormatSize(s.options.Limit)
	return fmt.Errorf("%w: this is more than the whole buffer's %s; raise buffer.max_size", ErrFull, limit)
}

// Room describes the buffer to a peer, so that it sends nothing that would be refused.
func (s *Store) Room() evict.Summary { return s.planner.Summary(s.Now(), s.free(), s.usage.Limit) }

func (s *Store) free() int64 { return s.usage.Limit - s.usage.Bytes }

func (s *Store) evict(victims []message.ID) {
	for _, id := range victims {
		if e := s.Get(id); e != nil {
			s.Remove(e, Evicted)
		}
	}
}

// shed evicts down to a limit that has been lowered since the last run, as far as the messages that are kept allow.
func (s *Store) shed(now time.Duration) {
	const (
		step           = 64 << 10
		lookAgainAfter = 10 * time.Second
	)
	for s.free() < 0 && now >= s.nextShed {
		victims, enough := s.planner.MakeRoom(now, min(-s.free(), step), 0)
		if !enough {
			s.nextShed = now + lookAgainAfter
			for item := range (evictable{s}).Evictable(now) {
				victims = append(victims, item.Key)
			}
		}
		s.evict(victims)
		s.Checkpoint()
	}
}

// evictable shows the store to the planner.
type evictable struct{ *Store }

func (s evictable) Evictable(now time.Duration) iter.Seq[evict.Item[message.ID]] {
	return func(yield func(evict.Item[message.ID]) bool) {
		for e := range s.Entries() {
			item, ok := s.appraise(now, e)
			if ok && !yield(item) {
				return
			}
		}
	}
}

func (s evictable) Len() int { return s.usage.Messages }

func (s evictable) Lookup(now time.Duration, id message.ID) (evict.Item[message.ID], bool) {
	return s.appraise(now, s.Get(id))
}

func (s evictable) appraise(now time.Duration, e *Entry) (item evict.Item[message.ID], ok bool) {
	if e == nil || e.Stream.Kind.IsControl() {
		return item, false
	}
	scale, spare, ok := s.options.Keeper.Appraise(now, e)
	value := evict.Value(e.Priority, e.Deadline-now, scale)
	if len(e.Holds) > 0 {
		value = deadLetterValue(now, e)
	}
	return evict.Item[message.ID]{
		Key:    e.ID(),
		Origin: e.Stream.Origin.Key(),
		Size:   e.Size(),
		Value:  value,
		Spare:  spare,
	}, ok
}

// deadLetterValue is higher than that of any copy, since a dead letter may be the last one of its message. Among dead
// letters, the oldest is worth least.
func deadLetterValue(now time.Duration, e *Entry) float32 {
	const aboveAnyCopy = 1 << 40
	remaining := max(e.EndOf(e.Holds[0])-now, 0)
	return aboveAnyCopy * float32(1+remaining.Seconds())
}

// trimControl keeps control messages within their allowance, at the cost of the origins that made the most.
func (s *Store) trimControl() {
	if s.usage.ControlBytes <= controlAllowance {
		return
	}
	type ranked struct {
		*Entry
		behind int64 // bytes from its origin that outlive it
	}
	var entries []ranked
	for e := range s.Entries() {
		ownAnnouncement := e.Is(Own) && e.Stream.Kind == message.KindAnnouncement
		if e.Stream.Kind.IsControl() && !ownAnnouncement {
			entries = append(entries, ranked{Entry: e})
		}
	}
	slices.SortFunc(entries, func(a, b ranked) int { return cmp.Compare(b.Deadline, a.Deadline) })
	used := map[identity.ID]int64{}
	for i, e := range entries {
		used[e.Stream.Origin] += e.Size()
		entries[i].behind = used[e.Stream.Origin]
	}
	slices.SortFunc(entries, func(a, b ranked) int { return cmp.Compare(b.behind, a.behind) })
	for _, e := range entries {
		if s.usage.ControlBytes <= controlAfterTrim {
			return
		}
		s.Remove(e.Entry, Expired)
		s.Checkpoint()
	}
}
