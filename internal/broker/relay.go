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
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
)

// RelayPrefix begins the client ID of a relay. The queue of that same name also takes the messages of every queue
// whose name adds a dot and more to it.
const RelayPrefix = ReservedPrefix + "gateway."

// What Take gathers, unless a session or one body goes past it.
const (
	relayBatch      = 256
	relayBatchBytes = 4 << 20
)

// Relay is a gateway's connection. A persistent message that it is owed gets no receipt until the relay accepts it,
// and it is never owed a message that any relay imported. It lasts as long as the broker.
type Relay struct {
	client    *Client
	consumers []*Consumer
	signal    chan struct{}
	turn      int
}

// Parcel is a message that a relay has taken. It stays the relay's until Settle or a restart.
type Parcel struct {
	// Subscription is a position in the list that the relay was made with.
	Subscription int
	// Redelivered is set if an earlier run took it too.
	Redelivered bool

	entry *buffer.Entry
}

// Relay starts a relay, whose name has no dot. Its topic subscriptions must be durable, and replace those that it had.
// Call it before the node meets any other.
func (b *Broker) Relay(ctx context.Context, name string, subscriptions []Subscription) (*Relay, error) {
	client, err := b.connect(RelayPrefix + name)
	if err != nil {
		return nil, err
	}
	r := &Relay{client: client, signal: make(chan struct{}, 1)}
	for _, s := range subscriptions {
		s.Prefetch = MaxPrefetch
		consumer, err := client.Subscribe(ctx, s)
		if err != nil {
			return nil, err
		}
		b.core.Lock()
		consumer.signal, r.consumers = r.signal, append(r.consumers, consumer)
		b.core.Unlock()
	}
	return r, nil
}

// DropUnusedRelays removes the topic subscriptions that no relay has taken up. Call it once all have started.
// It does not wait for the disk, since a node must start on one that fails, and the next start would do the same.
func (b *Broker) DropUnusedRelays() {
	b.core.Lock()
	defer b.core.Unlock()
	for _, h := range b.durables {
		if h.relays() && len(h.consumers) == 0 {
			b.removeSubscription(h)
		}
	}
	b.core.Commit()
}

// Take waits for messages, and returns each session as one group and every other message as its own. That they were
// taken is on disk by then, so Redelivered misses none.
func (r *Relay) Take(ctx context.Context) (groups [][]Parcel, err error) {
	for core := r.client.broker.core; ; {
		core.Lock()
		if groups = r.gather(); len(groups) > 0 {
			commit := core.Commit()
			core.Unlock()
			_ = commit.Wait(ctx) // a failing disk is on the health board, and should not keep messages from safety
			return groups, nil
		}
		core.Unlock()
		select {
		case <-r.signal:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (r *Relay) gather() (groups [][]Parcel) {
	for count, size := 0, int64(0); count < relayBatch && size < relayBatchBytes; {
		from := r.mostUrgent()
		if from < 0 {
			break
		}
		e := r.consumers[from].ready[0]
		group := r.takeSession(e)
		if len(group) == 0 {
			group = []Parcel{r.take(from, e)}
		}
		for _, p := range group {
			count, size = count+1, size+int64(p.entry.BodySize)
		}
		groups = append(groups, group)
	}
	return groups
}

// mostUrgent returns the consumer to take from next, in turn among equals, or -1.
func (r *Relay) mostUrgent() (best int) {
	best = -1
	for i := range r.consumers {
		at := (r.turn + 1 + i) % len(r.consumers)
		if ready := r.consumers[at].ready; len(ready) > 0 && (best < 0 || ready[0].Priority > r.consumers[best].ready[0].Priority) {
			best = at
		}
	}
	r.turn = max(best, 0)
	return best
}

// takeSession takes all that the relay is owed of an entry's session, in its sender's order.
func (r *Relay) takeSession(member *buffer.Entry) (group []Parcel) {
	b := r.client.broker
	f := &fields{broker: b, entry: member}
	if !member.Is(buffer.InSession) || !f.load() {
		return nil
	}
	for _, part := range f.message.Session.Parts {
		stream := b.store.Stream(f.message.PartRoute(part).Stream())
		for _, e := range slices.Collect(stream.Between(part.First, part.First+part.Count-1)) {
			for i, c := range r.consumers {
				if c.owedEntry(e.ID()) != nil && (slices.Contains(c.ready, e) || c.holder.waiting(e) && c.selects(&fields{broker: b, entry: e})) {
					group = append(group, r.take(i, e))
				}
			}
		}
	}
	slices.SortStableFunc(group, func(a, b Parcel) int { return sendingOrder(a.entry, b.entry) })
	return group
}

func (r *Relay) take(from int, e *buffer.Entry) Parcel {
	b, c := r.client.broker, r.consumers[from]
	c.ready, c.unacked = slices.DeleteFunc(c.ready, func(ready *buffer.Entry) bool { return ready == e }), append(c.unacked, e)
	c.holder.lend(e)
	p := Parcel{Subscription: from, entry: e}
	if hold := c.holder.hold(e); hold != nil {
		p.Redelivered, hold.Shown = hold.Shown, true
		b.store.Save(e)
	}
	b.dispatch(c.holder)
	return p
}

// Read returns a parcel's message, as often as it is asked. After buffer.ErrUnreadable the parcel is still the relay's,
// to try again. Any other error means that it has expired or is damaged, and settles it. The caller closes the body.
func (r *Relay) Read(p Parcel) (*Delivery, error) {
	b, c := r.client.broker, r.consumers[p.Subscription]
	b.core.Lock()
	d, err := b.delivery(c.holder, p.entry, cmp.Or(c.selector, c.holder.selector))
	b.core.Unlock()
	if err == nil {
		err = d.verify()
	}
	if err == nil {
		return d, nil
	}
	if !errors.Is(err, buffer.ErrUnreadable) {
		c.takeBack(p.entry.ID(), err)
	}
	return nil, err
}

// Settle ends parcels, and returns once that is on disk. Only Accept makes a receipt; Reject dead-letters.
func (r *Relay) Settle(ctx context.Context, parcels []Parcel, verdict Verdict) {
	core := r.client.broker.core
	core.Lock()
	for _, p := range parcels {
		r.consumers[p.Subscription].acknowledgeOne(p.entry.ID(), verdict)
	}
	commit := core.Commit()
	core.Unlock()
	_ = commit.Wait(ctx) // as in Apply, acknowledgements stand even when the disk fails
}

// Backlog counts the messages that the relay has yet to settle.
func (r *Relay) Backlog() (count int) {
	r.client.broker.core.Lock()
	defer r.client.broker.core.Unlock()
	for _, c := range r.consumers {
		if c.selected == nil {
			count += c.holder.owed
		} else {
			count += min(c.holder.owed, c.selected.size+len(c.ready)+len(c.unacked))
		}
	}
	return count
}

// Prepare is Client.Prepare for a provider's message. Those with one ID and one topic or queue name are shown once,
// whichever nodes import them. With no ID, a message is like no other.
func (r *Relay) Prepare(out Outgoing, id string, body io.Reader) (*Send, error) {
	known := id != ""
	if !known {
		id = rand.Text()
	}
	name, _, _ := strings.Cut(out.Destination, "@")
	sum := sha256.Sum256([]byte(name + "\x00" + id))
	if out.source = sum[:message.SourceSize]; known {
		out.DedupID = string(sum[:])
	}
	return r.client.Prepare(out, body)
}

// Import stores sends and returns, once they are on disk, how many. After buffer.ErrFull the rest can be tried again.
// The caller discards those that it gives up.
func (r *Relay) Import(ctx context.Context, sends []*Send) (stored int, err error) {
	stored, err = r.client.attempt(ctx, Batch{Sends: sends})
	for _, s := range sends[:stored] {
		s.Discard()
	}
	return stored, r.client.refused(err)
}

// CanRoute says why not, if the node that a destination names is not known.
func (r *Relay) CanRoute(destination string) error {
	d, err := ParseDestination(destination)
	if err == nil && d.Node != "" {
		_, err = r.client.broker.core.Resolve(d.Node)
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
	if rest, ok := strings.CutPrefix(name, RelayPrefix); ok {
		relay, _, _ := strings.Cut(rest, ".")
		return name[:len(RelayPrefix)+len(relay)]
	}
	return name
}

func (c *Client) relays() bool { return strings.HasPrefix(c.id, RelayPrefix) }

// relays reports whether the holder is a relay's topic subscription.
func (h *holder) relays() bool { return strings.HasPrefix(h.durable.clientID, RelayPrefix) }

// relaysMessage reports whether a message that the holder is owed is bound for a provider.
func (h *holder) relaysMessage(f *fields) bool {
	return h.relays() || slices.ContainsFunc(h.consumers, func(c *Consumer) bool { return c.client.relays() && c.selects(f) })
}

func (c *Consumer) mayTake(e *buffer.Entry) bool { return !e.Is(buffer.Imported) || !c.client.relays() }

func (c *Consumer) selects(f *fields) bool { return c.mayTake(f.entry) && f.mayMatch(c.selector) }

// beginRelaying adds a relay's subscription. It starts with the held messages that have had no receipt from here, so
// that changing a mapping neither loses its backlog nor repeats what has gone out.
func (b *Broker) beginRelaying(h *holder) {
	b.addSubscription(h)
	b.core.SetInterests(b.interests())
	held := b.heldOn(h.pattern)
	b.core.CommitIfDue()
	for _, e := range held {
		if f := (&fields{broker: b, entry: e}); e.Is(buffer.Unconfirmed) && !e.Lapsed() && f.mayMatch(h.selector) {
			b.claim(h, f)
			b.store.Checkpoint()
		}
	}
}

// confirm lets a message have its receipt when a holder accepts it, unless another relay has yet to or has rejected it.
func (b *Broker) confirm(h *holder, e *buffer.Entry) {
	if !e.Is(buffer.Unconfirmed) || h.queue == DeadLetterQueue || h.queue == "" && !h.relays() {
		return
	}
	if !slices.ContainsFunc(e.Holds, func(hold buffer.Hold) bool {
		other := b.byID[hold.Holder]
		return hold.Holder == deadLetterID || other != nil && other != h && other.relays()
	}) {
		b.core.Confirm(e)
	}
}
