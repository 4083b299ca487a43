// Package custody says what a held message's state means. It answers three separate questions:
//
//	DutyTo     Must the node keep it, and for whom?
//	View       Who still lacks it? If nobody does it is spare, and no carrier need be given a copy.
//	Delivered  May its sender be told that it has arrived?
//
// They differ. A reading that a technician has watched on the sensor has been delivered, and must still be carried.
// Once the technician has gone, it must be kept too.
package custody

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
)

// Options are the parts of the node that the assessor consults.
type Options struct {
	Self      identity.ID
	Directory *directory.Directory
	Receipts  *receipts.Book
	Refusals  *refusals.Book
	// Fetching reports whether some contact is getting a message now.
	Fetching func(message.ID) bool
}

// Assessor answers those questions about one node's messages. It changes nothing.
type Assessor struct {
	options Options
	last    lookup
	view    routing.Message
}

// New returns an assessor.
func New(options Options) *Assessor { return &Assessor{options: options} }

// Duty is why a message may not be evicted.
type Duty uint8

const (
	// NoDuty lets a message go when its room is needed.
	NoDuty Duty = iota
	// ToPrograms is for one that a queue or a subscription here is owed.
	ToPrograms
	// ToSender is for one published here, whose sender was promised that it would be kept until it arrives.
	ToSender
	// ToDownload is for one whose chunks are arriving now.
	ToDownload
	// ToSession is for one that waits for the rest of its session. It has had no receipt, so it can make way and come
	// again.
	ToSession
	// ToDeadLetters is for one that waits for a person. It makes way for live messages.
	ToDeadLetters
)

// Promised reports whether nothing but delivery or expiry can end the duty.
func (d Duty) Promised() bool { return d == ToPrograms || d == ToSender || d == ToDownload }

// IsLive reports whether a hold is a queue's or a subscription's, and not the dead-letter queue's.
func IsLive(hold buffer.Hold) bool { return hold.Cause == buffer.NotDead }

// DutyTo says why a message must be kept.
func (a *Assessor) DutyTo(now time.Duration, e *buffer.Entry) Duty {
	alive := now < e.Deadline
	switch {
	case slices.ContainsFunc(e.Holds, IsLive), alive && e.Pins > 0:
		return ToPrograms
	case alive && a.keptForSender(e):
		return ToSender
	case len(e.Holds) > 0:
		return ToDeadLetters
	case !alive:
		return NoDuty
	case e.Is(buffer.Partial) && a.options.Fetching(e.ID()):
		return ToDownload
	case a.awaitsSession(e):
		return ToSession
	}
	return NoDuty
}

// keptForSender reports whether a persistent message published here still has somewhere to go.
func (a *Assessor) keptForSender(e *buffer.Entry) bool {
	promised := e.Is(buffer.Own) && !e.Is(buffer.Transient) && e.Stream.Node != a.options.Self
	return promised && !a.Released(e) && !a.GivenUp(e)
}

func (a *Assessor) awaitsSession(e *buffer.Entry) bool {
	mayBeWaiting := !e.Is(buffer.Own | buffer.Delivered | buffer.Partial)
	return e.Is(buffer.InSession) && mayBeWaiting && a.options.Directory.WantedHere(&e.Stream.Route)
}

// Released reports whether every subscriber has a topic message. Only those that are still there count: one that has
// gone was perhaps never the one that the message was meant for.
func (a *Assessor) Released(e *buffer.Entry) bool {
	view := a.View(0, e)
	keptUpHere := e.Is(buffer.Delivered) && !e.Unserved() && a.last.audience.WantedHere
	return routing.Released(view, keptUpHere)
}

// Delivered reports whether a message published here has reached someone, and everyone now known to want it.
func (a *Assessor) Delivered(e *buffer.Entry) bool {
	switch {
	case e.Is(buffer.Unconfirmed):
		return false
	case e.Stream.Kind == message.KindQueue:
		return e.Stream.Node == a.options.Self // another node's receipt removes it
	case len(a.Targets(e)) > 0:
		return false
	}
	takenOrHeld := !e.Unread() || len(e.Holds) > 0
	deliveredHere := e.Is(buffer.Delivered) && takenOrHeld
	return deliveredHere || a.options.Receipts.Reached(e)
}

// BeingRead reports whether a topic message's only subscriber is one here that has yet to accept it.
func (a *Assessor) BeingRead(e *buffer.Entry) bool {
	return e.Unread() && !e.Is(buffer.Unconfirmed) && len(a.Targets(e)) == 0 && a.last.audience.WantedHere
}
