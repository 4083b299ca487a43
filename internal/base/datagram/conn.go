package datagram

import (
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
)

const (
	// linger is how long a closed stream goes on trying to deliver its last packet.
	linger = time.Second
	// A portion is a quarter of the window, within these bounds.
	leastPortion, mostPortion = 1 << 10, 64 << 10
)

// Conn is one end of a stream. One goroutine may read while another writes. It has no patience of its own: whoever
// uses it sets deadlines, and must close it.
type Conn struct {
	mux                *Mux
	key                key
	pass               []byte // if this end opened it
	readable, writable chan struct{}
	answered           chan struct{} // closed when the other end is first heard
	timer              *time.Timer

	// mu guards the rest. Methods whose names end in Locked run with it held.
	mu              sync.Mutex
	sender          sender
	receiver        receiver
	way             way
	heardAt         time.Time
	closedAt        time.Time
	ended           bool // nothing more is sent or received
	timerAt         time.Time
	readBy, writeBy time.Time
}

func newConn(mux *Mux, k key, remote netip.AddrPort) *Conn {
	c := &Conn{
		mux:      mux,
		key:      k,
		readable: make(chan struct{}, 1),
		writable: make(chan struct{}, 1),
		answered: make(chan struct{}),
		sender:   newSender(),
		receiver: receiver{toldRoom: receiveWindow},
		way:      way{socket: mux.socket, to: remote},
	}
	c.timer = time.AfterFunc(time.Hour, c.onTimer)
	return c
}

// Answered is closed once the other end has been heard.
func (c *Conn) Answered() <-chan struct{} { return c.answered }

// Portion returns how many bytes the link takes in a small part of a second. What is written in pieces of that size
// keeps it busy, and holds up nothing that is written next.
func (c *Conn) Portion() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.portionLocked()
}

func (c *Conn) portionLocked() int {
	return min(max(c.sender.window.bytes/4, leastPortion), mostPortion)
}

// RoundTrip returns how long an answer takes.
func (c *Conn) RoundTrip() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sender.window.trips.smooth
}

// Delivered returns how many of the bytes written the other end has.
func (c *Conn) Delivered() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sender.first
}

// LastHeard returns when any packet last came, even one that brought nothing to read.
func (c *Conn) LastHeard() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.heardAt
}

// Nudge is for when the other end is known to be in range. If an answer is long overdue, it asks again at once.
func (c *Conn) Nudge() {
	c.change(func(now time.Time) {
		if c.sender.probes > quickProbes && c.sender.window.trips.smooth < longestTrip {
			c.sender.probes = 0
			c.sender.probeAt = now
		}
	})
}

// change makes an edit, and then sends whatever is due.
func (c *Conn) change(edit func(now time.Time)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	edit(now)
	c.transmitLocked(now)
}

func (c *Conn) onTimer() { c.change(func(time.Time) { c.timerAt = time.Time{} }) }

// receive takes in a packet. Its answer waits for transmit, so that one serves a batch.
func (c *Conn) receive(p *packet, broadcast bool, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.has(flagReset) {
		c.endLocked()
		return
	}
	if c.heardAt.IsZero() {
		close(c.answered)
	}
	c.heardAt = now
	c.way.hear(p, broadcast)
	if p.has(flagAck) {
		c.sender.acknowledge(&p.ack, now)
	}
	if p.has(flagNumbered) {
		c.receiver.accept(p, now)
	}
}

func (c *Conn) transmit() { c.change(func(time.Time) {}) }

func (c *Conn) transmitLocked(now time.Time) {
	if c.ended {
		return
	}
	if c.doneLingeringLocked(now) {
		c.way.add(&packet{flags: flagReset | c.key.role(), stream: c.key.stream}, now)
		c.way.flush()
		c.endLocked()
		return
	}
	for !isEmpty(c.sender.due()) {
		c.sendDataLocked(now)
	}
	if c.sender.owesProbe(now) {
		p := c.newPacketLocked(now)
		c.sender.probe(&p, now)
		c.way.unanswered(c.sender.probes)
		c.way.add(&p, now)
	} else if isDue(c.receiver.ackAt, now) {
		c.way.add(new(c.newPacketLocked(now)), now)
	}
	c.way.flush()
	if c.receiver.ready.Len() > 0 {
		wake.Up(c.readable)
	}
	if c.sender.unsent() <= c.portionLocked() {
		wake.Up(c.writable)
	}
	c.setTimerLocked(now)
}

func isDue(at, now time.Time) bool { return !at.IsZero() && !now.Before(at) }

// doneLingeringLocked gives up at once on more than a packet, which means that the stream was cut short. To go on
// sending that would only get in the way of the next.
func (c *Conn) doneLingeringLocked(now time.Time) bool {
	if c.closedAt.IsZero() {
		return false
	}
	left := c.sender.held.Len()
	return left == 0 || left > MaxPacket || now.Sub(c.closedAt) >= linger || now.Sub(c.heardAt) >= 2*linger
}

// newPacketLocked returns a packet with the acknowledgement, if one is owed.
func (c *Conn) newPacketLocked(now time.Time) packet {
	p := packet{flags: c.key.role(), stream: c.key.stream}
	if c.key.called && c.heardAt.IsZero() {
		p.flags |= flagOpen
		p.pass = c.pass
	}
	if c.receiver.owesAck() {
		p.flags |= flagAck
		p.ack = c.receiver.acknowledge(now)
	}
	return p
}

func (c *Conn) sendDataLocked(now time.Time) {
	p := c.newPacketLocked(now)
	var space [64]byte
	header := len(p.appendTo(space[:0]))
	// An acknowledgement goes by itself if it is long, or if the link may be dropping packets of this size.
	if p.has(flagAck) && (header > len(space) || c.sender.sizes.inDoubt()) {
		c.way.add(&p, now)
		p = c.newPacketLocked(now)
		header = len(p.appendTo(space[:0]))
	}
	c.sender.fill(&p, header, c.way.broadcasting, now)
	c.way.add(&p, now)
}

// setTimerLocked leaves alone a timer that will go off sooner, since most packets only put the next event off.
func (c *Conn) setTimerLocked(now time.Time) {
	for _, at := range [...]time.Time{c.sender.probeAt, c.receiver.ackAt} {
		if !at.IsZero() && (c.timerAt.IsZero() || at.Before(c.timerAt)) {
			c.timerAt = at
			c.timer.Reset(max(at.Sub(now), time.Nanosecond))
		}
	}
}

func (c *Conn) endLocked() {
	c.ended = true
	c.timer.Stop()
	c.mux.forget(c)
	wake.Up(c.readable)
	wake.Up(c.writable)
}

// awaitLocked lets go of the lock until a signal comes or a deadline passes.
func (c *Conn) awaitLocked(signal <-chan struct{}, deadline time.Time) {
	c.mu.Unlock()
	defer c.mu.Lock()
	if deadline.IsZero() {
		<-signal
		return
	}
	timeout := time.NewTimer(time.Until(deadline))
	defer timeout.Stop()
	select {
	case <-signal:
	case <-timeout.C:
	}
}

// Read returns io.EOF once the other end has closed, which is no proof that all it wrote has come.
func (c *Conn) Read(into []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		now := time.Now()
		switch {
		case !c.closedAt.IsZero():
			return 0, net.ErrClosed
		case c.receiver.ready.Len() > 0:
			n := c.receiver.read(into, now)
			if isDue(c.receiver.ackAt, now) {
				c.transmitLocked(now)
			}
			return n, nil
		case c.ended:
			return 0, io.EOF
		case isDue(c.readBy, now):
			return 0, os.ErrDeadlineExceeded
		}
		c.awaitLocked(c.readable, c.readBy)
	}
}

// Write returns when no more than a portion is left to send.
func (c *Conn) Write(content []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closedAt.IsZero() || c.ended {
		return 0, net.ErrClosed
	}
	c.sender.held.Write(content)
	c.transmitLocked(time.Now())
	for c.sender.unsent() > c.portionLocked() {
		if !c.closedAt.IsZero() || c.ended {
			return 0, net.ErrClosed
		}
		if isDue(c.writeBy, time.Now()) {
			return 0, os.ErrDeadlineExceeded
		}
		c.awaitLocked(c.writable, c.writeBy)
	}
	return len(content), nil
}

// Close returns at once. A last packet is still delivered, if that can be done soon.
func (c *Conn) Close() error {
	c.change(func(now time.Time) {
		if c.closedAt.IsZero() {
			c.closedAt = now
		}
		wake.Up(c.readable)
		wake.Up(c.writable)
	})
	return nil
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t)
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.readBy = t
	wake.Up(c.readable)
	return nil
}

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writeBy = t
	wake.Up(c.writable)
	return nil
}

// LocalAddr implements net.Conn. Only the socket knows the address, so it is empty.
func (c *Conn) LocalAddr() net.Addr { return &net.UDPAddr{} }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(c.way.to) }
