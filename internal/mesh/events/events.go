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

// How many are kept, at least.
const (
	Kept         = 2048
	contactsKept = 128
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

// Event is one thing that happened, to a run of messages or with a node.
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
	count    uint64
	shown    uint64 // the last that a watcher has had, which can no longer grow
	grown    chan struct{}
}

func bounded(list []Event, e Event, kept int) []Event {
	if len(list) >= kept+kept/4 {
		list = slices.Delete(list, 0, kept/4)
	}
	return append(list, e)
}

// Add records an event. One that continues a recent run of messages joins it, so that a burst takes little room.
func (l *Log) Add(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	const lookBack, joinWithin = 4, time.Second
	e.At = time.Now()
	for i := len(l.events) - 1; e.Seqs.First > 0 && i >= max(0, len(l.events)-lookBack); i-- {
		if run := &l.events[i]; run.Kind == e.Kind && run.Stream == e.Stream && run.Seqs.Last+1 == e.Seqs.First &&
			run.Node == e.Node && run.Detail == e.Detail && run.Number > l.shown && e.At.Sub(run.At) < joinWithin {
			run.Seqs.Last = e.Seqs.Last
			return
		}
	}
	l.count++
	e.Number = l.count
	if l.events = bounded(l.events, e, Kept); e.Kind == Contact {
		l.contacts = bounded(l.contacts, e, contactsKept)
	}
	if l.grown != nil {
		close(l.grown)
		l.grown = nil
	}
}

// Latest returns the number of the last event.
func (l *Log) Latest() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shown = l.count
	return l.count
}

// After waits for events with numbers above one. A gap in the numbers shows a watcher that fell behind.
func (l *Log) After(ctx context.Context, number uint64) ([]Event, error) {
	for {
		l.mu.Lock()
		if l.count > number {
			defer l.mu.Unlock()
			l.shown = l.count
			return slices.Clone(l.events[len(l.events)-int(min(l.count-number, uint64(len(l.events)))):]), nil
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
