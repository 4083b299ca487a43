package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
)

// GatewayPrefix begins the client ID of a gateway. The queue of that same name also takes the messages of every queue
// whose name adds a dot and more to it.
const GatewayPrefix = ReservedPrefix + "gateway."

// The most that one Take gathers, unless a session or one body goes past it.
const (
	takeBatch      = 256
	takeBatchBytes = 4 << 20
)

// Gateway is this node's side of a bridge to a provider, which is an ordinary broker such as ActiveMQ. A persistent
// message that it is owed gets no receipt until it accepts the message, and it is never owed a message that any gateway
// imported. It lasts as long as the broker.
type Gateway struct {
	client    *Client
	consumers []*Consumer
	signal    chan struct{}
	turn      int
}

// Taken is a message that a gateway has taken. It stays the gateway's until Settle or a restart.
type Taken struct {
	// Subscription is a position in the list that the gateway was made with.
	Subscription int
	// Redelivered is set if an earlier run took it too.
	Redelivered bool

	entry *buffer.Entry
}

// Gateway starts a gateway, whose name has no dot. Its topic subscriptions must be durable, and replace those that it
// had. Call it before the node meets any other.
func (b *Broker) Gateway(ctx context.Context, name string, subscriptions []Subscription) (*Gateway, error) {
	client, err := b.connect(GatewayPrefix + name)
	if err != nil {
		return nil, err
	}
	g := &Gateway{client: client, signal: make(chan struct{}, 1)}
	for _, s := range subscriptions {
		s.Prefetch = MaxPrefetch
		consumer, err := client.Subscribe(ctx, s)
		if err != nil {
			return nil, err
		}
		b.core.Do(func(*mesh.Locked) {
			consumer.signal = g.signal
			g.consumers = append(g.consumers, consumer)
		})
	}
	return g, nil
}

// DropUnusedGateways removes the topic subscriptions that no gateway has taken up. Call it once all have started.
// It does not wait for the disk, since a node must start on one that fails, and the next start would do the same.
func (b *Broker) DropUnusedGateways() {
	b.core.Do(func(n *mesh.Locked) {
		for _, bl := range b.durables {
			if bl.isGateway() && len(bl.consumers) == 0 {
				b.removeSubscription(n, bl)
			}
		}
		n.Commit()
	})
}

func (g *Gateway) core() *mesh.Core { return g.client.broker.core }

// Take waits for messages, and returns each session as one group and every other message as its own. That they were
// taken is on disk by then, so Redelivered misses none.
func (g *Gateway) Take(ctx context.Context) (groups [][]Taken, err error) {
	for {
		var commit *buffer.Commit
		g.core().Do(func(n *mesh.Locked) {
			groups = g.gather(n)
			if len(groups) > 0 {
				commit = n.Commit()
			}
		})
		if commit != nil {
			_ = commit.Wait(ctx) // a failing disk is on the health board, and should not keep messages from safety
			return groups, nil
		}
		select {
		case <-g.signal:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (g *Gateway) gather(n *mesh.Locked) (groups [][]Taken) {
	var count int
	var size int64
	for count < takeBatch && size < takeBatchBytes {
		from := g.mostUrgent()
		if from < 0 {
			break
		}
		e := g.consumers[from].ready[0]
		group := g.takeSession(n, e)
		if len(group) == 0 {
			group = []Taken{g.take(n, from, e)}
		}
		for _, taken := range group {
			count++
			size += int64(taken.entry.BodySize)
		}
		groups = append(groups, group)
	}
	return groups
}

// mostUrgent returns the consumer to take from next, in turn among equals, or -1.
func (g *Gateway) mostUrgent() (best int) {
	best = -1
	for i := range g.consumers {
		at := (g.turn + 1 + i) % len(g.consumers)
		ready := g.consumers[at].ready
		if len(ready) == 0 {
			continue
		}
		if best < 0 || ready[0].Priority > g.consumers[best].ready[0].Priority {
			best = at
		}
	}
	g.turn = max(best, 0)
	return best
}

// takeSession takes all that the gateway is owed of an entry's session, in its sender's order.
func (g *Gateway) takeSession(n *mesh.Locked, member *buffer.Entry) (group []Taken) {
	b := g.client.broker
	f := b.fieldsOf(n, member)
	if !member.Is(buffer.InSession) || !f.load() {
		return nil
	}
	for _, part := range f.message.Session.Parts {
		stream := n.Store.Stream(f.message.PartRoute(part).Stream())
		for _, e := range slices.Collect(stream.Between(part.First, part.First+part.Count-1)) {
			for i, c := range g.consumers {
				if c.couldTake(n, e) {
					group = append(group, g.take(n, i, e))
				}
			}
		}
	}
	slices.SortStableFunc(group, func(a, b Taken) int { return sendingOrder(a.entry, b.entry) })
	return group
}

// couldTake reports whether a message has been dealt to the consumer, or waits and could be.
func (c *Consumer) couldTake(n *mesh.Locked, e *buffer.Entry) bool {
	if c.owedEntry(n, e.ID()) == nil {
		return false
	}
	if slices.Contains(c.ready, e) {
		return true
	}
	return c.backlog.waiting(e) && c.selects(c.client.broker.fieldsOf(n, e))
}

func (g *Gateway) take(n *mesh.Locked, from int, e *buffer.Entry) Taken {
	b := g.client.broker
	c := g.consumers[from]
	c.ready = slices.DeleteFunc(c.ready, func(ready *buffer.Entry) bool { return ready == e })
	c.unacked = append(c.unacked, e)
	c.backlog.handOut(e)
	taken := Taken{Subscription: from, entry: e}
	if hold := c.backlog.hold(e); hold != nil {
		taken.Redelivered = hold.Shown
		hold.Shown = true
		n.Store.Save(e)
	}
	b.dispatch(n, c.backlog)
	return taken
}

// Read returns the content of a taken message, as often as it is asked. After buffer.ErrUnreadable the message is still
// the gateway's, to try again. Any other error means that it has expired or is damaged, and settles it. The caller
// closes the body.
func (g *Gateway) Read(taken Taken) (*Delivery, error) {
	b := g.client.broker
	c := g.consumers[taken.Subscription]
	d, err := mesh.Try(b.core, func(n *mesh.Locked) (*Delivery, error) {
		return b.delivery(n, c.backlog, taken.entry, cmp.Or(c.selector, c.backlog.selector))
	})
	if err == nil {
		err = d.verify()
	}
	if err == nil {
		return d, nil
	}
	if !errors.Is(err, buffer.ErrUnreadable) {
		b.core.Do(func(n *mesh.Locked) { c.takeBack(n, taken.entry.ID(), err) })
	}
	return nil, err
}

// Settle gives a verdict on taken messages, and returns once that is on disk. Only Accept makes a receipt; Reject
// dead-letters.
func (g *Gateway) Settle(ctx context.Context, messages []Taken, verdict Verdict) {
	commit := mesh.Get(g.core(), func(n *mesh.Locked) *buffer.Commit {
		for _, taken := range messages {
			g.consumers[taken.Subscription].acknowledgeOne(n, taken.entry.ID(), verdict)
		}
		return n.Commit()
	})
	_ = commit.Wait(ctx) // as in Apply, acknowledgements stand even when the disk fails
}

// Backlog counts the messages that the gateway has yet to settle.
func (g *Gateway) Backlog() (count int) {
	g.core().Do(func(*mesh.Locked) {
		for _, c := range g.consumers {
			if c.selected == nil {
				count += c.backlog.owed
			} else {
				count += min(c.backlog.owed, c.selected.size+len(c.ready)+len(c.unacked))
			}
		}
	})
	return count
}

// Prepare is Client.Prepare for a provider's message. Those with one ID and one topic or queue name are shown once,
// whichever nodes import them. A message with no ID is never taken for a repeat.
func (g *Gateway) Prepare(out Outgoing, id string, body io.Reader) (*Send, error) {
	known := id != ""
	if !known {
		id = rand.Text()
	}
	name, _, _ := strings.Cut(out.Destination, "@")
	sum := sha256.Sum256([]byte(name + "\x00" + id))
	out.source = sum[:message.SourceSize]
	if known {
		out.DedupID = string(sum[:])
	}
	return g.client.Prepare(out, body)
}

// Import stores sends and returns, once they are on disk, how many. After buffer.ErrFull the rest can be tried again.
// The caller discards those that it gives up.
func (g *Gateway) Import(ctx context.Context, sends []*Send) (stored int, err error) {
	stored, err = g.client.attempt(ctx, Batch{Sends: sends})
	for _, s := range sends[:stored] {
		s.Discard()
	}
	return stored, g.client.refused(err)
}

// CanRoute returns an error if a destination is malformed, or names a node that is not known.
func (g *Gateway) CanRoute(destination string) error {
	d, err := ParseDestination(destination)
	if err == nil && d.Node != "" {
		_, err = g.client.broker.core.Resolve(d.Node)
	}
	return err
}

// Select reports whether a selector picks a message that is yet to be prepared.
func Select(filter *selector.Selector, out Outgoing) bool {
	m := &message.Message{Header: message.Header{Priority: out.Priority, Transient: !out.Persistent}}
	return (&fields{message: m, properties: out.Properties, read: true}).mayMatch(filter)
}

// queueOf returns the queue in which messages to a name wait.
func queueOf(name string) string {
	if rest, ok := strings.CutPrefix(name, GatewayPrefix); ok {
		gateway, _, _ := strings.Cut(rest, ".")
		return name[:len(GatewayPrefix)+len(gateway)]
	}
	return name
}

func (c *Client) isGateway() bool { return strings.HasPrefix(c.id, GatewayPrefix) }

// isGateway reports whether the backlog is a gateway's topic subscription.
func (bl *backlog) isGateway() bool { return strings.HasPrefix(bl.durable.clientID, GatewayPrefix) }

// isProgramsSubscription reports whether the backlog is a topic subscription other than a gateway's.
func (bl *backlog) isProgramsSubscription() bool { return bl.queue == "" && !bl.isGateway() }

// boundForProvider reports whether a gateway will take a message that the backlog is owed.
func (bl *backlog) boundForProvider(f *fields) bool {
	takesIt := func(c *Consumer) bool { return c.client.isGateway() && c.selects(f) }
	return bl.isGateway() || slices.ContainsFunc(bl.consumers, takesIt)
}

func (c *Consumer) mayTake(e *buffer.Entry) bool {
	return !e.Is(buffer.Imported) || !c.client.isGateway()
}

func (c *Consumer) selects(f *fields) bool { return c.mayTake(f.entry) && f.mayMatch(c.selector) }

// beginForGateway adds a gateway's subscription. It starts with the held messages that have had no receipt from here,
// so that changing a mapping neither loses what was waiting nor repeats what has gone out.
func (b *Broker) beginForGateway(n *mesh.Locked, bl *backlog) {
	b.addSubscription(bl)
	n.SetInterests(b.interests())
	held := b.heldOn(n, bl.pattern)
	n.CommitIfDue()
	for _, e := range held {
		f := b.fieldsOf(n, e)
		if e.Is(buffer.Unconfirmed) && !e.Lapsed() && f.mayMatch(bl.selector) {
			b.claim(n, bl, f)
			n.Store.Checkpoint()
		}
	}
}

// confirm lets a message have its receipt once it is accepted from a backlog, unless another gateway has yet to accept
// it, or has rejected it.
func (b *Broker) confirm(n *mesh.Locked, bl *backlog, e *buffer.Entry) {
	if !e.Is(buffer.Unconfirmed) || bl.queue == DeadLetterQueue || bl.isProgramsSubscription() {
		return
	}
	unsettled := func(hold buffer.Hold) bool {
		other := b.byID[hold.Holder]
		otherGateways := other != nil && other != bl && other.isGateway()
		return otherGateways || hold.Holder == deadLetterID
	}
	if !slices.ContainsFunc(e.Holds, unsettled) {
		n.Confirm(e)
	}
}
