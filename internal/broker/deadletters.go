package broker

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
)

// DeadLetterQueue is the name of the queue that takes persistent messages which consumers keep refusing, or never take.
const DeadLetterQueue = "DLQ"

// deadLetterLife is how long a dead letter waits for a person, if its room is not needed.
const deadLetterLife = 30 * 24 * time.Hour

// reasons are the values of Delivery.DeadReason. Programs rely on these strings.
var reasons = map[buffer.Cause]string{
	buffer.CauseFailed:     "failed",
	buffer.CauseRejected:   "rejected",
	buffer.CauseExpired:    "expired",
	buffer.CauseUndeclared: "undeclared",
}

var explanations = map[buffer.Cause]string{
	buffer.CauseFailed:     "failed every try",
	buffer.CauseRejected:   "was rejected by its consumer",
	buffer.CauseExpired:    "expired unread",
	buffer.CauseUndeclared: "was for a queue that messages.queues does not declare",
}

// bury puts a message in the dead-letter queue. from is the number of the backlog that it comes from, which is zero for
// a queue or a plain subscription.
func (b *Broker) bury(n *mesh.Locked, e *buffer.Entry, from uint32, cause buffer.Cause) {
	fromThere := func(hold buffer.Hold) bool { return hold.Holder == deadLetterID && hold.From == from }
	if slices.ContainsFunc(e.Holds, fromThere) {
		return
	}
	first := !e.DeadLetter()
	hold := buffer.Hold{Holder: deadLetterID, Cause: cause, From: from, Shown: e.Is(buffer.Recovered)}
	n.Store.AddHold(e, hold, n.Store.Now()+deadLetterLife)
	if !first {
		return
	}
	dead := b.queue(DeadLetterQueue)
	b.count(dead, e)
	b.requeue(dead, b.fieldsOf(n, e))
	b.dispatch(n, dead)
	b.reportBuried(e, from, cause)
}

func (b *Broker) reportBuried(e *buffer.Entry, from uint32, cause buffer.Cause) {
	latest := fmt.Sprintf("the latest, %s to %s, %s", e.ID(), destinationOf(e), explanations[cause])
	if bl := b.byID[from]; bl != nil {
		latest += fmt.Sprintf(" in the durable subscription %q", bl.durable.name)
	}
	b.latestBuried = "; " + latest
	b.core.Health().Tally(health.DeadLetters, 1, func(uint64) string { return b.describeDeadLetters() },
		"start or mend the consumer, and send them back with `jims retry`; "+
			"`jims browse DLQ` lists them, and `jims pull DLQ` takes them")
}

func (b *Broker) describeDeadLetters() string {
	return "the dead-letter queue (DLQ) holds " + units.Count(uint64(b.deadCount), "message") + b.latestBuried
}

// noteUnburied keeps the problem's count true, and ends it with the last dead letter.
func (b *Broker) noteUnburied(e *buffer.Entry) {
	b.deadCount--
	b.deadBytes -= e.Size()
	if b.deadCount == 0 {
		b.core.Health().End(health.DeadLetters)
	} else {
		b.core.Health().Reword(health.DeadLetters, b.describeDeadLetters())
	}
}

func (b *Broker) reportDropped(e *buffer.Entry, why string) {
	latest := fmt.Sprintf("the latest, %s to %s, went because %s", e.ID(), destinationOf(e), why)
	b.core.Health().Tally(health.DeadLettersDropped, 1, func(total uint64) string {
		count := units.Count(total, "message")
		return fmt.Sprintf("the dead-letter queue (DLQ) has lost %s for good; %s", count, latest)
	}, "deal with dead letters sooner, with `jims retry` or `jims pull DLQ`, or raise buffer.max_size")
}

func destinationOf(e *buffer.Entry) Destination {
	return Destination{Queue: e.Stream.Kind == message.KindQueue, Name: e.Stream.Name}
}

func (b consumers) DeadLetterBytes(*mesh.Locked) int64 { return b.deadBytes }

// Overdue ends the holds whose time has come. What a queue or a durable subscription never took becomes a dead letter.
func (b consumers) Overdue(n *mesh.Locked, now time.Duration, e *buffer.Entry) {
	ended := func(hold buffer.Hold) bool { return e.EndOf(hold) <= now }
	for _, bl := range b.backlogsOf(e) {
		id := bl.holdID(e)
		if !b.dropHolds(n, bl, e, func(hold buffer.Hold) bool { return hold.Holder == id && ended(hold) }) {
			continue
		}
		switch {
		case bl.queue == DeadLetterQueue:
			b.reportDropped(e, "nobody took it in time")
		case missed(bl, e):
			b.bury(n, e, id, buffer.CauseExpired)
		}
	}
}

// missed reports whether anyone would miss a message that expires in a backlog. Nobody waits any more for a reply, and
// the sender of what a gateway could not pass on has had no receipt, and is told by its own node.
func missed(bl *backlog, e *buffer.Entry) bool {
	isReply := strings.HasPrefix(bl.queue, ReservedPrefix) && !strings.HasPrefix(bl.queue, GatewayPrefix)
	stuckAtGateway := e.Is(buffer.Unconfirmed) && !bl.isProgramsSubscription()
	return !e.Is(buffer.Transient) && !isReply && !stuckAtGateway
}

// unbury takes back a dead letter that expired while a consumer had it, now that the consumer has accepted it.
func (b *Broker) unbury(n *mesh.Locked, bl *backlog, e *buffer.Entry) {
	if bl.queue == DeadLetterQueue || bl.plain() || !e.DeadLetter() || e.Is(buffer.Gone) {
		return
	}
	fromHere := func(hold buffer.Hold) bool { return hold.Cause == buffer.CauseExpired && hold.From == bl.id }
	if b.dropHolds(n, b.queue(DeadLetterQueue), e, fromHere) {
		b.afterRelease(n, e)
	}
}

// upgradeDeadLetter gives a cause and a lifetime to a dead letter's hold that lacks them, as older versions wrote it.
func (b *Broker) upgradeDeadLetter(n *mesh.Locked, e *buffer.Entry) (upgraded bool) {
	isBare := func(hold buffer.Hold) bool { return hold.Holder == deadLetterID && hold.Cause == buffer.NotDead }
	at := slices.IndexFunc(e.Holds, isBare)
	if at < 0 {
		return false
	}
	hold := e.Holds[at]
	hold.Cause = buffer.CauseFailed
	n.Store.DropHolds(e, isBare)
	n.Store.AddHold(e, hold, n.Store.Now()+deadLetterLife)
	return true
}

// Retried is what became of the dead letters that were to be sent back.
type Retried struct {
	// Returned are in their queues and durable subscriptions again.
	Returned int
	// Left have nowhere to go back to, or are with a consumer of the dead-letter queue.
	Left int
}

// Retry sends dead letters back to where they came from, with new tries and a new lifetime. With no IDs it sends all.
// It returns once that is on disk.
func (b *Broker) Retry(ctx context.Context, ids []message.ID) (result Retried, err error) {
	commit, err := mesh.Try(b.core, func(n *mesh.Locked) (*buffer.Commit, error) {
		letters, err := b.deadLetters(n, ids)
		if err != nil {
			return nil, err
		}
		if err := n.Store.Writable(0); err != nil {
			return nil, err
		}
		for _, e := range letters {
			if b.sendBack(n, e) {
				result.Returned++
			} else {
				result.Left++
			}
			n.Store.Checkpoint()
		}
		// They are dealt out only now, so that each consumer gets them in order.
		consumers{b}.Revealed(n)
		return n.Commit(), nil
	})
	if err != nil {
		return Retried{}, err
	}
	return result, commit.Wait(ctx)
}

func (b *Broker) deadLetters(n *mesh.Locked, ids []message.ID) (letters []*buffer.Entry, err error) {
	if len(ids) == 0 {
		for e := range n.Store.Entries() {
			if e.DeadLetter() {
				letters = append(letters, e)
			}
		}
		return letters, nil
	}
	for _, id := range ids {
		e := n.Store.Get(id)
		if e == nil || !e.DeadLetter() {
			return nil, fmt.Errorf("%w: %s is not a dead letter; `jims browse DLQ` lists those that are",
				ErrNotFound, id)
		}
		if !slices.Contains(letters, e) {
			letters = append(letters, e)
		}
	}
	return letters, nil
}

// sendBack reports whether the message has gone back to any backlog.
func (b *Broker) sendBack(n *mesh.Locked, e *buffer.Entry) (returned bool) {
	dead := b.queue(DeadLetterQueue)
	if dead.isShown(e) {
		return false
	}
	until := n.Store.Now() + max(e.Lifetime(), b.options.DefaultTTL)
	for _, letter := range slices.Clone(e.Holds) {
		home := b.homeOf(e, letter)
		if home == nil {
			continue
		}
		if home.hold(e) == nil {
			b.restore(n, home, e, buffer.Hold{Holder: home.id, Shown: letter.Cause != buffer.CauseUndeclared}, until)
		}
		b.dropHolds(n, dead, e, func(hold buffer.Hold) bool { return hold == letter })
		returned = true
	}
	return returned
}

// homeOf returns the backlog that a dead letter came from, if it is still there.
func (b *Broker) homeOf(e *buffer.Entry, letter buffer.Hold) *backlog {
	name := queueOf(e.Stream.Name)
	switch {
	case letter.Holder != deadLetterID:
		return nil
	case e.Stream.Kind == message.KindTopic:
		return b.byID[letter.From]
	case b.declared(Destination{Queue: true, Name: name}) != nil:
		return nil
	}
	return b.queue(name)
}
