package stompd_test

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
)

func expectError(t *testing.T, c *stomptest.Client, reply stomptest.Frame, code, words string) {
	t.Helper()
	if reply.Command != "ERROR" || reply.Get("error-code") != code || !strings.Contains(reply.Get("message"), words) {
		t.Errorf("got %.300v, want %s with %q", reply, code, words)
	} else if _, err := c.TryRead(stomptest.Patience); !errors.Is(err, io.EOF) {
		t.Errorf("after %q the connection gave %v", words, err)
	}
}

func TestBadFramesAreRefusedWithTheCause(t *testing.T) {
	d := daemontest.Start(t, "messages.strict=true", "messages.queues=q", "messages.topics=t.>")
	for _, c := range []struct{ frame, code, words string }{
		{"SEND\n", "invalid", `needs the header "destination"`},
		{"SEND\ndestination:q\n", "invalid", "/queue/NAME"},
		{"SEND\ndestination:/topic/t.*\n", "invalid", "wildcard"},
		{"SEND\ndestination:/queue/other\n", "unknown-destination", "strict"},
		{"SEND\ndestination:/queue/q@nobody\n", "unknown-node", "nobody"},
		{"SEND\ndestination:/queue/q\npriority:10\n", "invalid", "0 to 9"},
		{"SEND\ndestination:/queue/q\nttl:soon\n", "invalid", "ttl"},
		{"SEND\ndestination:/queue/q\npersistent:maybe\n", "invalid", "true, false"},
		{"SEND\ndestination:/queue/q\nn:x\nproperty-types:n=long\n", "invalid", "not of type long"},
		{"SEND\ndestination:/queue/q\ntransaction:t\n", "invalid", "BEGIN"},
		{"SEND\ndestination:/queue/q\ncontent-length:67108865\n", "limit", "64 MiB"},
		{"SEND\na:" + strings.Repeat("x", 61<<10) + "\n", "limit", "60 KiB"},
		{"SEND\na:\\x\n", "invalid", "escape"},
		{"SUBSCRIBE\ndestination:/queue/q\n", "invalid", `"id"`},
		{"SUBSCRIBE\nid:1\ndestination:/queue/q\nack:never\n", "invalid", "client-individual"},
		{"SUBSCRIBE\nid:1\ndestination:/queue/q\nselector:a = = 1\n", "bad-selector", "position 5"},
		{"SUBSCRIBE\nid:1\ndestination:/topic/t\ndurable-subscription-name:d\n", "invalid", "client-id"},
		{"UNSUBSCRIBE\nid:1\n", "not-found", "no subscription"},
		{"ACK\nid:nonsense\n", "invalid", "ack header"},
		{"ACK\nid:000000000000000000000000-1\nkeep:yes\n", "invalid", "keep"},
		{"NACK\nid:000000000000000000000000-1\nrequeue:no\n", "invalid", "requeue"},
		{"UNSUBSCRIBE\nid:1\nunread:1\n", "invalid", "unread"},
		{"CONNECT\n", "invalid", "not a command"},
	} {
		client := stomptest.Connect(t, d.Socket)
		command, headers, _ := strings.Cut(c.frame, "\n")
		fmt.Fprintf(client.Conn, "%s\nreceipt:r\n%s\n\x00", command, headers)
		reply := client.Read()
		expectError(t, client, reply, c.code, c.words)
		if reply.Get("receipt-id") != "r" {
			t.Errorf("%.40q: the ERROR names no receipt", c.frame)
		}
	}
}

func TestBadOpenings(t *testing.T) {
	d := daemontest.Start(t)
	stomptest.Connect(t, d.Socket, "client-id", "taken")
	for opening, want := range map[string][2]string{
		"SEND\n\n\x00":                                    {"invalid", "must be CONNECT"},
		"GET / HTTP/1.1\r\n":                              {"invalid", "not a STOMP command"},
		"CONNECT\naccept-version:2.0\n\n\x00":             {"invalid", "no version"},
		"STOMP\naccept-version:1.2\nheart-beat:x\n\n\x00": {"invalid", "heart-beat"},
		"CONNECT\nclient-id:taken\n\n\x00":                {"in-use", "taken"},
		"CONNECT\na:" + strings.Repeat("x", 5000):         {"limit", "4 KiB"},
		"CONNECT\nrefusals:receipts\n\n\x00":              {"invalid", "error, receipt"},
	} {
		c := stomptest.Dial(t, d.Socket)
		fmt.Fprint(c.Conn, opening)
		expectError(t, c, c.Read(), want[0], want[1])
	}
}

func TestNothingAfterARefusedFrameIsApplied(t *testing.T) {
	d := daemontest.Start(t)
	c := stomptest.Connect(t, d.Socket)
	fmt.Fprint(c.Conn, "SEND\ndestination:/queue/q\nreceipt:1\n\nbefore\x00"+
		"SEND\n\n\x00"+
		"SEND\ndestination:/queue/q\n\nafter\x00")
	if reply := c.Read(); reply.Get("receipt-id") != "1" {
		t.Error(reply)
	}
	expectError(t, c, c.Read(), "invalid", "destination")
	expectQueue(t, d, queue, "before")
}

func TestRefusalsInReceiptsLeaveTheConnectionOpen(t *testing.T) {
	d := daemontest.Start(t, "buffer.max_size=256KiB")
	c := stomptest.Connect(t, d.Socket, "refusals", "receipt")
	reply := c.Ask("SEND", strings.Repeat("x", 1<<20), "destination", queue)
	if reply.Command != "RECEIPT" || reply.Get("error-code") != "buffer-full" {
		t.Error(reply)
	}
	c.Write("BEGIN", "", "transaction", "t")
	for _, destination := range []string{queue, "nowhere", queue} {
		c.Write("SEND", "partial", "destination", destination, "transaction", "t")
	}
	if reply := c.Ask("COMMIT", "", "transaction", "t"); reply.Get("error-code") != "invalid" {
		t.Error(reply)
	}
	send(c, queue, "fine")
	expectQueue(t, d, queue, "fine")
}

func TestLimitsOfAConnection(t *testing.T) {
	d := daemontest.Start(t)
	for _, limit := range []struct {
		most    int
		command string
		headers func(n string) []string
	}{
		{1024, "SUBSCRIBE", func(n string) []string { return []string{"id", n, "destination", queue} }},
		{64, "SUBSCRIBE", func(n string) []string {
			return []string{"id", n, "destination", queue, "selector", strings.Repeat("a", 8192)}
		}},
		{277, "SEND", func(string) []string {
			return []string{"transaction", "t", "destination", queue, "big", strings.Repeat("x", 60000)}
		}},
		{15, "BEGIN", func(n string) []string { return []string{"transaction", n} }},
		{1000, "SEND", func(string) []string { return []string{"transaction", "t", "destination", queue} }},
	} {
		c := stomptest.Connect(t, d.Socket)
		c.Do("BEGIN", "", "transaction", "t")
		for n := range limit.most {
			c.Do(limit.command, "", limit.headers(strconv.Itoa(n))...)
		}
		expectError(t, c, c.Ask(limit.command, "", limit.headers("last")...), "limit", " may ")
	}
}

func TestUncommittedAcknowledgementsAreBoundedOverall(t *testing.T) {
	d := daemontest.Start(t)
	for range 2 { // the second round shows that a closed connection's share is given back
		c := subscriber(t, d, queue, "ack", "client")
		for name := range 11 {
			c.Do("BEGIN", "", "transaction", strconv.Itoa(name))
			ack := fmt.Sprintf("ACK\nid:%024d-1.1\ntransaction:%d\n\n\x00", 0, name)
			fmt.Fprint(c.Conn, strings.Repeat(ack, map[bool]int{true: 10000, false: 1}[name < 10]))
		}
		expectError(t, c, c.Read(), "limit", "100000")
	}
}

func TestTooManyConnections(t *testing.T) {
	d := daemontest.Start(t, "stomp.max_connections=1")
	first := stomptest.Connect(t, d.Socket)
	second := stomptest.Dial(t, d.Socket)
	expectError(t, second, second.Hello(), "limit", "stomp.max_connections")
	send(first, queue, "still served")
}

func TestHeartBeats(t *testing.T) {
	d := daemontest.Start(t)
	silent := stomptest.Connect(t, d.Socket, "heart-beat", "100,0")
	listening := stomptest.Dial(t, d.Socket)
	listening.Write("CONNECT", "", "accept-version", "1.2", "heart-beat", "0,100")
	_ = listening.Conn.SetReadDeadline(time.Now().Add(stomptest.Patience))
	heard := bufio.NewReader(listening.Conn)
	after := make([]byte, 3)
	welcome, _ := heard.ReadString(0)
	_, err := io.ReadFull(heard, after)
	if err != nil || string(after) != "\n\n\n" || !strings.Contains(welcome, "heart-beat:500,0\n") {
		t.Errorf("after %q came %q, %v", welcome, after, err)
	}
	expectError(t, silent, silent.Read(), "unavailable", "timed out")
}

func TestStoppingSaysSo(t *testing.T) {
	d := daemontest.Start(t)
	c := subscriber(t, d, queue)
	stopped := make(chan error)
	go func() { stopped <- d.Stop() }()
	expectError(t, c, c.Read(), "unavailable", "stopping")
	c.Conn.Close()
	if <-stopped != nil {
		t.Error("the stop failed")
	}
}

func TestLoginOverTLS(t *testing.T) {
	settings, trusting := daemontest.Secure(t, "ann", "otter")
	d := daemontest.Start(t, settings...)
	dial := func() *stomptest.Client {
		conn, err := tls.Dial("tcp", d.TCP, trusting)
		if err != nil {
			t.Fatal(err)
		}
		return stomptest.Over(t, conn)
	}
	wrongLogins := [][]string{nil, {"login", "ann", "passcode", "stoat"}, {"login", "bob", "passcode", "otter"}}
	for _, wrong := range wrongLogins {
		c := dial()
		expectError(t, c, c.Hello(wrong...), "unauthorised", "wrong login")
	}
	c := dial()
	c.Hello("login", "ann", "passcode", "otter")
	send(c, queue, "private")
	expectQueue(t, d, queue, "private")
}

// FuzzConnection sends anything after CONNECT, and asks that the daemon answers or hangs up, and lives on.
func FuzzConnection(f *testing.F) {
	f.Add("SUBSCRIBE\nid:1\ndestination:/topic/>\nack:client\nselector:a>1\n\n\x00" +
		"BEGIN\ntransaction:t\n\n\x00" +
		"SEND\ndestination:/topic/a\na:2\ntransaction:t\n\nx\x00" +
		"COMMIT\ntransaction:t\n\n\x00")
	f.Add("SUBSCRIBE\nid:1\ndestination:/queue/a\nbrowser:true\n\n\x00" +
		"NACK\nid:000000000000000000000000-1.1\n\n\x00" +
		"UNSUBSCRIBE\nid:1\nunread:true\n\n\x00")
	d := daemontest.Start(f)
	f.Fuzz(func(t *testing.T, frames string) {
		c := stomptest.Connect(t, d.Socket)
		go func() {
			fmt.Fprint(c.Conn, frames)
			_ = c.Conn.(*net.UnixConn).CloseWrite()
		}()
		if _, err := io.Copy(io.Discard, c.Conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the daemon hung")
		}
	})
}
