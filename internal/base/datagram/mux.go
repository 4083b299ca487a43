package datagram

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// maxAnswered bounds the streams that others have opened and that are not yet closed.
const maxAnswered = 1024

// key names one end of a stream. The address is no part of it, since a device with several may answer from any.
type key struct {
	stream uint32
	called bool // this end opened it
}

func (k key) role() byte {
	if k.called {
		return flagCaller
	}
	return 0
}

// Mux has the streams of one socket. It is safe for concurrent use.
type Mux struct {
	socket Socket
	accept func(*Conn)

	mu     sync.Mutex
	conns  map[key]*Conn
	closed bool
}

// NewMux returns a mux that gives each stream that another opens to accept, which must not wait.
func NewMux(socket Socket, accept func(*Conn)) *Mux {
	return &Mux{socket: socket, accept: accept, conns: map[key]*Conn{}}
}

// Dial opens a stream, and keeps asking for an answer until it has one or is closed.
func (m *Mux) Dial(to netip.AddrPort) *Conn {
	var random [4]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	c := newConn(m, key{stream: binary.BigEndian.Uint32(random[:]), called: true}, to)
	added := m.add(c)
	c.change(func(now time.Time) {
		c.sender.probeAt = now
		if !added {
			c.endLocked()
		}
	})
	return c
}

func (m *Mux) add(c *Conn) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed || m.conns[c.key] != nil || !c.key.called && len(m.conns) >= maxAnswered {
		return false
	}
	m.conns[c.key] = c
	return true
}

func (m *Mux) find(k key) *Conn {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.conns[k]
}

func (m *Mux) forget(c *Conn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conns[c.key] == c {
		delete(m.conns, c.key)
	}
}

// Knows reports whether a packet belongs to a stream that is open.
func (m *Mux) Knows(datagram []byte) bool {
	if !IsPacket(datagram) {
		return false
	}
	return m.find(key{stream: binary.BigEndian.Uint32(datagram[1:]), called: datagram[0]&flagCaller == 0}) != nil
}

// Receive takes packets that lie end to end, as in Socket.Send. It keeps no reference to them.
func (m *Mux) Receive(from netip.AddrPort, packets []byte, size int, broadcast bool) {
	now := time.Now()
	var last *Conn
	for datagram := range slices.Chunk(packets, max(size, 1)) {
		p, sound := parsePacket(datagram)
		if !sound {
			continue
		}
		c := m.connFor(from, &p)
		if c == nil {
			continue
		}
		c.receive(&p, broadcast, now)
		if last != nil && last != c {
			last.transmit()
		}
		last = c
	}
	if last != nil {
		last.transmit()
	}
}

// connFor finds or opens a packet's stream. If there is none, it tells the sender.
func (m *Mux) connFor(from netip.AddrPort, p *packet) *Conn {
	k := key{stream: p.stream, called: !p.has(flagCaller)}
	if c := m.find(k); c != nil || p.has(flagReset) {
		return c
	}
	if p.has(flagOpen) && !k.called {
		c := newConn(m, k, from)
		if m.add(c) {
			m.accept(c)
			return c
		}
		c.timer.Stop()
		return m.find(k)
	}
	if p.has(flagNumbered) {
		reset := (&packet{flags: flagReset | k.role(), stream: k.stream}).appendTo(nil)
		m.socket.Send(from, reset, len(reset), false)
	}
	return nil
}

// Close ends every stream, and opens no more.
func (m *Mux) Close() {
	m.mu.Lock()
	m.closed = true
	conns := slices.Collect(maps.Values(m.conns))
	m.mu.Unlock()
	for _, c := range conns {
		c.change(func(now time.Time) { c.closedAt = now.Add(-linger) })
	}
}
