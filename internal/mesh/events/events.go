// Package events remembers what a node has done lately, so that a person can ask why a message has not arrived.
// It is bounded and lasts for one run.
package events

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// How many of the latest events, and of the latest contacts, are kept at least.
const (
	Kept         = 2048
	contactsKept = 128
)

// An event may join one of the last joinAmong, if that began less than joinWithin ago.
const (
	joinAmong  = 4
	joinWithin = time.Second
)

// Kind is what happened. Programs rely on these strings.
type Kind string

// The kinds.
const (
	Published Kind = "published"
	Received  Kind = "received" // from Node
	Refused   Kind = "refused"  // from Node, for lack of room
	Given     Kind = "given"    // to Node, which has stored it
	Delivered Kind = "delivered"
	Receipt   Kind = "receipt" // from Node
	Removed   Kind = "removed" // Detail says why
	Met       Kind = "met"
	Parted    Kind = "parted"
	Contact   Kind = "contact" // has ended; Detail is the interface
)

// Event is one thing that happened, to consecutive messages of one stream or with a node.
type Event struct {
	Number uint64
	At     time.Time
	Kind   Kind
	Stream message.StreamID
	Seqs   seqset.Range   // zero for an event without messages
	Route  *message.Route // nil if the stream is not held
	Node   identity.ID
	Detail string
	Moved  *Moved // by a contact
}

// Moved is what a contact did.
type Moved struct {
	Took                           time.Duration
	MessagesSent, MessagesReceived int
	BytesSent, BytesReceived       int64
	Cut                            bool
}

// Log holds the latest events. The zero value is ready, and it is safe for concurrent use.
type Log struct {
	mu       sync.Mutex
	events   []Event
	contacts []Event
	count    uint64        // the number of the last event
	shown    uint64        // the number of the last that a watcher has had; none up to it may be joined
	grown    chan struct{} // closed at the next event; nil unless a watcher waits
}

// appendBounded keeps at least so many of the latest events. It drops older ones in bulk, so that it seldom copies.
func appendBounded(list []Event, e Event, kept int) []Event {
	surplus := kept / 4
	if len(list) >= kept+surplus {
		list = slices.Delete(list, 0, surplus)
	}
	return append(list, e)
}

// Add records an event. One whose messages follow those of a recent event joins it, so that a burst takes little room.
func (l *Log) Add(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e.At = time.Now()
	if l.join(&e) {
		return
	}
	l.count++
	e.Number = l.count
	l.events = appendBounded(l.events, e, Kept)
	if e.Kind == Contact {
		l.contacts = appendBounded(l.contacts, e, contactsKept)
	}
	if l.grown != nil {
		close(l.grown)
		l.grown = nil
	}
}

// join makes an event part of a recent one if it can, and reports whether it has.
func (l *Log) join(e *Event) bool {
	if e.Seqs.First == 0 {
		return false
	}
	oldest := max(0, len(l.events)-joinAmong)
	for i := len(l.events) - 1; i >= oldest; i-- {
		earlier := &l.events[i]
		if earlier.Number > l.shown && e.continues(earlier) {
			earlier.Seqs.Last = e.Seqs.Last
			return true
		}
	}
	return false
}

// continues reports whether the event says of the next messages in a stream what an earlier one has just said.
func (e *Event) continues(earlier *Event) bool {
	follows := e.Stream == earlier.Stream && e.Seqs.First == earlier.Seqs.Last+1
	alike := e.Kind == earlier.Kind && e.Node == earlier.Node && e.Detail == earlier.Detail
	return follows && alike && e.At.Sub(earlier.At) < joinWithin
}

// Latest returns the number of the last event, for a watcher to begin after.
func (l *Log) Latest() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shown = l.count
	return l.count
}

// After waits for the events that follow the one with a number. A gap in the numbers shows a watcher that fell behind.
func (l *Log) After(ctx context.Context, number uint64) ([]Event, error) {
	for {
		l.mu.Lock()
		if l.count > number {
			defer l.mu.Unlock()
			l.shown = l.count
			stillKept := int(min(l.count-number, uint64(len(l.events))))
			return slices.Clone(l.events[len(l.events)-stillKept:]), nil
		}
		if l.grown == nil {
			l.grown = make(chan struct{})
		}
		grown := l.grown
		l.mu.Unlock()
		select {
		case <-grown:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// About returns the events of one message, oldest first.
func (l *Log) About(id message.ID) (list []Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.events {
		if e.Stream == id.Stream && e.Seqs.First <= id.Seq && id.Seq <= e.Seqs.Last {
			list = append(list, e)
		}
	}
	return list
}

// Contacts returns the latest contacts, oldest first.
func (l *Log) Contacts() []Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.contacts)
}
