package broker

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// The numbers by which holds name their backlogs. Queues need no record of their own: they exist while something waits
// in them.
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

// backlog is what waits for one queue, durable subscription or plain subscription.
type backlog struct {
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

	// The rest is only for a plain subscription. lasting.go explains most of it.
	began        time.Duration
	lastProgress time.Duration // when it last settled a message, or had none to settle
	onlooker     bool
	lasting      bool
	releasesNews bool
	// This node's own messages that it has accepted, and that are not yet released.
	olderRead, newsRead []*buffer.Entry
	newsBytes           int64
}

// plain reports whether it is a subscription that ends with its consumer.
func (bl *backlog) plain() bool { return bl.queue == "" && bl.id == 0 }

func (bl *backlog) belongsTo(c *Client) bool {
	if bl.plain() {
		return len(bl.consumers) > 0 && bl.consumers[0].client == c
	}
	return c != nil && c.id == bl.durable.clientID
}

// holdID returns the number that the backlog has in an entry's holds.
func (bl *backlog) holdID(e *buffer.Entry) uint32 {
	if bl.queue != DeadLetterQueue {
		return bl.id
	}
	sentStraightThere := e.Stream.Kind == message.KindQueue && e.Stream.Name == DeadLetterQueue
	if sentStraightThere {
		return namedQueueID
	}
	return deadLetterID
}

// hold returns the backlog's hold on an entry, or nil.
func (bl *backlog) hold(e *buffer.Entry) *buffer.Hold {
	if bl.plain() {
		return bl.tries[e]
	}
	id := bl.holdID(e)
	for i := range e.Holds {
		if e.Holds[i].Holder == id {
			return &e.Holds[i]
		}
	}
	return nil
}

// waiting reports whether an entry in the inbox is still to be handed out.
func (bl *backlog) waiting(e *buffer.Entry) bool {
	_, out := bl.out[e]
	return !e.Is(buffer.Gone) && !out && !bl.resting(e) && bl.stillClaims(e)
}

// stillClaims reports whether an entry that the backlog was given is still its own. Only a hold can end by itself.
func (bl *backlog) stillClaims(e *buffer.Entry) bool { return bl.plain() || bl.hold(e) != nil }

// handOut records that an entry is with a consumer.
func (bl *backlog) handOut(e *buffer.Entry) {
	if bl.out == nil {
		bl.out = map[*buffer.Entry]struct{}{}
	}
	bl.out[e] = struct{}{}
}

// isSame reports whether a durable subscription is the one that is asked for, rather than one to replace.
func (bl *backlog) isSame(s Subscription, d Destination, filter *selector.Selector) bool {
	return bl.pattern == d.Name && bl.selector.String() == filter.String() && bl.noLocal == s.NoLocal
}

func (b *Broker) queue(name string) *backlog {
	if b.queues[name] == nil {
		b.queues[name] = &backlog{queue: name}
	}
	return b.queues[name]
}

func (b *Broker) backlogOf(e *buffer.Entry, id uint32) *backlog {
	switch id {
	case namedQueueID:
		return b.queue(queueOf(e.Stream.Name))
	case deadLetterID:
		return b.queue(DeadLetterQueue)
	}
	return b.byID[id]
}

// backlogsOf returns each queue and durable subscription that is owed a message, once.
func (b *Broker) backlogsOf(e *buffer.Entry) (backlogs []*backlog) {
	dead := false
	for _, hold := range e.Holds {
		if hold.Holder != deadLetterID || !dead {
			backlogs = append(backlogs, b.backlogOf(e, hold.Holder))
		}
		dead = dead || hold.Holder == deadLetterID
	}
	return backlogs
}

func (b *Broker) subscriptionsTo(name string) []*backlog {
	backlogs, cached := b.matching.Get(name)
	if !cached {
		for bl := range b.subscriptions {
			if topic.Match(bl.pattern, name) {
				backlogs = append(backlogs, bl)
			}
		}
		b.matching.Add(name, backlogs)
	}
	return backlogs
}

func (b *Broker) addSubscription(bl *backlog) {
	b.subscriptions[bl] = struct{}{}
	if !bl.plain() {
		b.durables[bl.durable] = bl
		b.byID[bl.id] = bl
	}
	b.matching.Purge()
}

// claim makes a backlog owed a message.
func (b *Broker) claim(n *mesh.Locked, bl *backlog, f *fields) {
	e := f.entry
	switch {
	case e.Is(buffer.Gone): // reading it for a selector found it damaged
		return
	case e.Is(buffer.Imported) && bl.isGateway():
		return
	case bl.plain():
		e.Pins++
	case bl.hold(e) != nil:
		return
	default:
		n.Store.AddHold(e, buffer.Hold{Holder: bl.holdID(e), Shown: e.Is(buffer.Recovered)}, e.Deadline)
		b.count(bl, e)
		if !e.Is(buffer.Transient) && bl.boundForProvider(f) {
			n.Store.SetUnconfirmed(e, true)
		}
	}
	b.requeue(bl, f)
	b.waking[bl] = struct{}{}
}

// requeue puts an entry in a backlog's inbox, and in those of a queue's consumers whose selectors match.
func (b *Broker) requeue(bl *backlog, f *fields) {
	bl.inbox.push(f.entry)
	for _, c := range bl.consumers {
		if c.selected != nil && c.selects(f) {
			c.selected.push(f.entry)
		}
	}
}

// restore makes a backlog owed a message again, until a time. It is dealt out at the next call of Revealed.
func (b *Broker) restore(n *mesh.Locked, bl *backlog, e *buffer.Entry, hold buffer.Hold, until time.Duration) {
	n.Store.AddHold(e, hold, until)
	b.count(bl, e)
	b.requeue(bl, b.fieldsOf(n, e))
	b.waking[bl] = struct{}{}
}

// count and discount keep the totals of what a queue or a durable subscription is owed.
func (b *Broker) count(bl *backlog, e *buffer.Entry) {
	bl.owed++
	if bl.holdID(e) == deadLetterID {
		b.deadCount++
		b.deadBytes += e.Size()
	}
}

func (b *Broker) discount(bl *backlog, e *buffer.Entry) {
	bl.owed--
	delete(bl.setbacks, e)
	if bl.holdID(e) == deadLetterID {
		b.noteUnburied(e)
	}
	b.tidy(bl)
}

// dropHolds drops some of a backlog's holds on a message, and reports whether that was the last of them.
func (b *Broker) dropHolds(n *mesh.Locked, bl *backlog, e *buffer.Entry, drop func(buffer.Hold) bool) bool {
	if !n.Store.DropHolds(e, drop) || bl.hold(e) != nil {
		return false
	}
	b.discount(bl, e)
	return true
}

// release ends a backlog's claim on a message.
func (b *Broker) release(n *mesh.Locked, bl *backlog, e *buffer.Entry) {
	delete(bl.out, e)
	if bl.plain() {
		delete(bl.tries, e)
		delete(bl.setbacks, e)
		n.Unpin(e)
		return
	}
	id := bl.holdID(e)
	if !e.Is(buffer.Gone) && b.dropHolds(n, bl, e, func(hold buffer.Hold) bool { return hold.Holder == id }) {
		b.afterRelease(n, e)
	}
}

// afterRelease deletes a queue message that nobody is owed. A topic message stays for others while it lives.
func (b *Broker) afterRelease(n *mesh.Locked, e *buffer.Entry) {
	staysForOthers := e.Stream.Kind != message.KindQueue && !e.Lapsed()
	if !e.Owed() && !staysForOthers {
		n.Store.Remove(e, buffer.Consumed)
	}
}

// tidy frees what a backlog no longer needs after an entry has left it.
func (b *Broker) tidy(bl *backlog) {
	if bl.inbox.size > 2*bl.owed {
		bl.inbox.noteStale(bl.waiting)
	}
	for _, c := range bl.consumers {
		if c.selected != nil && c.selected.size > 2*bl.owed {
			c.selected.noteStale(bl.waiting)
		}
	}
	if bl.queue != "" && bl.owed == 0 && len(bl.consumers) == 0 && b.queues[bl.queue] == bl {
		delete(b.queues, bl.queue)
	}
}

// dispatch deals waiting entries to a backlog's consumers in turn, as far as their windows allow.
func (b *Broker) dispatch(n *mesh.Locked, bl *backlog) {
	for idle := 0; idle < len(bl.consumers); idle++ {
		bl.turn = (bl.turn + 1) % len(bl.consumers)
		c := bl.consumers[bl.turn]
		if len(c.ready) >= readyAhead || c.window.full() || c.pausedUntil != 0 {
			continue
		}
		source := &bl.inbox
		if c.selected != nil {
			source = c.selected
		}
		e, blocked := source.next(bl.waiting)
		if blocked {
			b.waking[bl] = struct{}{}
		}
		if e == nil {
			continue
		}
		if bl.plain() && len(bl.out) == 0 {
			bl.lastProgress = n.Store.Now()
		}
		bl.handOut(e)
		c.ready = append(c.ready, e)
		idle = -1 // so that every consumer has another turn
		c.window.enter(e)
		wake.Up(c.signal)
	}
}
