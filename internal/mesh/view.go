package mesh

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/seqset"
)

// viewer shows entries to the routing policy without allocating. Scans go stream by stream, so it keeps what it
// looked up for the last one.
type viewer struct {
	stream  *buffer.Stream
	targets []target
	message routing.Message
	// generation changes when any message may have gained a target.
	generation uint64
}

type target struct {
	node     uint64
	received seqset.Set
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
		if !v.targets[i].received.Contains(e.Seq) {
			m.Targets = append(m.Targets, v.targets[i].node)
		}
	}
	m.Spare = m.Topic != "" && len(m.Targets) == 0 && (len(v.targets) > 0 || e.Is(buffer.Delivered))
	return m
}

func (c *Core) findTargets(stream *buffer.Stream) {
	v := &c.view
	v.stream, v.targets, v.message.Origin, v.message.Topic = stream, v.targets[:0], stream.Origin.Key(), ""
	if stream.Kind == message.KindQueue {
		v.targets = append(v.targets, target{node: stream.Node.Key()})
		return
	}
	v.message.Topic = stream.Name
	for _, node := range c.directory.subscribers(stream.Name) {
		if node != v.message.Origin && node != c.self.Key() {
			v.targets = append(v.targets, target{node, c.receipts.from(stream.ID, node)})
		}
	}
}
