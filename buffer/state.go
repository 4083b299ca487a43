package buffer

// An entry's state is changed only in this package. Other packages ask for one of the steps below, and the linter
// holds them to that. What a state means for eviction, relaying and delivery is the Keeper's to say.

// marks are further stored state of an entry.
type marks uint8

const (
	markUnread marks = 1 << iota
	markLapsed
	markNoRoom
	markUnserved
	markHandedOver
)

func (e *Entry) mark(m marks, on bool) {
	if on {
		e.marks |= m
	} else {
		e.marks &^= m
	}
}

// Unread reports whether a topic message published here has been delivered here, and no subscriber has accepted it.
func (e *Entry) Unread() bool { return e.marks&markUnread != 0 }

// Unserved is like Unread, but counts only the subscribers that have proved to be lasting.
func (e *Entry) Unserved() bool { return e.marks&markUnserved != 0 }

// Lapsed reports whether the message's lifetime is over, so that only its holds keep it here.
func (e *Entry) Lapsed() bool { return e.marks&markLapsed != 0 }

// FoundNoRoom reports whether a node that wants the message had no room for it when they last met.
func (e *Entry) FoundNoRoom() bool { return e.marks&markNoRoom != 0 }

// HandedOver reports whether the one node that wants a member of a session has it, and waits for the rest.
func (e *Entry) HandedOver() bool { return e.marks&markHandedOver != 0 }

// MarkHandedOver sets HandedOver. If a restart forgets it, the next meeting with that node sets it again.
func (s *Store) MarkHandedOver(e *Entry) { e.mark(markHandedOver, true) }

// MarkUnread makes an entry Unread and Unserved.
func (s *Store) MarkUnread(e *Entry) {
	e.mark(markUnread|markUnserved, true)
	s.Save(e)
}

// MarkRead records that a subscriber has accepted a message, and whether it is a lasting one.
func (s *Store) MarkRead(e *Entry, lasting bool) {
	before := e.marks
	e.mark(markUnread, false)
	e.mark(markUnserved, e.Unserved() && !lasting)
	if e.marks != before {
		s.Save(e)
	}
}

// SetFoundNoRoom sets FoundNoRoom. That only tells the user why a message waits, so it is not worth a write of its own.
func (s *Store) SetFoundNoRoom(e *Entry, found bool) { e.mark(markNoRoom, found) }

// MarkDelivered records that a message has reached this node as its destination.
func (s *Store) MarkDelivered(e *Entry) {
	e.Flags |= Delivered
	s.Save(e)
}

// Hide makes an entry Pending until Reveal, because a change to it must be on disk before it is shown.
func (s *Store) Hide(e *Entry) { e.Flags |= Pending }

// Reveal records that a Pending entry is on disk.
func (s *Store) Reveal(e *Entry) { e.Flags &^= Pending }

// Share lets other nodes be offered an entry, and gives it its Order.
func (s *Store) Share(e *Entry, order uint32) {
	e.Flags |= Shared
	e.Order = order
}

// Unshare ends the offering of an entry that stays.
func (s *Store) Unshare(e *Entry) { e.Flags &^= Shared }

// SetUnconfirmed records whether a gateway has yet to get a Delivered message to its broker.
func (s *Store) SetUnconfirmed(e *Entry, unconfirmed bool) {
	e.Flags &^= Unconfirmed
	if unconfirmed {
		e.Flags |= Unconfirmed
	}
	s.Save(e)
}

// MarkFar records that a message came over the overlay.
func (s *Store) MarkFar(e *Entry) {
	e.Flags |= Far
	s.Save(e)
}

// MarkRedelivered records that a consumer may have seen a message, although the store has lost the record of that.
func (s *Store) MarkRedelivered(e *Entry) {
	e.Flags |= Recovered
	s.Save(e)
}

// Reclaim makes a Recovered message this node's own again. Whether it had left is not known, so it counts as Sent.
func (s *Store) Reclaim(e *Entry) { e.Flags |= Own | Sent }
