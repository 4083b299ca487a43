package broker

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/message/selector"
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
	// Onlooker marks a plain subscription that only shows messages to a person, and so never releases any.
	Onlooker bool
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
	screened, err := c.screen(ctx, s, d, filter)
	if err != nil {
		return nil, err
	}
	consumer, commit, err := c.subscribe(s, d, screened)
	if commit == nil {
		return consumer, err
	}
	waitErr := commit.Wait(ctx)
	c.broker.core.Lock()
	defer c.broker.core.Unlock()
	if err = cmp.Or(consumer.ended, waitErr); err != nil {
		consumer.close(false)
		return nil, err
	}
	return consumer, nil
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

func (c *Client) subscribe(s Subscription, d Destination, screened screening) (*Consumer, *buffer.Commit, error) {
	b, filter := c.broker, screened.filter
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
		firstShown: map[*buffer.Entry]struct{}{}, excused: map[*buffer.Entry]struct{}{},
		signal: make(chan struct{}, 1), selectorBytes: len(s.Selector),
	}
	var commit *buffer.Commit
	switch {
	case d.Queue:
		consumer.holder = b.queue(d.Name)
		if filter.String() != "" || c.relays() {
			consumer.selector, consumer.selected = filter, new(inbox)
			wanted := func(e *buffer.Entry) bool {
				return consumer.holder.waiting(e) && consumer.mayTake(e) && screened.admits(&fields{broker: b, entry: e})
			}
			for _, e := range distinct(consumer.holder.inbox.all(), wanted) {
				consumer.selected.push(e)
			}
		}
	case s.Durable == "":
		consumer.holder = &holder{pattern: d.Name, selector: filter, noLocal: s.NoLocal, onlooker: s.Onlooker}
		if err := c.begin(consumer.holder, s.FromStart, screened); err != nil {
			return nil, nil, err
		}
	default:
		var err error
		if consumer.holder, commit, err = c.durable(s, d, screened); err != nil {
			return nil, nil, err
		}
	}
	consumer.holder.consumers, c.consumers[consumer] = append(consumer.holder.consumers, consumer), struct{}{}
	b.consumers++
	b.selectorBytes += consumer.selectorBytes
	consumer.resumeInOrder()
	b.dispatch(consumer.holder)
	return consumer, commit, nil
}

// distinct returns the entries that pass a test, each once.
func distinct(all []*buffer.Entry, test func(*buffer.Entry) bool) (entries []*buffer.Entry) {
	seen := map[*buffer.Entry]bool{}
	for _, e := range all {
		if !seen[e] && test(e) {
			entries = append(entries, e)
		}
		seen[e] = true
	}
	return entries
}

// begin adds a topic subscription and, if asked, gives it what the node holds.
func (c *Client) begin(h *holder, fromStart bool, screened screening) error {
	b := c.broker
	if h.relays() {
		b.beginRelaying(h)
		return nil
	}
	// The interest comes first, so that what it brings is the node's past and not this subscription's news.
	b.core.SetInterests(append(b.interests(), h.pattern))
	b.addSubscription(h)
	b.core.CommitIfDue()
	h.began = b.store.Fresh()
	if !fromStart {
		return nil
	}
	held, err := b.core.WholeSessionsOnly(b.heldOn(h.pattern), h.pattern, maps.Values(screened.sessions))
	if err != nil {
		b.removeSubscription(h)
		return fmt.Errorf("%w; subscribe again", err)
	}
	for _, e := range held {
		own := e.Is(buffer.Own) && e.Stream.Epoch == b.core.Instance() && c.published.Contains(e.Serial)
		if !e.Is(buffer.Delivered) || e.Deadline <= h.began || h.noLocal && own {
			continue
		}
		f := &fields{broker: b, entry: e}
		if screened.admits(f) {
			b.claim(h, f)
			b.store.Checkpoint()
		}
	}
	return nil
}

func (c *Client) durable(s Subscription, d Destination, screened screening) (*holder, *buffer.Commit, error) {
	b, name, filter := c.broker, durableName{c.id, s.Durable}, screened.filter
	old := b.durables[name]
	switch {
	case old != nil && len(old.consumers) > 0:
		return nil, nil, fmt.Errorf("%w: the durable subscription %q already has a consumer", ErrInUse, s.Durable)
	case old != nil && old.isSame(s, d, filter):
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
	if err := c.begin(h, s.FromStart, screened); err != nil {
		return nil, nil, err
	}
	// Its record comes after its holds, so that a crash leaves it whole or absent.
	record, _ := (&stored.Holder{ClientID: c.id, Name: s.Durable, Pattern: d.Name, Selector: filter.String(), NoLocal: s.NoLocal}).MarshalMsg(nil)
	b.store.PutState(h.recordName(), record)
	return h, b.core.CommitOrUndo(nil, func(cause error) { b.abandon(h, cause) }), nil
}

// abandon removes a new durable subscription that the disk has refused, so that it does not fill up unknown to anyone.
func (b *Broker) abandon(h *holder, cause error) {
	for _, consumer := range slices.Clone(h.consumers) {
		consumer.close(false)
		consumer.ended = cause
	}
	if b.byID[h.id] == h {
		b.removeSubscription(h)
	}
}

func (h *holder) recordName() string { return durablePrefix + strconv.FormatUint(uint64(h.id), 10) }

// removeSubscription ends a topic subscription that has no consumer.
func (b *Broker) removeSubscription(h *holder) {
	if !h.plain() {
		b.store.PutState(h.recordName(), nil)
	}
	entries := h.backlog()
	h.inbox = inbox{}
	for _, e := range entries {
		b.release(h, e)
		b.store.Checkpoint()
	}
	delete(b.subscriptions, h)
	delete(b.durables, h.durable)
	delete(b.byID, h.id)
	delete(b.waking, h)
	delete(b.pausing, h)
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
