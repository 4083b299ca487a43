//go:build release

package release

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// upgrade kills a node's old daemon, and starts the current one on the same store.
func upgrade(t *testing.T, n *harness.Node) {
	t.Helper()
	n.Kill()
	install(n, currentDaemon(t))
	n.Start()
	expectNoProblems(n, health.DeadLetters) // the release kept quiet about those
	// Whatever the first start converts must survive another kill.
	n.Kill()
	n.Start()
	expectNoProblems(n, health.DeadLetters)
	setAside, _ := os.ReadDir(filepath.Join(n.DataDir, "store", "damaged")) // a sound store need not have it
	if len(setAside) > 0 {
		t.Errorf("part of the store was set aside as damaged: %v", setAside)
	}
}

// A keepsake leaves something in an old daemon's store, and returns the check that the new daemon has it.
// Keepsakes speak bare STOMP, because the Go client would hide a duplicate and send a lost message again.
type keepsake func(t *testing.T, n *harness.Node) (verify func(t *testing.T))

func TestAKilledReleasesStoreOpensWhole(t *testing.T) {
	keepsakes := []struct {
		name  string
		leave keepsake
	}{
		{"identity", leaveIdentity},
		{"queue", leaveQueue},
		{"acknowledgements", leaveAcknowledgements},
		{"durable subscription", leaveDurableSubscription},
		{"dead letter", leaveDeadLetter},
		{"long body", leaveLongBody},
		{"sessions", leaveSessions},
		{"dedup-id", leaveDedupID},
		{"sends cut by the kill", leaveSendsInFlight}, // last, so that the daemon is killed while it writes
	}
	againstEachRelease(t, func(t *testing.T, old release) {
		n := startNode(harness.NewField(t), "ridge", old.daemon())
		var verify []func(*testing.T)
		for _, k := range keepsakes {
			verify = append(verify, k.leave(t, n))
		}
		upgrade(t, n)
		for i, k := range keepsakes {
			t.Run(k.name, verify[i])
		}
	})
}

func leaveIdentity(_ *testing.T, n *harness.Node) func(*testing.T) {
	before := n.Status().ID
	return func(t *testing.T) {
		expectEqual(t, "the node's ID", n.Status().ID, before)
	}
}

func leaveQueue(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/waiting"
	headers := []string{"priority", "8", "type", "alarm", "correlation-id", "7", "site", "north"}
	c := stomptest.Connect(t, n.Socket)
	send(c, queue, "first")
	send(c, queue, "second")
	urgentID := send(c, queue, "urgent", headers...)
	return func(t *testing.T) {
		got := drain(t, n, queue)
		expectBodies(t, got, "urgent", "first", "second")
		expectHeaders(t, got[0], headers...)
		expectHeaders(t, got[0], stomp.MessageID, urgentID, "origin", n.Name, "persistent", "true")
	}
}

func leaveAcknowledgements(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/half-done"
	c := stomptest.Connect(t, n.Socket)
	for _, body := range []string{"done", "in hand", "also done", "also in hand"} {
		send(c, queue, body)
	}
	subscribe(c, queue)
	for range 4 {
		m := c.Message()
		if strings.HasSuffix(m.Body, "done") {
			c.Do(stomp.Ack, "", "id", m.Get("ack"))
		}
	}
	return func(t *testing.T) {
		expectBodies(t, drain(t, n, queue), "in hand", "also in hand")
	}
}

func leaveDurableSubscription(t *testing.T, n *harness.Node) func(*testing.T) {
	const topic = "/topic/wind"
	// With start:new, a subscription that was lost and made afresh has no backlog, and so cannot pass for the old one.
	gales := []string{"durable-subscription-name", "gales", "selector", "knots >= 34", "start", "new"}
	c := stomptest.Connect(t, n.Socket, "client-id", "watch")
	subscribe(c, topic, gales...)
	send(c, topic, "gale that was read", "knots", "40")
	send(c, topic, "breeze", "knots", "12")
	send(c, topic, "unread gale", "knots", "41")
	read := c.Message()
	c.Do(stomp.Ack, "", "id", read.Get("ack"))
	return func(t *testing.T) {
		c := stomptest.Connect(t, n.Socket, "client-id", "watch")
		send(c, topic, "later breeze", "knots", "13")
		send(c, topic, "later gale", "knots", "42")
		send(c, topic, lastBody, "knots", "99", "priority", "0")
		subscribe(c, topic, gales...)
		expectBodies(t, untilLast(c), "unread gale", "later gale")
	}
}

func leaveDeadLetter(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/refusing"
	c := stomptest.Connect(t, n.Socket)
	send(c, queue, "poison")
	subscribe(c, queue)
	poison := c.Message()
	c.Do(stomp.Nack, "", "id", poison.Get("ack"), "requeue", "false")
	return func(t *testing.T) {
		expectBodies(t, drain(t, n, queue))
		dead := drain(t, n, "/queue/DLQ")
		expectBodies(t, dead, "poison")
		expectHeaders(t, dead[0], "original-destination", queue)
	}
}

func leaveLongBody(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/maps"
	body := string(harness.Bodies("map", 1, longBody)[0])
	send(stomptest.Connect(t, n.Socket), queue, body, "content-length", fmt.Sprint(len(body)))
	return func(t *testing.T) {
		expectBodies(t, drain(t, n, queue), body)
	}
}

func leaveSessions(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/ledger"
	c := stomptest.Connect(t, n.Socket)
	for _, transaction := range []string{"committed", "open"} {
		c.Do(stomp.Begin, "", "transaction", transaction)
		send(c, queue, transaction+" debit", "transaction", transaction)
		send(c, queue, transaction+" credit", "transaction", transaction)
	}
	c.Do(stomp.Commit, "", "transaction", "committed")
	return func(t *testing.T) {
		expectBodies(t, drain(t, n, queue), "committed debit", "committed credit")
	}
}

func leaveDedupID(t *testing.T, n *harness.Node) func(*testing.T) {
	const queue = "/queue/orders"
	id := send(stomptest.Connect(t, n.Socket), queue, "order", "dedup-id", "order-1")
	return func(t *testing.T) {
		repeatID := send(stomptest.Connect(t, n.Socket), queue, "repeat", "dedup-id", "order-1")
		expectEqual(t, "the repeat's ID", repeatID, id)
		expectBodies(t, drain(t, n, queue), "order")
	}
}

func leaveSendsInFlight(t *testing.T, n *harness.Node) func(*testing.T) {
	const (
		queue     = "/queue/stream"
		confirmed = 500
		inFlight  = 100
	)
	c := stomptest.Connect(t, n.Socket)
	var sent []string
	for i := range confirmed + inFlight {
		if i >= inFlight {
			expectEqual(t, "the answer to a send", c.Read().Command, stomp.Receipt)
		}
		body := fmt.Sprint("reading ", i)
		c.Write(stomp.Send, body, "destination", queue, "receipt", body)
		sent = append(sent, body)
	}
	return func(t *testing.T) {
		got := drain(t, n, queue)
		// Those in flight may be there or not, but without a gap.
		survivors := min(max(len(got), confirmed), len(sent))
		expectBodies(t, got, sent[:survivors]...)
	}
}

func TestMessagesOnTheirWayGoOnAfterAnUpgrade(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		f := harness.NewField(t)
		sensor := startNode(f, "sensor", old.daemon())
		walker := startNode(f, "walker", old.daemon())
		base := startNode(f, "base", old.daemon())
		topicInbox := base.Subscribe(jms.Topic("news"))
		queueInbox := base.Subscribe(jms.Queue("jobs"))
		sessionInbox := base.Subscribe(jms.Queue("ledger"))
		f.Visit(walker, sensor, base)
		awaitInterest(sensor, base, "news")
		f.Leave(walker, sensor, base)

		carriedNews := harness.Bodies("carried news", 5, 100)
		carriedJobs := slices.Concat(harness.Bodies("carried job", 5, 100), harness.Bodies("carried map", 1, longBody))
		carriedIDs := slices.Concat(
			sensor.Publish(jms.Topic("news"), carriedNews),
			sensor.Publish(jms.Queue("jobs@base"), carriedJobs),
		)
		f.Join(sensor, walker)
		walker.AwaitHeld(len(carriedIDs))
		f.Part(sensor, walker)

		ownNews := harness.Bodies("own news", 5, 100)
		ownJobs := slices.Concat(harness.Bodies("own job", 5, 100), harness.Bodies("own map", 1, longBody))
		entries := harness.Bodies("entry", 5, 100)
		ownIDs := slices.Concat(
			walker.Publish(jms.Topic("news"), ownNews),
			walker.Publish(jms.Queue("jobs@base"), ownJobs),
			commit(walker, jms.Queue("ledger@base"), entries),
		)
		cancelledIDs := walker.Publish(jms.Queue("jobs@base"), harness.Bodies("cancelled", 1, 100))
		check(t, walker.Dial("").Cancel(t.Context(), cancelledIDs[0]))

		upgrade(t, walker)
		expectEqual(t, "the count of pending messages", walker.Status().Pending, len(ownIDs))
		expectState(walker, controlapi.Queued, ownIDs)
		expectState(walker, controlapi.Cancelled, cancelledIDs)
		// It still knows the base by name, and can seal a message for it.
		laterJobs := harness.Bodies("later job", 1, 100)
		laterIDs := walker.Publish(jms.Queue("jobs@base"), laterJobs)

		f.Join(walker, base)
		topicInbox.Expect(carriedNews, ownNews)
		queueInbox.Expect(carriedJobs, ownJobs, laterJobs)
		expectInOrder(t, sessionInbox, entries)
		awaitDelivered(walker, slices.Concat(ownIDs, laterIDs))

		upgrade(t, sensor)
		f.Join(sensor, walker)
		awaitDelivered(sensor, carriedIDs)
	})
}

func TestHalfASessionIsCompletedAfterAnUpgrade(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		const queue = "/queue/survey"
		f := harness.NewField(t)
		origin := startNode(f, "origin", old.daemon())
		carrier := startNode(f, "carrier", old.daemon(), "buffer.max_size=110KiB") // room for five of the ten pages
		base := startNode(f, "base", old.daemon())
		f.Visit(carrier, origin, base)
		origin.AwaitKnows("base")
		f.Leave(carrier, origin, base)
		pages := harness.Bodies("page", 10, 20<<10)
		ids := commit(origin, queue+"@base", pages)
		f.Join(origin, carrier)
		carrier.AwaitHeld(5)
		f.Part(origin, carrier)
		f.Join(carrier, base)
		base.AwaitHeld(5)
		f.Part(carrier, base)

		upgrade(t, base)
		expectEqual(t, "the count of pages held", base.Held(), 5)
		expectBodies(t, drain(t, base, queue))
		inbox := base.Subscribe(queue)
		f.Join(origin, base)
		expectInOrder(t, inbox, pages)
		awaitDelivered(origin, ids)
	})
}

// lastBody marks the end of a backlog. It is sent last and at the lowest priority, so nothing can follow it.
const lastBody = "last"

// send returns the message's ID once it is on disk.
func send(c *stomptest.Client, destination, body string, headers ...string) string {
	receipt := c.Do(stomp.Send, body, append([]string{"destination", destination}, headers...)...)
	return receipt.Get(stomp.MessageID)
}

func subscribe(c *stomptest.Client, destination string, headers ...string) {
	usual := []string{"id", "1", "destination", destination, "ack", "client-individual"}
	c.Do(stomp.Subscribe, "", append(usual, headers...)...)
}

// drain takes every message that waits in a queue.
func drain(t *testing.T, n *harness.Node, queue string) []stomptest.Frame {
	c := stomptest.Connect(t, n.Socket)
	send(c, queue, lastBody, "priority", "0")
	c.Do(stomp.Subscribe, "", "id", "1", "destination", queue)
	messages := untilLast(c)
	c.Do(stomp.Disconnect, "")
	return messages
}

func untilLast(c *stomptest.Client) (messages []stomptest.Frame) {
	for m := c.Message(); m.Body != lastBody; m = c.Message() {
		messages = append(messages, m)
	}
	return messages
}

func expectBodies(t *testing.T, messages []stomptest.Frame, want ...string) {
	t.Helper()
	var got []string
	for _, m := range messages {
		got = append(got, m.Body)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %d messages: %.24q\nwant %d: %.24q", len(got), got, len(want), want)
	}
}

// expectHeaders takes names and values in turn.
func expectHeaders(t *testing.T, m stomptest.Frame, headers ...string) {
	t.Helper()
	for header := range slices.Chunk(headers, 2) {
		expectEqual(t, "the header "+header[0], m.Get(header[0]), header[1])
	}
}

func expectEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %#v, want %#v", what, got, want)
	}
}
