package mesh

import (
	"errors"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// deliveriesPerCommit splits the delivery of a long backlog, so that programs get the first of it soon.
const deliveriesPerCommit = 400

// arrived acts on a whole message that has just been stored, whether it was published here or came from a peer.
func (n *Locked) arrived(e *buffer.Entry, m *message.Message) {
	n.ready.stored(e)
	switch {
	case e.Stream.Kind.IsControl():
		n.learn(e, m)
	case !n.directory.WantedHere(&e.Stream.Route):
		// It is only carried.
	case waitsForSession(e):
		n.sessions.Await(e, m, n.Store.Now())
	default:
		n.deliver(e, m)
	}
}

// waitsForSession reports whether a wanted message may have come without the rest. One published here cannot have.
func waitsForSession(e *buffer.Entry) bool { return e.Is(buffer.InSession) && !e.Is(buffer.Own) }

// deliver hands a message to the broker.
func (n *Locked) deliver(e *buffer.Entry, m *message.Message) {
	n.markDelivered(e)
	n.consumers.Claim(n, e, m)
	n.confirmUnlessPutOff(e)
}

// deliverSession hands a session to the broker, in one commit and in its sender's order.
func (n *Locked) deliverSession(a sessions.Assembly) {
	for _, e := range a.Earlier {
		n.ready.delivered(n.Store, e)
	}
	for _, e := range a.Fresh {
		n.markDelivered(e)
	}
	n.consumers.ClaimSession(n, a)
	for _, e := range a.Fresh {
		n.confirmUnlessPutOff(e)
	}
	n.room.Recount()
}

func (n *Locked) markDelivered(e *buffer.Entry) {
	n.ready.delivered(n.Store, e)
	n.Store.MarkDelivered(e)
	if e.Is(buffer.Own) && !e.Is(buffer.Transient) && e.Stream.Kind == message.KindTopic {
		n.Store.MarkUnread(e)
	}
	n.counters.Delivered++
	n.note(events.Delivered, e, identity.ID{}, "")
}

func (n *Locked) confirmUnlessPutOff(e *buffer.Entry) {
	if !e.Is(buffer.Unconfirmed) {
		n.Confirm(e)
	}
}

// deliverHeld delivers those of some wanted entries that have not been. since says when a session's wait began.
func (n *Locked) deliverHeld(entries []*buffer.Entry, since func(*buffer.Entry) time.Duration) {
	now := n.Store.Now()
	for _, e := range entries {
		switch {
		case e.Is(buffer.Delivered|buffer.Partial|buffer.Gone) || e.Deadline <= now:
		case waitsForSession(e):
			if m := n.readOrRetry(e); m != nil {
				n.sessions.Await(e, m, since(e))
			}
		default:
			n.deliver(e, nil)
			if len(n.ready.next) >= deliveriesPerCommit {
				n.Commit()
			}
		}
	}
	n.sessions.Release()
}

// resume brings the entries found at the start into play.
func (n *Locked) resume() {
	var announcements, otherControl, wanted, denied []*buffer.Entry
	for stream := range n.Store.Streams() {
		wantedHere := n.directory.WantedHere(&stream.Route)
		n.receipts.StreamHeld(stream)
		for e := range stream.Entries() {
			if e.Is(buffer.Recovered) && stream.Origin == n.core.self {
				n.Store.Reclaim(e)
			}
			n.share(e)
			switch {
			case n.core.Denied(stream.Origin) && !e.Is(buffer.Delivered):
				denied = append(denied, e)
			case stream.Kind == message.KindAnnouncement:
				announcements = append(announcements, e)
			case stream.Kind.IsControl():
				otherControl = append(otherControl, e)
			case wantedHere && !e.Is(buffer.Delivered):
				wanted = append(wanted, e)
			}
		}
	}
	for _, e := range denied {
		n.Store.Remove(e, buffer.Evicted)
		n.Store.Checkpoint()
	}
	// Announcements come first, since they say which receipts count.
	for _, e := range slices.Concat(announcements, otherControl) {
		n.learnHeld(e)
	}
	for stream := range n.Store.Streams() {
		n.renewLatest(stream)
	}
	n.deliverHeld(wanted, func(e *buffer.Entry) time.Duration { return e.Arrived })
}

// readOrRetry reads a message that is to be acted on. If that cannot be done now, the next tick takes it up.
func (n *Locked) readOrRetry(e *buffer.Entry) *message.Message {
	m, err := n.Store.Read(e)
	if errors.Is(err, buffer.ErrUnreadable) {
		n.unread = append(n.unread, e)
	}
	return m
}

func (n *Locked) retryUnread() {
	unread := n.unread
	n.unread = nil
	for _, e := range unread {
		if e.Stream.Kind.IsControl() {
			n.learnHeld(e)
		} else if n.directory.WantedHere(&e.Stream.Route) {
			n.deliverHeld([]*buffer.Entry{e}, func(*buffer.Entry) time.Duration { return n.Store.Now() })
		}
	}
}

func (n *Locked) learnHeld(e *buffer.Entry) {
	if m := n.readOrRetry(e); m != nil {
		n.learn(e, m)
	}
}

// learn acts on a control message, which replaces any before it in its stream.
func (n *Locked) learn(e *buffer.Entry, m *message.Message) {
	switch m.Kind {
	case message.KindReceipt, message.KindPageReceipt, message.KindReceiptSheet:
		n.receipts.Learn(e, m)
		n.outbox.Changed()
	case message.KindRefusal:
		refusal := n.refusals.Learn(e, m)
		// One that is not Pending was here at the start, and has been reported.
		if refusal != nil && e.Is(buffer.Pending) {
			n.outbox.HearRefusal(refusal)
		}
	case message.KindAnnouncement:
		if listing := directory.Parse(e, m); listing != nil {
			n.learnAnnouncement(listing)
		}
	}
	if last := e.Stream.Last(); last != nil {
		n.removeSuperseded(last)
	}
}

// removeSuperseded removes the control messages before one in its stream. While that one is withheld, the last to have
// been offered stays, or it would be gone before any peer had asked for it.
func (n *Locked) removeSuperseded(by *buffer.Entry) {
	withheld := n.gathering.withholds(by)
	for _, older := range slices.Collect(by.Stream.Between(0, by.Seq-1)) {
		if !withheld || n.gathering.withholds(older) {
			n.Store.Remove(older, buffer.Superseded)
		}
	}
}

func (n *Locked) learnAnnouncement(heard *directory.Listing) {
	node, epoch := heard.Source.Stream.Origin, heard.Source.Stream.Epoch
	if node == n.core.self && !heard.Source.Is(buffer.Own) {
		n.receipts.HeardTwin(heard)
		if n.author.NoteEpoch(epoch) {
			n.announcer.HeardTwin(epoch, heard.Interests)
		}
	}
	latest, outdated := n.directory.Add(heard)
	if node != n.core.self {
		n.outbox.HearAnnouncement(latest)
	}
	disownedBefore := outdated != nil && len(outdated.Disowned) > 0
	if disownedBefore || len(latest.Disowned) > 0 {
		n.receipts.ReviewDisowned(node)
	}
	n.outbox.Changed()
	if outdated != nil && outdated.Source.Stream != latest.Source.Stream {
		n.Store.Remove(outdated.Source, buffer.Expired) // that gives it a fate, so that it is not fetched again
	}
}

// unlearn follows a control message that has left the buffer.
func (n *Locked) unlearn(e *buffer.Entry) {
	switch e.Stream.Kind {
	case message.KindReceipt, message.KindPageReceipt, message.KindReceiptSheet:
		n.receipts.Forget(e)
	case message.KindRefusal:
		n.refusals.Forget(e)
	case message.KindAnnouncement:
		n.directory.Remove(e)
	}
}
