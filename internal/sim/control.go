package sim

import (
	"encoding/hex"
	"slices"
	"strconv"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// firstAnnouncement is the version of a node's first.
	firstAnnouncement = 1 << 20
	// receiptGrace is added to the life of a receipt.
	receiptGrace = time.Minute
)

// control is what a node has said, and has learned, in receipts and announcements.
type control struct {
	subscriptions []int
	subscribed    bitset // of topics
	filter        topic.Filter

	// announced is the subscriptions in the announcements that it holds. everAnnounced also has those whose
	// announcement has expired, for which an origin goes on keeping its messages.
	announced, everAnnounced bitset
	// receipted is the deliveries that it knows to have been made.
	receipted bitset
	// owed is the messages that have been delivered here and have had no receipt.
	owed []*envelope
}

// NodeName is the name that a simulated node announces.
func NodeName(node int32) string { return "node" + strconv.Itoa(int(node)) }

func (n *node) subscribe(index int) {
	audience := n.topics[n.Subscriptions[index].Topic]
	if n.subscribed.has(audience.number) {
		return
	}
	n.subscribed.set(audience.number)
	n.subscriptions = append(n.subscriptions, index)
	for _, e := range n.entries {
		if e.topic == audience && !e.partial {
			n.deliver(e)
		}
	}
	n.issueReceipts()
	n.announce()
	for _, p := range n.peers {
		p.reverse.forget() // as a beacon with other topics makes it do
	}
	n.stir()
	n.review()
}

// announce publishes the node's name and interests, and sees to their renewal.
func (n *node) announce() {
	var names []string
	for _, i := range n.subscriptions {
		names = append(names, n.Subscriptions[i].Topic)
	}
	interests := topic.NewInterests(names)
	n.filter = interests.Filter()
	body := message.Announcement{
		Version: firstAnnouncement, Name: NodeName(n.index), Interests: interests.Patterns(),
		ReadsPages: true, ReadsSheets: true,
	}
	s := n.streamTo(message.KindAnnouncement, "", identity.ID{})
	ttl := routing.AnnouncementTTL(n.ttl)
	m := n.newControl(s, n.sizer.of(&body), ttl)
	m.subscriptions = n.subscriptions
	n.sign(m)
	n.learn(m)
	n.after(ttl/2, func() {
		if s.last == m {
			n.announce()
			n.review()
		}
	})
}

// issueReceipts publishes one receipt for each stream of which a message is owed one.
func (n *node) issueReceipts() {
	var issued []*envelope
	for len(n.owed) > 0 {
		subject := n.owed[0].stream
		var delivered []*envelope
		n.owed = slices.DeleteFunc(n.owed, func(m *envelope) bool {
			if m.stream == subject {
				delivered = append(delivered, m)
			}
			return m.stream == subject
		})
		issued = append(issued, n.newReceipt(subject, delivered))
	}
	if len(issued) > 0 {
		n.sign(issued...)
	}
	for _, m := range issued {
		n.learn(m)
	}
}

// newReceipt names some messages of a stream, and all that the node's last receipt for it named if that is alive.
func (n *node) newReceipt(subject *stream, delivered []*envelope) *envelope {
	s := n.streamTo(message.KindReceipt, hex.EncodeToString(subject.id[:]), identity.ID{})
	if s.last != nil && s.last.expired {
		s.receipted = seqset.Set{}
	}
	var ids []int
	for _, m := range delivered {
		ids = append(ids, m.index)
		s.receipted.Add(m.seq)
		s.deadline = max(s.deadline, routing.ReceiptDeadline(n.now, n.expiry(m.index), n.ttl)+receiptGrace)
	}
	body := message.Receipt{Queue: subject.route.Kind == message.KindQueue, Spans: s.receipted.Spans()}
	receipt := n.newControl(s, n.sizer.of(&body), s.deadline-n.now)
	receipt.receiptFor = ids
	return receipt
}

// newControl returns the next control message of a stream, and sees to its expiry.
func (w *world) newControl(s *stream, bodySize int, ttl time.Duration) *envelope {
	previous := s.last
	m := s.next(len(w.envelopes[wire.Control]), int64(bodySize), ttl)
	m.previous = previous
	w.envelopes[wire.Control] = append(w.envelopes[wire.Control], m)
	w.after(ttl, func() {
		m.expired = true
		for _, n := range w.nodes {
			if n.unshare(m) {
				n.forgetSubscriptions(m.subscriptions)
			}
		}
	})
	return m
}

// learn takes in a control message, which replaces those before it in its stream and says all that they did.
func (n *node) learn(latest *envelope) {
	m := latest
	for ; m != nil && !n.done[wire.Control].has(m.index); m = m.previous {
		n.done[wire.Control].set(m.index)
		for _, id := range m.receiptFor {
			n.applyReceipt(id, m.stream.origin)
		}
	}
	if m != nil {
		n.unshare(m)
	}
	n.share(latest)
	n.learnSubscriptions(latest.subscriptions)
}

func (n *node) applyReceipt(id int, signer *node) {
	queue := n.subscribersOf[id] == nil
	receipt := routing.Receipt{Queue: queue, ByQueueNode: queue && signer.index == n.Messages[id].To}
	switch receipt.Effect() {
	case routing.Finished:
		n.finish(id)
	case routing.Reached:
		n.receipted.set(n.delivery(id, signer.key))
		if e := n.entryOf(id); e != nil {
			n.address(e)
		}
	case routing.Ignored:
	}
}

func (n *node) learnSubscriptions(subscriptions []int) {
	news := false
	for _, i := range subscriptions {
		news = news || !n.announced.has(i)
		n.announced.set(i)
		n.everAnnounced.set(i)
	}
	if news {
		n.targetsChanged()
	}
}

func (n *node) forgetSubscriptions(subscriptions []int) {
	for _, i := range subscriptions {
		n.announced.unset(i)
	}
	if len(subscriptions) > 0 {
		n.targetsChanged()
	}
}

// targetsChanged calls for a new look at every message.
func (n *node) targetsChanged() {
	for _, e := range n.entries {
		n.address(e)
	}
	for _, p := range n.peers {
		p.stale = true
	}
}
