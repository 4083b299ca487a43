package stompd_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
)

const queue = "/queue/q"

func send(c *stomptest.Client, destination string, bodies ...string) {
	for _, body := range bodies {
		c.Do("SEND", body, "destination", destination)
	}
}

func subscriber(t *testing.T, d *daemontest.Daemon, destination string, headers ...string) *stomptest.Client {
	t.Helper()
	c := stomptest.Connect(t, d.Socket)
	c.Do("SUBSCRIBE", "", append(headers, "id", "s", "destination", destination)...)
	return c
}

// expectQueue empties a queue and compares what it held.
func expectQueue(t *testing.T, d *daemontest.Daemon, destination string, want ...string) {
	t.Helper()
	c := subscriber(t, d, destination)
	c.Do("SEND", "end", "destination", destination, "priority", "0")
	if got := c.Until("end"); !slices.Equal(got, want) {
		t.Errorf("%s held %.200q, want %.200q", destination, got, want)
	}
	c.Do("DISCONNECT", "")
}

func TestHeadersOfAMessage(t *testing.T) {
	c := subscriber(t, daemontest.Start(t), queue, "ack", "client")
	receipt := c.Do("SEND", "x",
		"destination", queue, "a:b", "c\nd", "origin", "forged", "twice", "1", "twice", "2", "ttl", "3600000")
	m := c.Message()
	for name, want := range map[string]string{
		"destination":    queue,
		"subscription":   "s",
		"message-id":     receipt.Get("message-id"),
		"origin":         "here",
		"priority":       "4",
		"persistent":     "true",
		"redelivered":    "false",
		"content-length": "1",
		"a:b":            "c\nd",
		"twice":          "1",
		"ttl":            "",
		"receipt":        "",
	} {
		if got := m.Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	sent, _ := strconv.ParseInt(m.Get("timestamp"), 10, 64)
	expires, _ := strconv.ParseInt(m.Get("expires"), 10, 64)
	life := time.Duration(expires-sent) * time.Millisecond
	if life.Round(10*time.Minute) != time.Hour {
		t.Errorf("sent at %d and expires at %d", sent, expires)
	}
}

func TestAnotherNodeCannotForgeFraming(t *testing.T) {
	properties := []message.Property{{Name: "ack", Value: "x"}, {Name: "", Value: "x"}, {Name: "fine", Value: "x"}}
	f := stompd.MessageFrame(&broker.Delivery{Properties: properties})
	forged := slices.DeleteFunc(f.Headers, func(h stomp.Header) bool { return h.Value != "x" })
	if len(forged) != 1 || forged[0].Name != "fine" {
		t.Errorf("passed on %v", forged)
	}
}

func TestEachVersionAcknowledgesInItsOwnWay(t *testing.T) {
	d := daemontest.Start(t)
	for version, naming := range map[string]func(stomptest.Frame) []string{
		"1.0": func(m stomptest.Frame) []string { return []string{"message-id", m.Get("message-id")} },
		"1.1": func(m stomptest.Frame) []string {
			return []string{"message-id", m.Get("message-id"), "subscription", "s"}
		},
		"1.2": func(m stomptest.Frame) []string { return []string{"id", m.Get("ack")} },
	} {
		c := stomptest.Connect(t, d.Socket, "accept-version", version)
		id := "s"
		if version == "1.0" {
			id = ""
		}
		c.Do("SUBSCRIBE", "", "destination", queue, "ack", "client", "id", id)
		send(c, queue, "a", "b", "c")
		_, second := c.Message(), c.Message()
		c.Do("ACK", "", naming(second)...)
		c.Do("DISCONNECT", "")
		expectQueue(t, d, queue, "c")
	}
}

func TestLongBodies(t *testing.T) {
	c := subscriber(t, daemontest.Start(t), queue)
	for _, size := range []int{0, message.ChunkSize, message.ChunkSize + 1, 3 << 20} {
		body := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(body)
		text := strings.Repeat("x", size)
		c.Do("SEND", string(body), "destination", queue, "content-length", strconv.Itoa(size))
		if c.Message().Body != string(body) {
			t.Errorf("%d binary bytes were altered", size)
		}
		c.Do("SEND", text, "destination", queue)
		if c.Message().Body != text {
			t.Errorf("%d bytes without a content-length were altered", size)
		}
	}
}

func TestPipelinedSendsKeepTheirOrderWithoutAReader(t *testing.T) {
	d := daemontest.Start(t)
	watcher := subscriber(t, d, queue)
	c := stomptest.Dial(t, d.Socket)
	c.Write("CONNECT", "")
	var want []string
	for i := range 2000 {
		want = append(want, fmt.Sprint(i, strings.Repeat(" ", 500)))
		c.Write("SEND", want[i], "destination", queue)
	}
	c.Write("SEND", "end", "destination", queue)
	c.Conn.Close()
	if got := watcher.Until("end"); !slices.Equal(got, want) {
		t.Errorf("got %d messages, or out of order", len(got))
	}
}

func TestAFrameCutShortSendsNothing(t *testing.T) {
	d := daemontest.Start(t, "buffer.max_size=1MiB")
	for _, size := range []int{10, 700 << 10, 700 << 10} {
		c := stomptest.Connect(t, d.Socket)
		fmt.Fprintf(c.Conn, "SEND\ndestination:%s\ncontent-length:%d\n\n%s", queue, size, strings.Repeat("x", size))
		if err := c.Conn.(interface{ CloseWrite() error }).CloseWrite(); err != nil {
			t.Fatal(err)
		}
		if reply := c.Read(); !strings.Contains(reply.Body, "cut short") {
			t.Errorf("%d: %v", size, reply)
		}
	}
	send(stomptest.Connect(t, d.Socket), "/queue/room-was-given-back", strings.Repeat("x", 700<<10))
	expectQueue(t, d, queue)
}

func TestNackLeadsToTheDeadLetterQueue(t *testing.T) {
	d := daemontest.Start(t, "messages.max_deliveries=3")
	c := subscriber(t, d, queue, "ack", "client-individual", "prefetch-count", "1")
	send(c, queue, "poison", "rejected", "good")
	for try := range 3 {
		m := c.Message()
		redelivered := strconv.FormatBool(try > 0)
		count := strconv.Itoa(try + 1)
		if m.Body != "poison" || m.Get("redelivered") != redelivered || m.Get("delivery-count") != count {
			t.Fatalf("try %d: %v", try, m)
		}
		c.Do("NACK", "", "id", m.Get("ack"))
	}
	m := c.Message()
	c.Do("NACK", "", "id", m.Get("ack"), "requeue", "false")
	if m := c.Message(); m.Body != "good" {
		t.Fatal(m)
	}
	dead := subscriber(t, d, "/queue/DLQ")
	first, second := dead.Message(), dead.Message()
	if first.Body != "poison" || second.Body != "rejected" || first.Get("original-destination") != queue {
		t.Fatal(first, second)
	}
}

func TestATransactionMayAcknowledgeMoreThanThePrefetch(t *testing.T) {
	d := daemontest.Start(t)
	c := subscriber(t, d, queue, "ack", "client-individual", "prefetch-count", "1")
	send(c, queue, "a", "b", "c")
	for _, end := range []string{"ABORT", "COMMIT"} {
		c.Do("BEGIN", "", "transaction", "t")
		for range 3 {
			m := c.Message()
			c.Do("ACK", "", "id", m.Get("ack"), "transaction", "t")
			c.Do("SEND", end+m.Body, "destination", "/queue/out", "transaction", "t")
		}
		c.Do(end, "", "transaction", "t")
	}
	c.Do("DISCONNECT", "")
	expectQueue(t, d, queue)
	expectQueue(t, d, "/queue/out", "COMMITa", "COMMITb", "COMMITc")
}

func TestPrefetchBytes(t *testing.T) {
	d := daemontest.Start(t)
	c := subscriber(t, d, queue, "ack", "client", "prefetch-bytes", "4")
	send(c, queue, "aaa", "bbb", "ccc")
	expectQueue(t, d, queue, "ccc")
}

func TestUnreadMessagesGoBackUnmarked(t *testing.T) {
	d := daemontest.Start(t, "messages.max_deliveries=1")
	stomptest.Connect(t, d.Socket).Do("SEND", "a", "destination", queue, "persistent", "false")
	send(stomptest.Connect(t, d.Socket), queue, "b")
	for range 3 {
		c := subscriber(t, d, queue, "ack", "client")
		if a, b := c.Message(), c.Message(); a.Body+b.Body != "ab" || b.Get("redelivered") != "false" {
			t.Fatal(a, b)
		}
		c.Do("UNSUBSCRIBE", "", "id", "s", "unread", "true")
	}
}

func TestACommitRepeatedOnANewConnection(t *testing.T) {
	d := daemontest.Start(t)
	connect := func() *stomptest.Client {
		c := stomptest.Connect(t, d.Socket, "connection-id", "same", "client-id", "same", "refusals", "receipt")
		c.Do("SUBSCRIBE", "", "id", "s", "destination", queue, "ack", "client-individual", "selector", "FALSE")
		return c
	}
	commit := func(c *stomptest.Client, result, id string) stomptest.Frame {
		c.Write("BEGIN", "", "transaction", "t")
		c.Write("SEND", result, "destination", "/queue/out", "transaction", "t", "dedup-id", result)
		c.Write("ACK", "", "subscription", "s", "message-id", id, "transaction", "t")
		return c.Ask("COMMIT", "", "transaction", "t")
	}
	c := connect()
	id := c.Do("SEND", "job", "destination", queue)
	first, again := commit(c, "mine", id.Get("message-id")), commit(connect(), "mine", id.Get("message-id"))
	if first.Get("message-ids") == "" || again.Get("message-ids") != first.Get("message-ids") {
		t.Errorf("%v, then %v", first, again)
	}
	if late := commit(connect(), "a rival's", id.Get("message-id")); late.Get("error-code") != "rolled-back" {
		t.Errorf("a message was consumed twice: %v", late)
	}
	rival := subscriber(t, d, queue, "ack", "client")
	send(rival, queue, "taken")
	taken := rival.Message()
	if late := commit(connect(), "stolen", taken.Get("message-id")); late.Get("error-code") != "rolled-back" {
		t.Errorf("a message was taken from its consumer: %v", late)
	}
	rival.Do("DISCONNECT", "")
	expectQueue(t, d, queue, "taken")
	expectQueue(t, d, "/queue/out", "mine")
}

func TestALateAcknowledgementIsFinal(t *testing.T) {
	d := daemontest.Start(t)
	rival := subscriber(t, d, queue, "ack", "client-individual")
	send(rival, queue, "a")
	m := rival.Message()
	stranger := subscriber(t, d, queue, "ack", "client-individual", "selector", "FALSE")
	stranger.Do("ACK", "", "subscription", "s", "message-id", m.Get("message-id"))
	rival.Do("NACK", "", "id", m.Get("ack"))
	rival.Do("DISCONNECT", "")
	expectQueue(t, d, queue)
}

func TestAnAcknowledgementCannotReachIntoAnotherQueue(t *testing.T) {
	d := daemontest.Start(t)
	c := subscriber(t, d, "/queue/other", "ack", "client")
	receipt := c.Do("SEND", "a", "destination", queue)
	c.Do("ACK", "", "subscription", "s", "message-id", receipt.Get("message-id"))
	expectQueue(t, d, queue, "a")
}

func TestDurableSubscriptionOutlastsARestart(t *testing.T) {
	d := daemontest.Start(t)
	attach := func() *stomptest.Client {
		c := stomptest.Connect(t, d.Socket, "client-id", "me")
		c.Do("SUBSCRIBE", "", "id", "s", "destination", "/topic/a.*", "durable-subscription-name", "d")
		return c
	}
	send(stomptest.Connect(t, d.Socket), "/topic/a.b", "before")
	c := attach()
	c.Until("before")
	c.Do("DISCONNECT", "")
	send(stomptest.Connect(t, d.Socket), "/topic/a.c", "away", "end")
	d.Restart(t)
	if got := attach().Until("end"); !slices.Equal(got, []string{"away"}) {
		t.Error(got)
	}
}

func TestADurableSubscriptionKeepsAMessageUntilItIsAcknowledgedOrExpires(t *testing.T) {
	d := daemontest.Start(t)
	attach := func() *stomptest.Client {
		c := stomptest.Connect(t, d.Socket, "client-id", "me")
		c.Do("SUBSCRIBE", "", "id", "s", "destination", "/topic/t",
			"durable-subscription-name", "d", "start", "new", "ack", "client-individual")
		return c
	}
	c := attach()
	send(c, "/topic/t", "acknowledged", "first", "second")
	acknowledged := c.Message()
	c.Message()
	c.Message()
	c.Do("ACK", "", "id", acknowledged.Get("ack"))
	c.Do("DISCONNECT", "")
	publisher := stomptest.Connect(t, d.Socket)
	publisher.Do("SEND", "expired", "destination", "/topic/t", "ttl", "1")
	time.Sleep(2 * time.Millisecond)
	send(publisher, "/topic/t", "end")
	c = attach()
	for _, want := range []string{"first", "second"} {
		if m := c.Message(); m.Body != want || m.Get("redelivered") != "true" || m.Get("delivery-count") != "2" {
			t.Errorf("in place of %s again came %v", want, m)
		}
	}
	if rest := c.Until("end"); rest != nil {
		t.Errorf("%q came too", rest)
	}
}

func TestABrowserMayAcknowledgeAndTakesNothing(t *testing.T) {
	d := daemontest.Start(t)
	send(stomptest.Connect(t, d.Socket), queue, "a")
	c := subscriber(t, d, queue, "browser", "true", "ack", "client")
	for _, end := range []string{"", "end"} {
		m := c.Message()
		if m.Get("browser") != end || m.Get("destination") != queue {
			t.Errorf("got %v", m)
		}
		c.Do("ACK", "", "id", m.Get("ack"))
		c.Do("ACK", "", "message-id", m.Get("message-id"))
	}
	expectQueue(t, d, queue, "a")
}

func TestAStalledSubscriberDelaysNobody(t *testing.T) {
	d := daemontest.Start(t)
	subscriber(t, d, "/topic/t") // never reads
	lively := subscriber(t, d, "/topic/t")
	sender := stomptest.Connect(t, d.Socket)
	for range 40 {
		send(sender, "/topic/t", strings.Repeat("x", 60<<10))
		lively.Message()
	}
}

func BenchmarkPipelinedSends(b *testing.B) {
	c := stomptest.Connect(b, daemontest.Start(b, "buffer.max_size=4GiB").Socket)
	body := strings.Repeat("x", 1024)
	b.SetBytes(1024)
	b.ResetTimer()
	for range b.N - 1 {
		c.Write("SEND", body, "destination", queue)
	}
	send(c, queue, body)
}
