package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// viewer shows entries to the routing policy without allocating. Scans go stream by stream, so it keeps what it
// looked up for the last one.
type viewer struct {
	stream  *buffer.Stream
	targets []target
	// wantedHere is set if this node is a destination of the stream.
	wantedHere bool
	message    routing.Message
	// generation changes when any message may have gained a target.
	generation uint64
}

type target struct {
	node     uint64
	receipts []*receipt // for the stream
}

// targetsChanged calls for a new look at every message. A receipt does not: fewer targets never mean more offers.
func (v *viewer) targetsChanged()  { v.stream, v.generation = nil, v.generation+1 }
func (v *viewer) receiptsChanged() { v.stream = nil }

// viewOf returns an entry as the policy sees it, valid until the next call.
func (c *Core) viewOf(now time.Duration, e *buffer.Entry) *routing.Message {
	v, m := &c.view, &c.view.message
	if v.stream != e.Stream {
		c.findTargets(e.Stream)
	}
	m.Key, m.Ours, m.Priority, m.Size, m.Copy = e.ID().Key(), e.Is(buffer.Own), e.Priority, e.Size(), e.Copy
	m.Remaining = e.Deadline - now
	m.Age = max(0, e.Lifetime()-m.Remaining)
	m.Targets = m.Targets[:0]
	for i := range v.targets {
		if !anyCovers(v.targets[i].receipts, e) {
			m.Targets = append(m.Targets, v.targets[i].node)
		}
	}
	if len(m.Targets) > 0 && e.Stream.Kind == message.KindTopic {
		for _, r := range c.receipts.onPageOf(e) {
			if r.covers(e) {
				m.Targets = slices.DeleteFunc(m.Targets, func(node uint64) bool { return node == r.node })
			}
		}
	}
	m.Spare = v.served(e)
	return m
}

func (c *Core) findTargets(stream *buffer.Stream) {
	v := &c.view
	v.stream, v.targets, v.message.Origin, v.message.Topic = stream, v.targets[:0], stream.Origin.Key(), ""
	v.wantedHere = c.wants(&stream.Route)
	if stream.Kind == message.KindQueue {
		v.targets = append(v.targets, target{node: stream.Node.Key()})
		return
	}
	v.message.Topic = stream.Name
	receipts := c.receipts.bySubject[subject{stream: stream.ID}]
	for _, node := range c.subscribersOf(&stream.Route) {
		if node != v.message.Origin && node != c.self.Key() {
			v.targets = append(v.targets, target{node, signedBy(receipts, node)})
		}
	}
}
