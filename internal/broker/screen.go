package broker

import (
	"context"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// The node's lock is released after so many messages, or bytes, have been read.
const (
	screenedAtOnce      = 64
	screenedBytesAtOnce = 256 << 10
)

// screening is what a new subscription must know of the messages that it begins with. It is found before the
// subscription is made, so that the node is not held up while the messages are read.
type screening struct {
	filter *selector.Selector
	// verdicts says whether each message that was read is to be shown.
	verdicts map[*buffer.Entry]bool
	// sessions has the header of one member of each session.
	sessions map[message.ID]*message.Header
}

// admits reports whether a message is to be shown. It reads only one that has come since the screening.
func (s screening) admits(f *fields) bool {
	if verdict, known := s.verdicts[f.entry]; known {
		return verdict
	}
	return f.mayMatch(s.filter) && !f.broker.repeatsImport(f)
}

// screen reads the messages that a subscription would begin with, a little at a time.
func (c *Client) screen(
	ctx context.Context, s Subscription, d Destination, filter *selector.Selector,
) (screening, error) {
	result := screening{filter: filter, verdicts: map[*buffer.Entry]bool{}, sessions: map[message.ID]*message.Header{}}
	core := c.broker.core
	unread := mesh.Get(core, func(n *mesh.Locked) []*buffer.Entry { return c.toScreen(n, s, d, filter) })
	for len(unread) > 0 && ctx.Err() == nil {
		count := mesh.Get(core, func(n *mesh.Locked) int { return c.broker.screenSome(n, result, unread) })
		unread = unread[count:]
	}
	return result, ctx.Err()
}

// toScreen returns the messages that have to be read.
func (c *Client) toScreen(n *mesh.Locked, s Subscription, d Destination, filter *selector.Selector) []*buffer.Entry {
	b := c.broker
	durable := b.durables[durableName{c.id, s.Durable}]
	switch {
	case d.Queue && b.queues[d.Name] != nil && filter.String() != "":
		return b.queues[d.Name].inbox.all()
	case d.Queue, !s.FromStart, durable != nil && durable.isSame(s, d, filter):
		return nil
	}
	return slices.DeleteFunc(b.heldOn(n, d.Name), func(e *buffer.Entry) bool {
		return filter.String() == "" && !e.Is(buffer.InSession|buffer.Imported)
	})
}

// screenSome reads the first few of the messages, and returns how many.
func (b *Broker) screenSome(n *mesh.Locked, s screening, unread []*buffer.Entry) (count int) {
	for bytes := 0; count < min(len(unread), screenedAtOnce) && bytes < screenedBytesAtOnce; count++ {
		e := unread[count]
		f := b.fieldsOf(n, e)
		// Which copy of an import is the first is not settled until it has been delivered.
		if e.Is(buffer.Delivered) || !e.Is(buffer.Imported) {
			s.verdicts[e] = s.admits(f)
		}
		if e.Is(buffer.InSession) && f.load() {
			m := f.message
			s.sessions[m.SessionID()] = &message.Header{Origin: m.Origin, Epoch: m.Epoch, Session: m.Session}
		}
		bytes += int(min(e.Size(), message.MaxEnvelope))
	}
	return count
}

// heldOn returns the entries of the topics that match a pattern.
func (b *Broker) heldOn(n *mesh.Locked, pattern string) (held []*buffer.Entry) {
	for stream := range n.Store.Streams() {
		if stream.Kind == message.KindTopic && topic.Match(pattern, stream.Name) {
			held = slices.AppendSeq(held, stream.Entries())
		}
	}
	return held
}
