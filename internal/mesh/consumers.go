package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// Consumers is the broker, as the mesh sees it.
type Consumers interface {
	// Claim is told of a message that has reached this node as its destination, so that it can add holds and pins
	// in the same commit. m is nil if the message has not been read.
	Claim(n *Locked, e *buffer.Entry, m *message.Message)
	// ClaimSession is Claim for the members of a session.
	ClaimSession(n *Locked, a sessions.Assembly)
	// Revealed is told that claimed entries are on disk and may be shown.
	Revealed(n *Locked)
	// Removed is told that an entry which has holds or pins has left the buffer.
	Removed(n *Locked, e *buffer.Entry, why buffer.Reason)
	// Overdue is buffer.Warden's.
	Overdue(n *Locked, now time.Duration, e *buffer.Entry)
	// Tick does the broker's upkeep. It is told whether anything has been refused for lack of room since the last.
	Tick(n *Locked, now time.Duration, shortOfRoom bool)

	// These are room.Broker's.
	Subscribers(n *Locked, m *message.Message) (durables []uint32, plain bool)
	ReleaseRead(n *Locked) bool
	DescribeDurable(n *Locked, number uint32) (name, remedy string)
	DeadLetterBytes(n *Locked) int64
}

// roomsBroker implements room.Broker. It passes each question on to the Consumers, with the Locked that they take.
type roomsBroker struct{ n *Locked }

func (b roomsBroker) Subscribers(m *message.Message) ([]uint32, bool) {
	return b.n.consumers.Subscribers(b.n, m)
}

func (b roomsBroker) DescribeDurable(number uint32) (name, remedy string) {
	return b.n.consumers.DescribeDurable(b.n, number)
}

func (b roomsBroker) ReleaseRead() bool      { return b.n.consumers.ReleaseRead(b.n) }
func (b roomsBroker) DeadLetterBytes() int64 { return b.n.consumers.DeadLetterBytes(b.n) }

// Attach joins the broker, once it has taken up the holds in the buffer, and brings what is held into play.
func (n *Locked) Attach(consumers Consumers, interests []string) {
	n.consumers = consumers
	n.directory.SetInterests(topic.NewInterests(interests))
	n.social.Restore()
	n.resume()
	n.announcer.Resume(n.Store.Now())
	n.Commit()
}

// SetInterests says which topics have subscribers here. Held messages that are newly wanted are delivered, and wait for
// a commit.
func (n *Locked) SetInterests(patterns []string) {
	before, after := n.directory.Interests(), topic.NewInterests(patterns)
	n.directory.SetInterests(after)
	n.room.Recount()
	var wanted []*buffer.Entry
	for stream := range n.Store.Streams() {
		if stream.Kind == message.KindTopic && after.Wants(stream.Name) && !before.Wants(stream.Name) {
			wanted = slices.AppendSeq(wanted, stream.Entries())
		}
	}
	now := n.Store.Now()
	n.deliverHeld(wanted, func(*buffer.Entry) time.Duration { return now })
	n.announcer.Review(now)
}

// Confirm tells a delivered message's origin, in the next commit, that it has arrived. The broker puts that off by
// marking the entry Unconfirmed as it claims it, and then calls this itself.
func (n *Locked) Confirm(e *buffer.Entry) {
	n.Store.SetUnconfirmed(e, false)
	if e.Is(buffer.Own) {
		n.outbox.Changed()
	} else {
		n.oweReceipt(e)
	}
}

// Unpin ends a plain subscription's claim on a message.
func (n *Locked) Unpin(e *buffer.Entry) { n.room.Unpin(e) }

// NameOf returns a node's name, or nothing if it has not been heard.
func (n *Locked) NameOf(id identity.ID) string { return n.directory.NameOf(id) }
