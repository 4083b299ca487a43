package broker

import (
	"context"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// The node's lock is released after so many messages, or bytes, have been read.
const (
	screenedAtOnce      = 64
	screenedBytesAtOnce = 256 << 10
)

// screening is what a new subscription must know of its backlog. It is found before the subscription is made, so that
// the node is not held up while the messages are read.
type screening struct {
	filter *selector.Selector
	// verdicts says whether each message that was read is to be shown.
	verdicts map[*buffer.Entry]bool
	// sessions has the header of one member of each session.
	sessions map[message.ID]*message.Header
}

// admits reads only a message that has come since.
func (s screening) admits(f *fields) bool {
	if verdict, known := s.verdicts[f.entry]; known {
		return verdict
	}
	return f.mayMatch(s.filter) && !f.broker.repeatsImport(f)
}

// screen reads the backlog that a subscription would begin with, a little at a time.
func (c *Client) screen(ctx context.Context, s Subscription, d Destination, filter *selector.Selector) (screening, error) {
	result := screening{filter, map[*buffer.Entry]bool{}, map[message.ID]*message.Header{}}
	backlog := c.backlogFor(s, d, filter)
	for len(backlog) > 0 && ctx.Err() == nil {
		backlog = backlog[c.broker.screenSome(result, backlog):]
	}
	return result, ctx.Err()
}

// backlogFor returns the messages that have to be read.
func (c *Client) backlogFor(s Subscription, d Destination, filter *selector.Selector) []*buffer.Entry {
	b := c.broker
	b.core.Lock()
	defer b.core.Unlock()
	durable := b.durables[durableName{c.id, s.Durable}]
	switch {
	case d.Queue && b.queues[d.Name] != nil && filter.String() != "":
		return b.queues[d.Name].inbox.all()
	case d.Queue, !s.FromStart, durable != nil && durable.isSame(s, d, filter):
		return nil
	}
	return slices.DeleteFunc(b.heldOn(d.Name), func(e *buffer.Entry) bool {
		return filter.String() == "" && !e.Is(buffer.InSession|buffer.Imported)
	})
}

func (b *Broker) screenSome(s screening, backlog []*buffer.Entry) (count int) {
	b.core.Lock()
	defer b.core.Unlock()
	for bytes := 0; count < min(len(backlog), screenedAtOnce) && bytes < screenedBytesAtOnce; count++ {
		e := backlog[count]
		f := &fields{broker: b, entry: e}
		// Which copy of an import is the first is not settled until it has been delivered.
		if e.Is(buffer.Delivered) || !e.Is(buffer.Imported) {
			s.verdicts[e] = s.admits(f)
		}
		if e.Is(buffer.InSession) && f.load() {
			s.sessions[f.message.SessionID()] = &message.Header{Origin: f.message.Origin, Epoch: f.message.Epoch, Session: f.message.Session}
		}
		bytes += int(min(e.Size(), message.MaxEnvelope))
	}
	return count
}

// heldOn returns the entries of the topics that match a pattern.
func (b *Broker) heldOn(pattern string) (held []*buffer.Entry) {
	for stream := range b.store.Streams() {
		if stream.Kind == message.KindTopic && topic.Match(pattern, stream.Name) {
			held = slices.AppendSeq(held, stream.Entries())
		}
	}
	return held
}
