package reliable

import (
	"cmp"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
)

const (
	maxUnsent = 2 * maxPayload
	// linger is how long a closed stream goes on trying to deliver what was written.
	linger = time.Minute
)

type conn struct {
	key  key
	wake chan struct{} // tells the pump that there may be something to send

	// mu guards the fields below. Methods whose names end in Locked run with it held.
	mu       sync.Mutex
	changed  chan struct{} // closed and replaced to wake readers and writers
	sender   sender
	receiver receiver
	heard    bool
	closedAt time.Time
	failure  error
	readBy   time.Time
	writeBy  time.Time
}

func newConn(k key) *conn {
	return &conn{
		key:      k,
		wake:     make(chan struct{}, 1),
		changed:  make(chan struct{}),
		sender:   sender{limit: window, allowed: initialFlight},
		receiver: receiver{offered: window},
	}
}

// change applies an edit and wakes all who wait on the stream.
func (c *conn) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit()
	c.broadcastLocked()
	wake.Up(c.wake)
}

func (c *conn) broadcastLocked() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *conn) receive(s segment) {
	c.change(func() {
		if s.flags&flagReset != 0 {
			c.failure = cmp.Or(c.failure, ErrReset)
			return
		}
		c.heard = true
		c.sender.acknowledge(s, time.Now())
		c.receiver.accept(s)
	})
}

func (c *conn) abort() {
	c.change(func() { c.failure = cmp.Or(c.failure, ErrAborted) })
}

// pump sends what is due until the stream is over.
func (c *conn) pump(send func(segment)) {
	for {
		out, timeout, over := c.step(time.Now())
		for _, s := range out {
			send(s)
		}
		if over {
			return
		}
		select {
		case <-c.wake:
		case <-timeout:
		}
	}
}

func (c *conn) step(now time.Time) (out []segment, timeout <-chan time.Time, over bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.broadcastLocked()
	closed := !c.closedAt.IsZero()
	waiting := c.sender.waitingSince
	unanswered := !waiting.IsZero() && now.Sub(waiting) > patience
	lingeredEnough := closed && now.Sub(c.closedAt) > linger
	if unanswered || lingeredEnough {
		c.failure = cmp.Or(c.failure, ErrSilent)
	}
	if c.failure != nil {
		if c.failure != ErrReset { //nolint:errorlint // never wrapped
			out = []segment{{flags: flagReset | c.key.role(), stream: c.key.stream}}
		}
		return out, nil, true
	}
	if closed {
		c.receiver.take(nil)
	}
	out = c.sender.due(now)
	if len(out) == 0 && c.receiver.owesAck {
		out = []segment{{}}
	}
	for i := range out {
		out[i].stream = c.key.stream
		out[i].flags |= c.key.role()
		if c.key.dialled && !c.heard {
			out[i].flags |= flagOpen
		}
		c.receiver.stamp(&out[i])
	}
	if c.sender.idle() {
		return out, nil, closed
	}
	return out, time.After(c.sender.probeAt.Sub(now)), false
}

// waitLocked releases the lock until something changes or the deadline passes.
func (c *conn) waitLocked(deadline time.Time) {
	changed := c.changed
	c.mu.Unlock()
	defer c.mu.Lock()
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timeout = time.After(time.Until(deadline))
	}
	select {
	case <-changed:
	case <-timeout:
	}
}

func (c *conn) usableLocked(deadline time.Time) error {
	if !c.closedAt.IsZero() {
		return net.ErrClosed
	}
	if !deadline.IsZero() && !time.Now().Before(deadline) {
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (c *conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if err := c.usableLocked(c.readBy); err != nil || len(p) == 0 {
			return 0, err
		}
		n := c.receiver.take(p)
		if c.receiver.owesAck {
			wake.Up(c.wake)
		}
		switch {
		case n > 0:
			return n, nil
		case c.receiver.ended:
			return 0, io.EOF
		case c.failure != nil:
			return 0, c.failure
		}
		c.waitLocked(c.readBy)
	}
}

func (c *conn) Write(p []byte) (written int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if err := cmp.Or(c.usableLocked(c.writeBy), c.failure); err != nil {
			return written, err
		}
		if n := min(len(p)-written, maxUnsent-len(c.sender.unsent)); n > 0 {
			c.sender.unsent = append(c.sender.unsent, p[written:written+n]...)
			written += n
			wake.Up(c.wake)
		}
		if written == len(p) {
			return written, nil
		}
		c.waitLocked(c.writeBy)
	}
}

// Close returns at once. What was written is still delivered, and is followed by the end of the stream.
func (c *conn) Close() error {
	c.change(func() {
		if c.closedAt.IsZero() {
			c.closedAt = time.Now()
			c.sender.ending = true
		}
	})
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	c.change(func() { c.readBy, c.writeBy = t, t })
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.change(func() { c.readBy = t })
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.change(func() { c.writeBy = t })
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return address("") }
func (c *conn) RemoteAddr() net.Addr { return address(c.key.remote) }

type address string

func (address) Network() string  { return "jxta" }
func (a address) String() string { return string(a) }
