package broker

import (
	"context"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/selector"
	"github.com/jims-mesh/jims/internal/topic"
)

// The node's lock is released after so many messages, or bytes, have been read for a selector.
const (
	screenedAtOnce      = 64
	screenedBytesAtOnce = 256 << 10
)

// screening is a selector's verdicts on a backlog, found before the subscription is made so that the node is not held
// up while the messages are read.
type screening struct {
	filter   *selector.Selector
	verdicts map[*buffer.Entry]bool
}

// mayMatch reads only a message that has come since.
func (s screening) mayMatch(f *fields) bool {
	if verdict, known := s.verdicts[f.entry]; known {
		return verdict
	}
	return f.mayMatch(s.filter)
}

// screen reads the backlog that a subscription would begin with, a little at a time.
func (c *Client) screen(ctx context.Context, s Subscription, d Destination, filter *selector.Selector) (screening, error) {
	result := screening{filter: filter}
	if filter.String() == "" {
		return result, nil
	}
	backlog := c.backlogFor(s, d, filter)
	result.verdicts = make(map[*buffer.Entry]bool, len(backlog))
	for len(backlog) > 0 && ctx.Err() == nil {
		backlog = backlog[c.broker.screenSome(result, backlog):]
	}
	return result, ctx.Err()
}

func (c *Client) backlogFor(s Subscription, d Destination, filter *selector.Selector) []*buffer.Entry {
	b := c.broker
	b.core.Lock()
	defer b.core.Unlock()
	durable := b.durables[durableName{c.id, s.Durable}]
	switch {
	case d.Queue && b.queues[d.Name] != nil:
		return b.queues[d.Name].inbox.all()
	case d.Queue, !s.FromStart, durable != nil && durable.isSame(s, d, filter):
		return nil
	}
	return b.heldOn(d.Name)
}

func (b *Broker) screenSome(s screening, backlog []*buffer.Entry) (count int) {
	b.core.Lock()
	defer b.core.Unlock()
	for bytes := 0; count < min(len(backlog), screenedAtOnce) && bytes < screenedBytesAtOnce; count++ {
		e := backlog[count]
		s.verdicts[e] = (&fields{broker: b, entry: e}).mayMatch(s.filter)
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
