package buffer

import (
	"math"
	"slices"
	"time"
)

// Hold is one backlog's lasting claim on a message.
type Hold struct {
	// Holder is the backlog's number.
	Holder uint32
	// Tries counts the deliveries that failed.
	Tries uint16
	// Shown is set once a consumer may have seen the message.
	Shown bool
	// Cause is set on a dead letter's hold, and From is then the backlog that gave the message up.
	Cause Cause
	From  uint32
	// overtime is how many seconds the hold outlasts the message's Deadline.
	overtime uint32
}

// Cause is why a message became a dead letter.
type Cause uint8

// The causes.
const (
	NotDead Cause = iota
	CauseFailed
	CauseRejected
	CauseExpired
	CauseUndeclared
)

// EndOf returns when one of the entry's holds ends.
func (e *Entry) EndOf(hold Hold) time.Duration {
	return e.Deadline + time.Duration(hold.overtime)*time.Second
}

// DeadLetter reports whether the message is in the dead-letter queue.
func (e *Entry) DeadLetter() bool {
	return slices.ContainsFunc(e.Holds, func(hold Hold) bool { return hold.Cause != NotDead })
}

// AddHold adds a hold that ends with the message's lifetime or, if that is later, at the given time.
func (s *Store) AddHold(e *Entry, hold Hold, until time.Duration) {
	overtime := (max(until-e.Deadline, 0) + time.Second - 1) / time.Second
	hold.overtime = uint32(min(overtime, math.MaxUint32))
	e.Holds = append(e.Holds, hold)
	s.Save(e)
	if e.Lapsed() {
		s.schedule(e)
	}
}

// DropHolds removes the holds that pass a test, and reports whether there were any.
func (s *Store) DropHolds(e *Entry, drop func(Hold) bool) bool {
	before := len(e.Holds)
	e.Holds = slices.DeleteFunc(e.Holds, drop)
	if len(e.Holds) == before {
		return false
	}
	s.Save(e)
	return true
}
