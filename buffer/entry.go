package buffer

import (
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// Flags describe an entry.
type Flags uint16

// The flags that are stored.
const (
	// Own marks a message published here.
	Own Flags = 1 << iota
	// Delivered marks a message that has reached this node as its destination.
	Delivered
	// Transient marks a message that is not persistent.
	Transient
	// chunked marks a message whose body is in a file of its own.
	chunked
	// Partial marks a chunked message that still lacks chunks.
	Partial
	// InSession marks a member of a session.
	InSession
	// Recovered marks a message found again after its index entry was lost. A consumer may have seen it.
	Recovered
	// Sent marks a message published here that has begun to leave, and so can no longer be cancelled.
	Sent
	// Far marks a message that came over the overlay, and so need not be sent back up to it.
	Far
	// Unconfirmed marks a Delivered message that a gateway has yet to get to its broker. It has had no receipt.
	Unconfirmed
	// Imported marks a message that a gateway took from its broker.
	Imported

	storedFlags = 1<<12 - 1
)

// The flags that last for one run.
const (
	// Pending marks an entry that is not yet on disk.
	Pending Flags = 1 << (12 + iota)
	// Gone marks an entry that has been removed.
	Gone
	// Shared marks an entry that other nodes may be offered.
	Shared
	// deferred marks an entry with a change that SaveLater has put off.
	deferred
)

// indexOverhead is about what an entry takes in Badger.
const indexOverhead = 96

// Overhead is the most by which a short message's Size exceeds that of its envelope.
const Overhead = recordOverhead + indexOverhead

// Entry is what the store keeps in memory about a message. Only the store's methods change its Flags, or add and drop
// its Holds. After changing another field, call Save or SaveLater.
type Entry struct {
	Stream *Stream
	// Holds are the queues and durable subscriptions that are still owed the message.
	Holds    []Hold
	Copy     routing.Copy
	Arrived  time.Duration // different for each entry
	Deadline time.Duration
	Seq      uint32
	Serial   uint32
	BodySize uint32
	lifetime uint32 // seconds
	at       location
	// Order is the owner's count of when the entry became Shared in this run.
	Order uint32
	// Pins counts the claims on the message that end with this run.
	Pins     int32
	Flags    Flags
	Priority uint8
	marks    marks
}

// ID returns the message's ID.
func (e *Entry) ID() message.ID { return message.ID{Stream: e.Stream.ID, Seq: e.Seq} }

// Is reports whether any of the flags is set.
func (e *Entry) Is(flags Flags) bool { return e.Flags&flags != 0 }

// Owed reports whether a queue or a subscription here has a claim on the message.
func (e *Entry) Owed() bool { return len(e.Holds) > 0 || e.Pins > 0 }

// Lifetime is the message's TTL, rounded up to a second.
func (e *Entry) Lifetime() time.Duration { return time.Duration(e.lifetime) * time.Second }

// Size is what the entry counts against the limit.
func (e *Entry) Size() int64 {
	size := int64(e.at.length) + indexOverhead
	if e.Is(chunked) {
		size += int64(e.BodySize)
	}
	return size
}

// SizeOf is the most that a message would count against the limit.
func SizeOf(m *message.Message) int64 {
	size := int64(recordOverhead + indexOverhead + len(m.RawHeader) + len(m.Proof) + len(m.Meta) + len(m.Body))
	if m.Chunked() {
		size += int64(m.Size)
	}
	return size
}

func (s *Store) newEntry(m *message.Message, at location, arrived, deadline time.Duration) *Entry {
	stream := s.streams[m.ID.Stream]
	if stream == nil {
		stream = &Stream{ID: m.ID.Stream, Route: m.Route()}
		s.streams[stream.ID] = stream
		s.changes.put(streamKey(stream.ID), encodeStream(stream))
	}
	e := &Entry{
		Stream:   stream,
		Arrived:  arrived,
		Deadline: deadline,
		Seq:      m.Seq,
		Serial:   m.Serial,
		BodySize: m.Size,
		lifetime: uint32((m.TTL + 999) / 1000), // the TTL is in milliseconds
		at:       at,
		Priority: m.Urgency(),
	}
	if m.Transient {
		e.Flags |= Transient
	}
	if m.Chunked() {
		e.Flags |= chunked
	}
	if m.Session != nil {
		e.Flags |= InSession
	}
	if len(m.Source) > 0 {
		e.Flags |= Imported
	}
	return e
}

// Reason is why an entry was removed.
type Reason string

// The reasons.
const (
	Consumed   Reason = "consumed"
	Receipted  Reason = "delivered"
	Expired    Reason = "expired"
	Cancelled  Reason = "cancelled"
	Evicted    Reason = "evicted"
	Superseded Reason = "superseded"
	Incomplete Reason = "session timed out"
	Damaged    Reason = "damaged"
	// BadlySigned is for a message that was taken because a later one's signature covered it, and whose own signature
	// has proved bad, so that no other node would take it.
	BadlySigned Reason = "badly signed"
	// Displaced is for a member of an incomplete session whose room was needed. It has had no receipt, and comes again.
	Displaced Reason = "displaced"
	// TooLarge is for a member of a session that can never fit.
	TooLarge Reason = "too large"
	// Unopenable is for a message that its origin sealed wrongly.
	Unopenable Reason = "cannot be opened"
	// Undone is for a message whose sender was told that it had not been stored.
	Undone Reason = "not stored"
)

// fate is what the history records of an entry that is removed for this reason. With NoFate it may be taken again.
func (why Reason) fate(e *Entry) Fate {
	owedToQueue := len(e.Holds) > 0 && e.Stream.Kind == message.KindQueue
	switch {
	case why == Undone, why == Damaged && owedToQueue:
		return NoFate // another copy is welcome
	case why == Cancelled:
		return FateCancelled
	case e.Is(Unconfirmed):
		return FateExpired // it never reached the gateway's broker
	case why == Consumed, why == Receipted:
		return FateDelivered
	case e.Is(Own) && (why == Expired || why == Evicted):
		return FateExpired
	case e.Is(Delivered):
		return FateDelivered
	case why == Expired && e.Is(InSession):
		return NoFate // a node that was switched off may have the whole session alive, and this member would be missed
	case why == Expired, why == Incomplete, why == BadlySigned:
		return FateExpired
	}
	return NoFate
}
