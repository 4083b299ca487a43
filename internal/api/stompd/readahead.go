package stompd

import (
	"sync"
	"sync/atomic"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// step is a frame that has been read and waits its turn.
type step struct {
	stomp.Frame
	send *broker.Send // nil for a message that had expired already
	// refused is why this frame cannot be carried out.
	refused error
	// farewell is set on the last step when the stream could not be read; its command may be empty.
	farewell *stomp.Frame
}

func (s *step) memory() int64 {
	const (
		frameOverhead  = 512
		headerOverhead = 32
	)
	size := frameOverhead
	for _, h := range s.Headers {
		size += headerOverhead + len(h.Name) + len(h.Value)
	}
	if s.send != nil {
		size += s.send.Memory()
	}
	return int64(size)
}

func discard(steps []step) {
	for _, s := range steps {
		if s.send != nil {
			s.send.Discard()
		}
	}
}

// readAhead is the bounded queue between a connection's reading and applying goroutines. When the server as a
// whole holds too much, each connection is let one step at a time, so a stalled one stops nobody else.
type readAhead struct {
	total *atomic.Int64

	// mu guards the fields below. It is held for a method named ...Locked.
	mu      sync.Mutex
	changed sync.Cond
	steps   []step
	queued  int64 // bytes in steps
	taken   int64 // bytes in the steps that are being applied
	closed  bool
}

func newReadAhead(total *atomic.Int64) *readAhead {
	q := &readAhead{total: total}
	q.changed.L = &q.mu
	return q
}

// push returns once there is room for another, or false if the queue is closed.
func (q *readAhead) push(s step) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		discard([]step{s})
		return false
	}
	size := s.memory()
	q.steps = append(q.steps, s)
	q.queued += size
	q.total.Add(size)
	q.changed.Broadcast()
	for q.isFullLocked() {
		q.changed.Wait()
	}
	return !q.closed
}

func (q *readAhead) isFullLocked() bool {
	if q.queued >= readAheadBytes {
		return true
	}
	holdsAny := q.queued+q.taken > 0
	return holdsAny && q.total.Load() >= totalReadAheadBytes
}

// take waits for steps and returns all that have gathered. They count as held until the next call.
func (q *readAhead) take() []step {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total.Add(-q.taken)
	q.taken = 0
	for len(q.steps) == 0 {
		q.changed.Broadcast()
		q.changed.Wait()
	}
	steps := q.steps
	q.steps = nil
	q.taken = q.queued
	q.queued = 0
	q.changed.Broadcast()
	return steps
}

func (q *readAhead) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	discard(q.steps)
	q.total.Add(-q.queued - q.taken)
	q.steps = nil
	q.queued = 0
	q.taken = 0
	q.closed = true
	q.changed.Broadcast()
}
