// Package health keeps the problems that a user may need to act on. Each has a stable code, a cause and a remedy;
// the log, the status command and the page all show the same ones.
package health

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// Code names a kind of problem. Scripts rely on these strings.
type Code string

// The problems that the core of a node reports.
const (
	NoInterface        Code = "no-interface"
	NoAddress          Code = "no-address"
	BeaconsFailing     Code = "beacons-failing"
	OtherKey           Code = "other-network-key"
	NewerProtocol      Code = "newer-protocol"
	Unreachable        Code = "neighbour-unreachable"
	Fruitless          Code = "contacts-fruitless"
	NeighbourUnknown   Code = "neighbour-not-found"
	ClonedIdentity     Code = "cloned-identity"
	IdentityLost       Code = "identity-lost"
	DiskLow            Code = "disk-low"
	DiskFailing        Code = "disk-failing"
	StoreDamaged       Code = "store-damaged"
	ClockUnset         Code = "clock-unset"
	BufferFull         Code = "buffer-full"
	ReadFailing        Code = "read-failing"
	StoreLost          Code = "store-lost"
	DeadLetters        Code = "dead-letters"
	DeadLettersDropped Code = "dead-letters-dropped"
	ExpiredUndelivered Code = "expired-undelivered"
	SubscriberCutOff   Code = "subscriber-cut-off"
	SubscriberTooLate  Code = "subscriber-too-late"
	SessionRefused     Code = "session-refused"
	SessionTimedOut    Code = "session-timed-out"
	Unopenable         Code = "message-unopenable"
)

// Problem is one thing that is wrong.
type Problem struct {
	Code   Code   `json:"code"`
	Cause  string `json:"cause"`
	Remedy string `json:"remedy"`
	// Past marks an [Incident], which a person can acknowledge.
	Past bool `json:"past,omitempty"`
}

type raised struct {
	Problem
	until time.Time // zero: until cleared
}

// Board holds the current problems. It is safe for concurrent use.
type Board struct {
	log *slog.Logger

	// mu guards the fields below. Methods whose names end in Locked run with it held.
	mu        sync.Mutex
	problems  map[Code]raised
	incidents map[Code]*incident
	unsaved   bool          // the incidents have changed since they were last stored
	now       time.Duration // on the node's own clock
}

// NewBoard returns an empty board that logs each problem as it begins.
func NewBoard(log *slog.Logger) *Board {
	return &Board{log: log, problems: map[Code]raised{}, incidents: map[Code]*incident{}}
}

// Raise records a problem until Clear.
func (b *Board) Raise(code Code, cause, remedy string) {
	b.put(raised{Problem: Problem{Code: code, Cause: cause, Remedy: remedy}})
}

// RaiseFor records a problem that is known only by its symptoms, and lapses when they stop.
func (b *Board) RaiseFor(d time.Duration, code Code, cause, remedy string) {
	b.put(raised{Problem{Code: code, Cause: cause, Remedy: remedy}, time.Now().Add(d)})
}

func (b *Board) put(problem raised) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropLapsedLocked()
	if _, known := b.problems[problem.Code]; !known {
		b.log.Warn(problem.Cause, "code", string(problem.Code), "remedy", problem.Remedy)
	}
	b.problems[problem.Code] = problem
}

// Clear records that a problem is over.
func (b *Board) Clear(code Code) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, known := b.problems[code]; known {
		b.log.Info("problem over", "code", string(code))
		delete(b.problems, code)
	}
}

// Problems lists the current problems by code.
func (b *Board) Problems() []Problem {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropLapsedLocked()
	list := make([]Problem, 0, len(b.problems))
	for _, problem := range b.problems {
		list = append(list, problem.Problem)
	}
	for _, incident := range b.incidents {
		list = append(list, incident.problem())
	}
	slices.SortFunc(list, func(a, b Problem) int { return cmp.Compare(a.Code, b.Code) })
	return list
}

// Has reports whether a problem is current.
func (b *Board) Has(code Code) bool {
	return slices.ContainsFunc(b.Problems(), func(p Problem) bool { return p.Code == code })
}

func (b *Board) dropLapsedLocked() {
	now := time.Now()
	maps.DeleteFunc(b.problems, func(_ Code, p raised) bool { return !p.until.IsZero() && now.After(p.until) })
}
