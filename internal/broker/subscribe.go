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
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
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
		return nil, fmt.Errorf("%w: only a topic has durable subscriptions; a queue keeps its messages anyway",
			ErrInvalid)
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
	var consumer *Consumer
	var commit *buffer.Commit
	c.broker.core.Do(func(n *mesh.Locked) { consumer, commit, err = c.subscribe(n, s, d, screened) })
	if commit == nil {
		return consumer, err
	}
	waitErr := commit.Wait(ctx)
	return mesh.Try(c.broker.core, func(n *mesh.Locked) (*Consumer, error) {
		if err := cmp.Or(consumer.ended, waitErr); err != nil {
			consumer.close(n, false)
			return nil, err
		}
		return consumer, nil
	})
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

func (c *Client) subscribe(
	n *mesh.Locked, s Subscription, d Destination, screened screening,
) (*Consumer, *buffer.Commit, error) {
	b := c.broker
	filter := screened.filter
	if c.closed {
		return nil, nil, fmt.Errorf("%w: the connection", ErrClosed)
	}
	if b.consumers >= maxConsumers {
		return nil, nil, fmt.Errorf("%w: this node has %d subscriptions; close some, or use wildcards",
			ErrLimit, maxConsumers)
	}
	if b.selectorBytes+len(s.Selector) > maxSelectorBytes {
		return nil, nil, fmt.Errorf("%w: the selectors of this node's subscriptions may take %d KiB in all; "+
			"shorten or close some", ErrLimit, maxSelectorBytes>>10)
	}
	consumer := &Consumer{
		client:        c,
		window:        newWindow(s.Prefetch, s.PrefetchBytes),
		cumulative:    s.Cumulative,
		firstShown:    map[*buffer.Entry]struct{}{},
		excused:       map[*buffer.Entry]struct{}{},
		signal:        make(chan struct{}, 1),
		selectorBytes: len(s.Selector),
	}
	var commit *buffer.Commit
	switch {
	case d.Queue:
		consumer.backlog = b.queue(d.Name)
		if filter.String() != "" || c.isGateway() {
			consumer.selector = filter
			consumer.selected = new(inbox)
			wanted := func(e *buffer.Entry) bool {
				return consumer.backlog.waiting(e) && consumer.mayTake(e) && screened.admits(b.fieldsOf(n, e))
			}
			for _, e := range distinct(consumer.backlog.inbox.all(), wanted) {
				consumer.selected.push(e)
			}
		}
	case s.Durable == "":
		consumer.backlog = &backlog{pattern: d.Name, selector: filter, noLocal: s.NoLocal, onlooker: s.Onlooker}
		if err := c.begin(n, consumer.backlog, s.FromStart, screened); err != nil {
			return nil, nil, err
		}
	default:
		var err error
		if consumer.backlog, commit, err = c.durable(n, s, d, screened); err != nil {
			return nil, nil, err
		}
	}
	consumer.backlog.consumers = append(consumer.backlog.consumers, consumer)
	c.consumers[consumer] = struct{}{}
	b.consumers++
	b.selectorBytes += consumer.selectorBytes
	consumer.resumeInOrder(n)
	b.dispatch(n, consumer.backlog)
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
func (c *Client) begin(n *mesh.Locked, bl *backlog, fromStart bool, screened screening) error {
	b := c.broker
	if bl.isGateway() {
		b.beginForGateway(n, bl)
		return nil
	}
	// The interest comes first, so that the held messages which it delivers are not given to this subscription as new.
	n.SetInterests(append(b.interests(), bl.pattern))
	b.addSubscription(bl)
	n.CommitIfDue()
	bl.began = n.Store.Fresh()
	if !fromStart {
		return nil
	}
	held, err := sessions.WholeOnly(n.Store, b.heldOn(n, bl.pattern), bl.pattern, maps.Values(screened.sessions))
	if err != nil {
		b.removeSubscription(n, bl)
		return fmt.Errorf("%w; subscribe again", err)
	}
	for _, e := range held {
		own := e.Is(buffer.Own) && e.Stream.Epoch == b.core.Instance() && c.published.Contains(e.Serial)
		ownEcho := bl.noLocal && own
		if !e.Is(buffer.Delivered) || e.Deadline <= bl.began || ownEcho {
			continue
		}
		f := b.fieldsOf(n, e)
		if screened.admits(f) {
			b.claim(n, bl, f)
			n.Store.Checkpoint()
		}
	}
	return nil
}

// durable finds a durable subscription, or makes it. The commit is nil unless it is new.
func (c *Client) durable(
	n *mesh.Locked, s Subscription, d Destination, screened screening,
) (*backlog, *buffer.Commit, error) {
	b := c.broker
	filter := screened.filter
	name := durableName{clientID: c.id, name: s.Durable}
	old := b.durables[name]
	switch {
	case old != nil && len(old.consumers) > 0:
		return nil, nil, fmt.Errorf("%w: the durable subscription %q already has a consumer", ErrInUse, s.Durable)
	case old != nil && old.isSame(s, d, filter):
		return old, nil, nil
	case old == nil && len(b.durables) >= maxDurables:
		return nil, nil, fmt.Errorf("%w: this node has %d durable subscriptions; remove some", ErrLimit, maxDurables)
	}
	if err := n.Store.Writable(0); err != nil {
		return nil, nil, err
	}
	if old != nil {
		b.removeSubscription(n, old)
	}
	bl := &backlog{id: b.nextDurableID, durable: name, pattern: d.Name, selector: filter, noLocal: s.NoLocal}
	b.nextDurableID++
	if err := c.begin(n, bl, s.FromStart, screened); err != nil {
		return nil, nil, err
	}
	// Its record comes after its holds, so that a crash leaves it whole or absent.
	record := stored.Durable{
		ClientID: c.id,
		Name:     s.Durable,
		Pattern:  d.Name,
		Selector: filter.String(),
		NoLocal:  s.NoLocal,
	}
	encoded, _ := record.MarshalMsg(nil)
	n.Store.PutState(bl.recordName(), encoded)
	return bl, n.CommitOrUndo(nil, func(n *mesh.Locked, cause error) { b.abandon(n, bl, cause) }), nil
}

// abandon removes a new durable subscription that the disk has refused, so that it does not fill up unknown to anyone.
func (b *Broker) abandon(n *mesh.Locked, bl *backlog, cause error) {
	for _, consumer := range slices.Clone(bl.consumers) {
		consumer.close(n, false)
		consumer.ended = cause
	}
	if b.byID[bl.id] == bl {
		b.removeSubscription(n, bl)
	}
}

func (bl *backlog) recordName() string { return durablePrefix + strconv.FormatUint(uint64(bl.id), 10) }

// removeSubscription ends a topic subscription that has no consumer.
func (b *Broker) removeSubscription(n *mesh.Locked, bl *backlog) {
	if !bl.plain() {
		n.Store.PutState(bl.recordName(), nil)
	}
	entries := bl.entries()
	bl.inbox = inbox{}
	for _, e := range entries {
		b.release(n, bl, e)
		n.Store.Checkpoint()
	}
	delete(b.subscriptions, bl)
	delete(b.durables, bl.durable)
	delete(b.byID, bl.id)
	delete(b.waking, bl)
	delete(b.pausing, bl)
	b.matching.Purge()
	n.SetInterests(b.interests())
}

// Unsubscribe removes a durable subscription that has no consumer, with whatever it is owed.
func (b *Broker) Unsubscribe(ctx context.Context, clientID, name string) error {
	commit, err := mesh.Try(b.core, func(n *mesh.Locked) (*buffer.Commit, error) {
		bl := b.durables[durableName{clientID: clientID, name: name}]
		switch {
		case bl == nil:
			return nil, fmt.Errorf("%w: client %q has no durable subscription %q", ErrNotFound, clientID, name)
		case len(bl.consumers) > 0:
			return nil, fmt.Errorf("%w: the durable subscription %q has a consumer; close that first", ErrInUse, name)
		}
		b.removeSubscription(n, bl)
		return n.Commit(), nil
	})
	if err != nil {
		return err
	}
	return commit.Wait(ctx)
}
