package custody

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
)

// lookup is what has been looked up about one stream. Scans go stream by stream, so keeping the last is enough.
type lookup struct {
	stream *buffer.Stream
	// revision is the sum of the directory's and the receipts'. Each only rises, so the sum changes when either does.
	revision uint64
	audience routing.Audience
	// receipts has, for each node of the audience, its receipts on the stream.
	receipts []receipts.List
}

// Generation changes when any message may have gained a target. A receipt does not change it, since fewer targets never
// mean more offers.
func (a *Assessor) Generation() uint64 {
	return a.options.Directory.Revision() + a.options.Receipts.Withdrawals()
}

// View returns an entry as routing sees it. It allocates nothing, and is valid until the assessor is next asked
// anything.
func (a *Assessor) View(now time.Duration, e *buffer.Entry) *routing.Message {
	m := &a.view
	m.Key = e.ID().Key()
	m.Ours = e.Is(buffer.Own)
	m.Priority = e.Priority
	m.Size = e.Size()
	m.Copy = e.Copy
	m.Remaining = e.Deadline - now
	m.Held = now - e.Arrived
	m.Age = max(0, e.Lifetime()-m.Remaining)

	known := a.lookUp(e.Stream)
	var onPage receipts.List
	if e.Stream.Kind == message.KindTopic && len(known.audience.Nodes) > 0 {
		onPage = a.options.Receipts.OnPageOf(e)
	}
	known.audience.Address(m, e.Is(buffer.Delivered), func(place int) bool {
		node := known.audience.Nodes[place]
		return known.receipts[place].Covers(e) || onPage.SignedBy(node).Covers(e)
	})
	return m
}

func (a *Assessor) lookUp(stream *buffer.Stream) *lookup {
	directory := a.options.Directory
	book := a.options.Receipts
	known := &a.last
	revision := directory.Revision() + book.Revision()
	if known.stream == stream && known.revision == revision {
		return known
	}
	known.stream = stream
	known.revision = revision
	self, origin := a.options.Self.Key(), stream.Origin.Key()
	if stream.Kind == message.KindQueue {
		known.audience.SetQueue(self, origin, stream.Node.Key())
		return known
	}
	subscribers := directory.SubscribersOf(&stream.Route)
	known.audience.SetTopic(self, origin, stream.Name, subscribers, directory.WantedHere(&stream.Route))
	onStream := book.OnStream(stream.ID)
	known.receipts = known.receipts[:0]
	for _, node := range known.audience.Nodes {
		known.receipts = append(known.receipts, onStream.SignedBy(node))
	}
	return known
}

// Targets returns the keys of the nodes that are known to want a message and have sent no receipt. Like View, it is
// valid until the assessor is next asked anything.
func (a *Assessor) Targets(e *buffer.Entry) []uint64 { return a.View(0, e).Targets }

// TargetIDs is Targets for people: without this node, and in order of their labels.
func (a *Assessor) TargetIDs(e *buffer.Entry) []identity.ID {
	if e.Stream.Kind == message.KindQueue && e.Stream.Node != a.options.Self {
		return []identity.ID{e.Stream.Node}
	}
	return a.options.Directory.WithKeys(a.Targets(e))
}
