// Package stomptest is a bare STOMP client for tests, which says exactly what it is told to.
package stomptest

import (
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// Patience is how long a frame that should come is waited for.
const Patience = time.Minute

// Frame is a frame with its body.
type Frame struct {
	stomp.Frame
	Body string
}

// Client is one connection. It fails the test on anything unexpected.
type Client struct {
	Conn   net.Conn
	Reader *stomp.Reader
	Writer *stomp.Writer

	t        testing.TB
	receipts int
	inbox    []Frame
}

// Dial opens a connection to a socket's path or a HOST:PORT, and sends nothing.
func Dial(t testing.TB, address string) *Client {
	t.Helper()
	network := "tcp"
	if strings.Contains(address, "/") {
		network = "unix"
	}
	conn, err := net.Dial(network, address)
	if err != nil {
		t.Fatal(err)
	}
	return Over(t, conn)
}

// Over makes a client of an open connection, and closes it when the test ends.
func Over(t testing.TB, conn net.Conn) *Client {
	t.Cleanup(func() { conn.Close() })
	return &Client{
		t:      t,
		Conn:   conn,
		Writer: stomp.NewWriter(conn),
		Reader: stomp.NewReader(conn, stomp.Limits{HeaderBytes: 1 << 20, Headers: 1 << 10, Body: 64 << 20}),
	}
}

// Connect dials and connects. Headers are names and values in turn, here and below.
func Connect(t testing.TB, address string, headers ...string) *Client {
	t.Helper()
	c := Dial(t, address)
	if reply := c.Hello(headers...); reply.Command != stomp.Connected {
		t.Fatalf("CONNECT: %v", reply)
	}
	return c
}

// Hello sends CONNECT, for version 1.2 unless the headers say otherwise, and returns the answer.
func (c *Client) Hello(headers ...string) Frame {
	c.t.Helper()
	f := stomp.NewFrame(stomp.Connect, headers...)
	if _, chosen := f.Lookup("accept-version"); !chosen {
		headers = append(headers, "accept-version", "1.2")
	}
	c.Write(stomp.Connect, "", append(headers, "host", "localhost")...)
	reply := c.Read()
	if reply.Command == stomp.Connected {
		c.Reader.Version = stomp.Version(reply.Get("version"))
		c.Writer.Version = c.Reader.Version
	}
	return reply
}

// Write sends a frame and does not wait. If the server has hung up, the next read says why.
func (c *Client) Write(command, body string, headers ...string) {
	_ = c.Writer.Write(stomp.NewFrame(command, headers...), strings.NewReader(body))
	_ = c.Writer.Flush()
}

// TryRead returns the next frame from the wire, if one comes in time.
func (c *Client) TryRead(wait time.Duration) (Frame, error) {
	_ = c.Conn.SetReadDeadline(time.Now().Add(wait))
	f, err := c.Reader.Next()
	if err != nil {
		return Frame{}, err
	}
	_ = c.Conn.SetReadDeadline(time.Now().Add(Patience))
	body, err := c.Reader.ReadBody()
	return Frame{f, string(body)}, err
}

// Read returns the next frame from the wire.
func (c *Client) Read() Frame {
	c.t.Helper()
	f, err := c.TryRead(Patience)
	if err != nil {
		c.t.Fatalf("waiting for a frame: %v", err)
	}
	return f
}

// Ask sends a frame and returns its RECEIPT or ERROR. Messages that come first are kept for Message.
func (c *Client) Ask(command, body string, headers ...string) Frame {
	c.t.Helper()
	c.receipts++
	c.Write(command, body, append(headers, "receipt", strconv.Itoa(c.receipts))...)
	for {
		f := c.Read()
		if f.Command != stomp.Message {
			return f
		}
		c.inbox = append(c.inbox, f)
	}
}

// Do is Ask for a frame that must be accepted.
func (c *Client) Do(command, body string, headers ...string) Frame {
	c.t.Helper()
	reply := c.Ask(command, body, headers...)
	accepted := reply.Command == stomp.Receipt && reply.Get(stomp.ErrorCode) == ""
	if !accepted || reply.Get("receipt-id") != strconv.Itoa(c.receipts) {
		c.t.Fatalf("%s %.200q: %v", command, headers, reply)
	}
	return reply
}

// Message returns the next MESSAGE.
func (c *Client) Message() Frame {
	c.t.Helper()
	if len(c.inbox) == 0 {
		c.inbox = append(c.inbox, c.Read())
	}
	f := c.inbox[0]
	c.inbox = c.inbox[1:]
	if f.Command != stomp.Message {
		c.t.Fatalf("wanted a message: %v", f)
	}
	return f
}

// Until returns the bodies of the messages that come before the one whose body is last.
func (c *Client) Until(last string) []string {
	c.t.Helper()
	var bodies []string
	for m := c.Message(); m.Body != last; m = c.Message() {
		bodies = append(bodies, m.Body)
	}
	return bodies
}
