package broker

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// The IDs in holds. Queues need no record of their own: they exist while something waits in them.
const (
	namedQueueID   = 0 // the queue that the message was sent to
	deadLetterID   = 1
	firstDurableID = 2
)

const (
	// readyAhead is how many messages wait for one consumer to take them. It is small, so that a consumer which has
	// stopped reading keeps few from its competitors.
	readyAhead        = 32
	maxMatchingCached = 4096
)

type durableName struct{ clientID, name string }

// holder is a queue, a durable subscription or a plain one.
type holder struct {
	queue    string
	id       uint32 // of a durable subscription
	durable  durableName
	pattern  string
	selector *selector.Selector
	noLocal  bool

	inbox     inbox
	out       map[*buffer.Entry]struct{}     // with a consumer
	tries     map[*buffer.Entry]*buffer.Hold // a plain subscription's, which has no holds to count in
	setbacks  map[*buffer.Entry]*setback
	owed      int // not counted for a plain subscription
	consumers []*Consumer
	turn      int

	// A plain subscription's.
	began        time.Duration
	lastProgress time.Duration // when it last settled a message, or had none to settle
	onlooker     bool
	lasting      bool
	releasesNews bool
	// This node's own messages that it has accepted, and that are not yet released.
	backlogRead, newsRead []*buffer.Entry
	newsBytes             int64
}

func (h *holder) plain() bool { return h.queue == "" && h.id == 0 }

func (h *holder) belongsTo(c *Client) bool {
	if h.plain() {
		return len(h.consumers) > 0 && h.consumers[0].client == c
	}
	return c != nil && c.id == h.durable.clientID
}

func (h *holder) holdID(e *buffer.Entry) uint32 {
	if h.queue == DeadLetterQueue && (e.Stream.Kind != message.KindQueue || e.Stream.Name != DeadLetterQueue) {
		return deadLetterID
	}
	return h.id
}

// hold returns the holder's hold on an entry, or nil.
func (h *holder) hold(e *buffer.Entry) *buffer.Hold {
	if h.plain() {
		return h.tries[e]
	}
	id := h.holdID(e)
	for i := range e.Holds {
		if e.Holds[i].Holder == id {
			return &e.Holds[i]
		}
	}
	return nil
}

// waiting reports whether an entry in the inbox is still to be handed out.
func (h *holder) waiting(e *buffer.Entry) bool {
	_, out := h.out[e]
	return !e.Is(buffer.Gone) && !out && !h.resting(e) && (h.plain() || h.hold(e) != nil)
}

// lend records that an entry is with a consumer.
func (h *holder) lend(e *buffer.Entry) {
	if h.out == nil {
		h.out = map[*buffer.Entry]struct{}{}
	}
	h.out[e] = struct{}{}
}

// isSame reports whether a durable subscription is the one that is asked for, rather than one to replace.
func (h *holder) isSame(s Subscription, d Destination, filter *selector.Selector) bool {
	return h.pattern == d.Name && h.selector.String() == filter.String() && h.noLocal == s.NoLocal
}

func (b *Broker) queue(name string) *holder {
	if b.queues[name] == nil {
		b.queues[name] = &holder{queue: name}
	}
	return b.queues[name]
}

func (b *Broker) holderOf(e *buffer.Entry, id uint32) *holder {
	switch id {
	case namedQueueID:
		return b.queue(queueOf(e.Stream.Name))
	case deadLetterID:
		return b.queue(DeadLetterQueue)
	}
	return b.byID[id]
}

// holdersOf returns each queue and durable subscription that is owed a message, once.
func (b *Broker) holdersOf(e *buffer.Entry) (holders []*holder) {
	dead := false
	for _, hold := range e.Holds {
		if hold.Holder != deadLetterID || !dead {
			holders = append(holders, b.holderOf(e, hold.Holder))
		}
		dead = dead || hold.Holder == deadLetterID
	}
	return holders
}

func (b *Broker) subscriptionsTo(name string) []*holder {
	holders, cached := b.matching[name]
	if !cached {
		for h := range b.subscriptions {
			if topic.Match(h.pattern, name) {
				holders = append(holders, h)
			}
		}
		if len(b.matching) >= maxMatchingCached {
			clear(b.matching)
		}
		b.matching[name] = holders
	}
	return holders
}

func (b *Broker) addSubscription(h *holder) {
	if b.subscriptions[h] = struct{}{}; !h.plain() {
		b.durables[h.durable], b.byID[h.id] = h, h
	}
	clear(b.matching)
}

// claim makes a holder owed a message.
func (b *Broker) claim(h *holder, f *fields) {
	e := f.entry
	switch {
	case e.Is(buffer.Gone): // reading it for a selector found it damaged
		return
	case e.Is(buffer.Imported) && h.relays():
		return
	case h.plain():
		e.Pins++
	case h.hold(e) != nil:
		return
	default:
		b.store.AddHold(e, buffer.Hold{Holder: h.holdID(e), Shown: e.Is(buffer.Recovered)}, e.Deadline)
		b.count(h, e)
		if !e.Is(buffer.Transient) && h.relaysMessage(f) {
			b.store.SetUnconfirmed(e, true)
		}
	}
	b.requeue(h, f)
	b.waking[h] = struct{}{}
}

// requeue puts an entry in a holder's inbox, and in those of a queue's consumers whose selectors match.
func (b *Broker) requeue(h *holder, f *fields) {
	h.inbox.push(f.entry)
	for _, c := range h.consumers {
		if c.selected != nil && c.selects(f) {
			c.selected.push(f.entry)
		}
	}
}

// restore makes a holder owed a message again, until a time. It is dealt out with the next that is revealed.
func (b *Broker) restore(h *holder, e *buffer.Entry, hold buffer.Hold, until time.Duration) {
	b.store.AddHold(e, hold, until)
	b.count(h, e)
	b.requeue(h, &fields{broker: b, entry: e})
	b.waking[h] = struct{}{}
}

// count and discount keep the totals of what a queue or a durable subscription is owed.
func (b *Broker) count(h *holder, e *buffer.Entry) {
	h.owed++
	if h.holdID(e) == deadLetterID {
		b.deadCount++
		b.deadBytes += e.Size()
	}
}

func (b *Broker) discount(h *holder, e *buffer.Entry) {
	h.owed--
	delete(h.setbacks, e)
	if h.holdID(e) == deadLetterID {
		b.noteUnburied(e)
	}
	b.tidy(h)
}

// dropHolds drops some of a holder's holds on a message, and reports whether that was the last of them.
func (b *Broker) dropHolds(h *holder, e *buffer.Entry, drop func(buffer.Hold) bool) bool {
	if !b.store.DropHolds(e, drop) || h.hold(e) != nil {
		return false
	}
	b.discount(h, e)
	return true
}

// release ends a holder's claim on a message.
func (b *Broker) release(h *holder, e *buffer.Entry) {
	delete(h.out, e)
	if h.plain() {
		delete(h.tries, e)
		delete(h.setbacks, e)
		b.core.Unpin(e)
		return
	}
	id := h.holdID(e)
	if !e.Is(buffer.Gone) && b.dropHolds(h, e, func(hold buffer.Hold) bool { return hold.Holder == id }) {
		b.afterRelease(e)
	}
}

// afterRelease deletes a queue message that nobody is owed. A topic message stays for others while it lives.
func (b *Broker) afterRelease(e *buffer.Entry) {
	if !e.Owed() && (e.Stream.Kind == message.KindQueue || e.Lapsed()) {
		b.store.Remove(e, buffer.Consumed)
	}
}

// tidy frees what a holder no longer needs after an entry has left it.
func (b *Broker) tidy(h *holder) {
	if h.inbox.size > 2*h.owed {
		h.inbox.noteStale(h.waiting)
	}
	for _, c := range h.consumers {
		if c.selected != nil && c.selected.size > 2*h.owed {
			c.selected.noteStale(h.waiting)
		}
	}
	if h.queue != "" && h.owed == 0 && len(h.consumers) == 0 && b.queues[h.queue] == h {
		delete(b.queues, h.queue)
	}
}

// dispatch deals waiting entries to a holder's consumers in turn, as far as their windows allow.
func (b *Broker) dispatch(h *holder) {
	for idle := 0; idle < len(h.consumers); idle++ {
		h.turn = (h.turn + 1) % len(h.consumers)
		c := h.consumers[h.turn]
		if len(c.ready) >= readyAhead || c.window.full() || c.pausedUntil != 0 {
			continue
		}
		source := &h.inbox
		if c.selected != nil {
			source = c.selected
		}
		e, blocked := source.next(h.waiting)
		if blocked {
			b.waking[h] = struct{}{}
		}
		if e == nil {
			continue
		}
		if h.plain() && len(h.out) == 0 {
			h.lastProgress = b.store.Now()
		}
		h.lend(e)
		c.ready, idle = append(c.ready, e), -1
		c.window.enter(e)
		wake.Up(c.signal)
	}
}
