package broker

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// consumers is the broker as the core sees it. It implements mesh.Consumers.
type consumers struct{ *Broker }

func (b consumers) Claim(e *buffer.Entry, m *message.Message) {
	b.claimFor(&fields{broker: b.Broker, entry: e, message: m}, func(*holder) bool { return true })
}

// ClaimSession gives each subscription all of the session that it matches, or none of it.
func (b consumers) ClaimSession(a mesh.Assembly) {
	canHaveAll := func(h *holder) bool {
		return !slices.ContainsFunc(a.Spent, func(name string) bool { return topic.Match(h.pattern, name) })
	}
	// A subscription that wants a fresh member began after the earlier ones were delivered, or all would have come
	// together. So it has had none of them.
	late := map[*holder]bool{}
	for _, e := range a.Fresh {
		if e.Stream.Kind == message.KindTopic && len(a.Earlier) > 0 {
			for _, h := range b.subscriptionsTo(e.Stream.Name) {
				late[h] = canHaveAll(h) && !h.relays()
			}
		}
		b.claimFor(&fields{broker: b.Broker, entry: e}, canHaveAll)
	}
	for _, e := range a.Earlier {
		b.claimFor(&fields{broker: b.Broker, entry: e}, func(h *holder) bool { return late[h] })
	}
}

// claimFor makes a message owed to its queue, or to those of its topic's subscriptions that are eligible.
func (b *Broker) claimFor(f *fields, eligible func(*holder) bool) {
	e := f.entry
	if e.Is(buffer.Imported) && !b.admitImport(f) {
		return
	}
	if e.Stream.Kind == message.KindTopic {
		for _, h := range b.subscriptionsTo(e.Stream.Name) {
			if eligible(h) && (!h.noLocal || !h.belongsTo(b.publisher)) && f.mayMatch(h.selector) {
				b.claim(h, f)
			}
		}
		return
	}
	switch name := queueOf(e.Stream.Name); {
	case name == topic.PingQueue:
		b.pings = append(b.pings, e)
	case b.declared(Destination{Queue: true, Name: name}) != nil:
		b.bury(e, namedQueueID, buffer.CauseUndeclared)
	default:
		b.claim(b.queue(name), f)
	}
}

func (b consumers) Revealed() {
	for _, e := range b.pings {
		b.store.Remove(e, buffer.Consumed) // its receipt is all the answer that there is
	}
	b.pings = nil
	waking := b.waking
	b.waking = map[*holder]struct{}{}
	for h := range waking {
		b.dispatch(h)
	}
}

func (b consumers) Removed(e *buffer.Entry, why buffer.Reason) {
	if why == buffer.Evicted && e.DeadLetter() {
		b.reportDropped(e, "its room was needed for live messages")
	}
	for _, h := range b.holdersOf(e) {
		b.discount(h, e)
	}
	if e.Pins > 0 {
		for _, h := range b.subscriptionsTo(e.Stream.Name) {
			h.inbox.noteStale(h.waiting)
		}
	}
}

func (b consumers) Tick(now time.Duration, shortOfRoom bool) {
	for h := range b.pausing {
		b.endPauses(now, h)
	}
	for h := range b.subscriptions {
		b.reviewLasting(now, h)
	}
	if shortOfRoom {
		b.cutOffHung(now, nil)
	}
}

func (b consumers) Subscribers(m *message.Message) (durables []uint32, plain bool) {
	f := &fields{broker: b.Broker, message: m}
	for _, h := range b.subscriptionsTo(m.Name) {
		switch {
		case !f.mayMatch(h.selector):
		case h.plain():
			plain = true
		default:
			durables = append(durables, h.id)
		}
	}
	return durables, plain
}

func (b consumers) DescribeDurable(id uint32) (name, remedy string) {
	h := b.byID[id]
	switch {
	case h == nil:
		return "a durable subscription that has just been removed", "try again"
	case h.relays():
		return fmt.Sprintf("the gateway %q", h.durable.clientID[len(RelayPrefix):]), "see why with `jims status`"
	}
	name = fmt.Sprintf("the durable subscription %q of client %q to /topic/%s", h.durable.name, h.durable.clientID, h.pattern)
	if len(h.consumers) > 0 {
		return name, "have its program take them faster, or restart it if it hangs"
	}
	arguments := fmt.Sprintf("%s --client-id %s", shellWord(h.durable.name), shellWord(h.durable.clientID))
	if strings.HasPrefix(h.durable.name, "-") {
		arguments = fmt.Sprintf("--client-id %s -- %s", shellWord(h.durable.clientID), shellWord(h.durable.name))
	}
	return name, "start its program, remove it with `jims unsubscribe " + arguments + "`"
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

// shellWord quotes a name for a command that the user may paste.
func shellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}
