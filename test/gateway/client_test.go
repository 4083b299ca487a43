//go:build interop

package gateway

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/test/harness"
)

// client is a back-office program that speaks STOMP.
type client struct {
	t      testing.TB
	kind   string
	conn   net.Conn
	reader *stomp.Reader
	writer *stomp.Writer
	held   []received
}

type received struct {
	stomp.Frame
	body []byte
}

func (p *provider) tryDial(t testing.TB) (*client, error) {
	conn, err := net.Dial("tcp", p.address)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = conn.Close() })
	c := &client{
		t:      t,
		kind:   p.kind,
		conn:   conn,
		writer: stomp.NewWriter(conn),
		reader: stomp.NewReader(conn, stomp.Limits{HeaderBytes: 2 << 20, Headers: 1000, Body: 2 * message.MaxBody}),
	}
	c.write(nil, stomp.Connect, "accept-version", "1.2", "host", "/", "login", login, "passcode", password)
	_, err = c.read()
	return c, err
}

func (p *provider) dial(t testing.TB) *client {
	t.Helper()
	c, err := p.tryDial(t)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *client) write(body []byte, command string, headers ...string) {
	var content io.Reader
	if body != nil {
		content = bytes.NewReader(body)
		headers = append(slices.Clip(headers), "content-length", strconv.Itoa(len(body)))
	}
	_ = c.writer.Write(stomp.NewFrame(command, headers...), content) // the next read reports it
}

func (c *client) read() (r received, err error) {
	_ = c.conn.SetDeadline(time.Now().Add(harness.Patience))
	if err = c.writer.Flush(); err == nil {
		r.Frame, err = c.reader.Next()
	}
	if err == nil {
		r.body, err = io.ReadAll(c.reader)
	}
	if r.Command == stomp.Error {
		err = fmt.Errorf("%s: %s", r.Get("message"), r.body)
	}
	return r, err
}

// pump reads until so many receipts have come and so many messages are held.
func (c *client) pump(receipts, messages int) {
	c.t.Helper()
	for receipts > 0 || len(c.held) < messages {
		r, err := c.read()
		if err != nil {
			c.t.Fatal(err)
		}
		if r.Command == stomp.Receipt {
			receipts--
		} else {
			c.held = append(c.held, r)
		}
	}
}

func (c *client) subscribe(destination string) *client {
	c.t.Helper()
	c.write(nil, stomp.Subscribe, "id", rand.Text(), "destination", destination, "receipt", "s")
	c.pump(1, 0)
	return c
}

// publish sends persistent messages, and returns once the broker has them.
func (c *client) publish(destination string, bodies [][]byte, headers ...string) {
	c.t.Helper()
	for part := range slices.Chunk(bodies, 500) {
		c.write(nil, stomp.Begin, "transaction", "t")
		for _, body := range part {
			all := []string{"destination", destination, "persistent", "true", "transaction", "t", "receipt", "m"}
			all = append(all, headers...)
			if c.kind == "rabbitmq" {
				all = append(all, "amqp-message-id", rand.Text())
			}
			c.write(body, stomp.Send, all...)
		}
		c.write(nil, stomp.Commit, "transaction", "t", "receipt", "c")
		c.pump(len(part)+1, 0)
	}
}

func (c *client) next() (r received) {
	c.t.Helper()
	c.pump(0, 1)
	r, c.held = c.held[0], c.held[1:]
	return r
}

// drain returns all that the subscription has been sent, by putting a mark behind it.
func (c *client) drain(destination string) (all []received) {
	c.t.Helper()
	c.publish(destination, [][]byte{[]byte("end")})
	for r := c.next(); string(r.body) != "end"; r = c.next() {
		all = append(all, r)
	}
	return all
}
