package broker

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/selector"
	"github.com/jims-mesh/jims/internal/stored"
	"github.com/jims-mesh/jims/internal/topic"
)

const durablePrefix = "durable/"

// Subscription is what a program asks to receive.
type Subscription struct {
	Destination string
	Selector    string
	// Durable names a topic subscription that outlasts the connection. Asking for it with another topic, selector
	// or NoLocal replaces it.
	Durable string
	NoLocal bool
	// FromStart begins a new topic subscription with the messages that the node already holds.
	FromStart bool
	// Cumulative makes an acknowledgement cover every message delivered before its own.
	Cumulative bool
	// Prefetch bounds the messages delivered and not acknowledged; zero means defaultPrefetch.
	Prefetch int
	// PrefetchBytes, if not zero, bounds their bodies too; the last message may go past it.
	PrefetchBytes int64
}

// Subscribe starts a consumer. It returns once a new durable subscription is on disk.
func (c *Client) Subscribe(ctx context.Context, s Subscription) (*Consumer, error) {
	d, filter, err := c.broker.source(s.Destination, s.Selector)
	switch {
	case err != nil:
		return nil, err
	case s.Prefetch < 0 || s.Prefetch > MaxPrefetch:
		return nil, fmt.Errorf("%w: a prefetch is from 1 to %d", ErrInvalid, MaxPrefetch)
	case s.Durable != "" && d.Queue:
		return nil, fmt.Errorf("%w: only a topic has durable subscriptions; a queue keeps its messages anyway", ErrInvalid)
	case s.Durable != "" && c.id == "":
		return nil, fmt.Errorf("%w: a durable subscription needs a client-id; give one when connecting", ErrInvalid)
	case len(s.Durable) > MaxName:
		return nil, fmt.Errorf("%w: a subscription's name may have %d bytes", ErrInvalid, MaxName)
	case s.Prefetch == 0:
		s.Prefetch = defaultPrefetch
	}
	consumer, commit, err := c.subscribe(s, d, filter)
	if commit != nil {
		if err = commit.Wait(ctx); err != nil {
			consumer.Close()
			return nil, err
		}
	}
	return consumer, err
}

// source checks what a program wants to read from.
func (b *Broker) source(destination, selectorText string) (d Destination, filter *selector.Selector, err error) {
	if d, err = ParseDestination(destination); err != nil {
		return d, nil, err
	}
	if d.Node != "" {
		if node, err := b.core.Resolve(d.Node); err != nil || node != b.core.ID() {
			return d, nil, fmt.Errorf("%w: %s is on another node, and can be read only there", ErrInvalid, d)
		}
		d.Node = ""
	}
	if err = b.declared(d); err != nil {
		return d, nil, err
	}
	filter, err = selector.Parse(selectorText)
	return d, filter, err
}

func (c *Client) subscribe(s Subscription, d Destination, filter *selector.Selector) (*Consumer, *buffer.Commit, error) {
	b := c.broker
	b.core.Lock()
	defer b.core.Unlock()
	if c.closed {
		return nil, nil, fmt.Errorf("%w: the connection", ErrClosed)
	}
	if b.consumers >= maxConsumers {
		return nil, nil, fmt.Errorf("%w: this node has %d subscriptions; close some, or use wildcards", ErrLimit, maxConsumers)
	}
	if b.selectorBytes+len(s.Selector) > maxSelectorBytes {
		return nil, nil, fmt.Errorf("%w: the selectors of this node's subscriptions may take %d KiB in all; shorten or close some", ErrLimit, maxSelectorBytes>>10)
	}
	consumer := &Consumer{
		client: c, window: newWindow(s.Prefetch, s.PrefetchBytes), cumulative: s.Cumulative,
		firstShown: map[*buffer.Entry]struct{}{}, signal: make(chan struct{}, 1), selectorBytes: len(s.Selector),
	}
	var commit *buffer.Commit
	switch {
	case d.Queue:
		consumer.holder = b.queue(d.Name)
		if filter.String() != "" || c.relays() {
			consumer.selector, consumer.selected = filter, new(inbox)
			wanted := func(e *buffer.Entry) bool { return consumer.holder.waiting(e) && consumer.mayTake(e) }
			for _, e := range b.selectFrom(consumer.holder, filter, wanted) {
				consumer.selected.push(e)
			}
		}
	case s.Durable == "":
		consumer.holder = &holder{pattern: d.Name, selector: filter, noLocal: s.NoLocal}
		c.begin(consumer.holder, s.FromStart)
	default:
		var err error
		if consumer.holder, commit, err = c.durable(s, d, filter); err != nil {
			return nil, nil, err
		}
	}
	consumer.holder.consumers, c.consumers[consumer] = append(consumer.holder.consumers, consumer), struct{}{}
	b.consumers++
	b.selectorBytes += consumer.selectorBytes
	b.dispatch(consumer.holder)
	return consumer, commit, nil
}

// selectFrom returns a holder's entries that pass a test and a selector.
func (b *Broker) selectFrom(h *holder, filter *selector.Selector, test func(*buffer.Entry) bool) (entries []*buffer.Entry) {
	seen := map[*buffer.Entry]bool{}
	for _, e := range h.inbox.all() {
		if !seen[e] && test(e) && (&fields{broker: b, entry: e}).match(filter) {
			entries = append(entries, e)
		}
		seen[e] = true
	}
	return entries
}

// begin adds a topic subscription and, if asked, gives it what the node holds.
func (c *Client) begin(h *holder, fromStart bool) {
	b := c.broker
	if h.relays() {
		b.beginRelaying(h)
		return
	}
	// The interest comes first, so that what it brings is the node's past and not this subscription's news.
	b.core.SetInterests(append(b.interests(), h.pattern))
	b.addSubscription(h)
	var held []*buffer.Entry
	for stream := range b.store.Streams() {
		if fromStart && stream.Kind == message.KindTopic && topic.Match(h.pattern, stream.Name) {
			held = slices.AppendSeq(held, stream.Entries())
		}
	}
	b.core.CommitIfDue()
	for _, e := range b.core.WithoutRemnants(held, h.pattern) {
		own := e.Is(buffer.Own) && e.Stream.Epoch == b.core.Instance() && c.published.Contains(e.Serial)
		if f := (&fields{broker: b, entry: e}); e.Is(buffer.Delivered) && (!h.noLocal || !own) && !b.repeatsImport(f) && f.match(h.selector) {
			b.claim(h, f)
			b.store.Checkpoint()
		}
	}
}

func (c *Client) durable(s Subscription, d Destination, filter *selector.Selector) (*holder, *buffer.Commit, error) {
	b, name := c.broker, durableName{c.id, s.Durable}
	old := b.durables[name]
	switch {
	case old != nil && len(old.consumers) > 0:
		return nil, nil, fmt.Errorf("%w: the durable subscription %q already has a consumer", ErrInUse, s.Durable)
	case old != nil && old.pattern == d.Name && old.selector.String() == filter.String() && old.noLocal == s.NoLocal:
		return old, nil, nil
	case old == nil && len(b.durables) >= maxDurables:
		return nil, nil, fmt.Errorf("%w: this node has %d durable subscriptions; remove some", ErrLimit, maxDurables)
	}
	if err := b.store.Writable(0); err != nil {
		return nil, nil, err
	}
	if old != nil {
		b.removeSubscription(old)
	}
	h := &holder{id: b.nextHolder, durable: name, pattern: d.Name, selector: filter, noLocal: s.NoLocal}
	b.nextHolder++
	c.begin(h, s.FromStart)
	// Its record comes after its holds, so that a crash leaves it whole or absent.
	record, _ := (&stored.Holder{ClientID: c.id, Name: s.Durable, Pattern: d.Name, Selector: filter.String(), NoLocal: s.NoLocal}).MarshalMsg(nil)
	b.store.PutState(h.recordName(), record)
	return h, b.core.Commit(), nil
}

func (h *holder) recordName() string { return durablePrefix + strconv.FormatUint(uint64(h.id), 10) }

// removeSubscription ends a topic subscription that has no consumer.
func (b *Broker) removeSubscription(h *holder) {
	if !h.plain() {
		b.store.PutState(h.recordName(), nil)
	}
	entries := h.inbox.all()
	h.inbox = inbox{}
	for _, e := range entries {
		b.release(h, e)
		b.store.Checkpoint()
	}
	delete(b.subscriptions, h)
	delete(b.durables, h.durable)
	delete(b.byID, h.id)
	delete(b.waking, h)
	clear(b.matching)
	b.core.SetInterests(b.interests())
}

// Unsubscribe removes a durable subscription that has no consumer, with whatever it is owed.
func (b *Broker) Unsubscribe(ctx context.Context, clientID, name string) error {
	b.core.Lock()
	h := b.durables[durableName{clientID, name}]
	if h == nil || len(h.consumers) > 0 {
		b.core.Unlock()
		if h == nil {
			return fmt.Errorf("%w: client %q has no durable subscription %q", ErrNotFound, clientID, name)
		}
		return fmt.Errorf("%w: the durable subscription %q has a consumer; close that first", ErrInUse, name)
	}
	b.removeSubscription(h)
	commit := b.core.Commit()
	b.core.Unlock()
	return commit.Wait(ctx)
}
