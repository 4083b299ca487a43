package broker

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// consumers is the broker as the core sees it. It implements mesh.Consumers.
type consumers struct{ *Broker }

func (b consumers) Claim(n *mesh.Locked, e *buffer.Entry, m *message.Message) {
	f := b.fieldsOf(n, e)
	f.message = m
	b.claimFor(n, f, func(*backlog) bool { return true })
}

// ClaimSession gives each subscription all of the session that it matches, or none of it.
func (b consumers) ClaimSession(n *mesh.Locked, a sessions.Assembly) {
	canHaveAll := func(bl *backlog) bool {
		return !slices.ContainsFunc(a.Spent, func(name string) bool { return topic.Match(bl.pattern, name) })
	}
	// A subscription that wants a fresh member began after the earlier ones were delivered, or all would have come
	// together. So it has had none of them.
	late := map[*backlog]bool{}
	for _, e := range a.Fresh {
		if e.Stream.Kind == message.KindTopic && len(a.Earlier) > 0 {
			for _, bl := range b.subscriptionsTo(e.Stream.Name) {
				late[bl] = canHaveAll(bl) && !bl.isGateway()
			}
		}
		b.claimFor(n, b.fieldsOf(n, e), canHaveAll)
	}
	for _, e := range a.Earlier {
		b.claimFor(n, b.fieldsOf(n, e), func(bl *backlog) bool { return late[bl] })
	}
}

// claimFor makes a message owed to its queue, or to those of its topic's subscriptions that are eligible.
func (b *Broker) claimFor(n *mesh.Locked, f *fields, eligible func(*backlog) bool) {
	e := f.entry
	if e.Is(buffer.Imported) && !b.admitImport(n, f) {
		return
	}
	if e.Stream.Kind == message.KindTopic {
		for _, bl := range b.subscriptionsTo(e.Stream.Name) {
			ownEcho := bl.noLocal && bl.belongsTo(b.publisher)
			if eligible(bl) && !ownEcho && f.mayMatch(bl.selector) {
				b.claim(n, bl, f)
			}
		}
		return
	}
	switch name := queueOf(e.Stream.Name); {
	case name == topic.PingQueue:
		b.pings = append(b.pings, e)
	case b.declared(Destination{Queue: true, Name: name}) != nil:
		b.bury(n, e, namedQueueID, buffer.CauseUndeclared)
	default:
		b.claim(n, b.queue(name), f)
	}
}

func (b consumers) Revealed(n *mesh.Locked) {
	for _, e := range b.pings {
		n.Store.Remove(e, buffer.Consumed) // its receipt is all the answer that there is
	}
	b.pings = nil
	waking := b.waking
	b.waking = map[*backlog]struct{}{}
	for bl := range waking {
		b.dispatch(n, bl)
	}
}

func (b consumers) Removed(_ *mesh.Locked, e *buffer.Entry, why buffer.Reason) {
	if why == buffer.Evicted && e.DeadLetter() {
		b.reportDropped(e, "its room was needed for live messages")
	}
	for _, bl := range b.backlogsOf(e) {
		b.discount(bl, e)
	}
	if e.Pins > 0 {
		for _, bl := range b.subscriptionsTo(e.Stream.Name) {
			bl.inbox.noteStale(bl.waiting)
		}
	}
}

func (b consumers) Tick(n *mesh.Locked, now time.Duration, shortOfRoom bool) {
	for bl := range b.pausing {
		b.endPauses(n, now, bl)
	}
	for bl := range b.subscriptions {
		b.reviewLasting(n, now, bl)
	}
	if shortOfRoom {
		b.cutOffHung(n, now, nil)
	}
}

func (b consumers) Subscribers(_ *mesh.Locked, m *message.Message) (durables []uint32, plain bool) {
	f := &fields{broker: b.Broker, message: m}
	for _, bl := range b.subscriptionsTo(m.Name) {
		switch {
		case !f.mayMatch(bl.selector):
		case bl.plain():
			plain = true
		default:
			durables = append(durables, bl.id)
		}
	}
	return durables, plain
}

func (b consumers) DescribeDurable(_ *mesh.Locked, id uint32) (name, remedy string) {
	bl := b.byID[id]
	switch {
	case bl == nil:
		return "a durable subscription that has just been removed", "try again"
	case bl.isGateway():
		return fmt.Sprintf("the gateway %q", bl.durable.clientID[len(GatewayPrefix):]), "see why with `jims status`"
	}
	durable := bl.durable
	name = fmt.Sprintf("the durable subscription %q of client %q to /topic/%s",
		durable.name, durable.clientID, bl.pattern)
	if len(bl.consumers) > 0 {
		return name, "have its program take them faster, or restart it if it hangs"
	}
	arguments := fmt.Sprintf("%s --client-id %s", shellWord(durable.name), shellWord(durable.clientID))
	if strings.HasPrefix(durable.name, "-") {
		arguments = fmt.Sprintf("--client-id %s -- %s", shellWord(durable.clientID), shellWord(durable.name))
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
