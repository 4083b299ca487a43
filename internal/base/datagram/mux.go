package datagram

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/cache"
)

const (
	// With maxAnswered streams open, others may open no more.
	maxAnswered = 1024
	// goneKept is how many closed streams are remembered.
	goneKept = 128
)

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
	socket  Socket
	secrets [][]byte
	accept  func(*Conn)

	mu     sync.Mutex
	conns  map[key]*Conn
	gone   *cache.LRU[key, struct{}]
	closed bool
}

// NewMux returns a mux that gives accept each stream that another opens with one of the secrets. Accept must not wait.
func NewMux(socket Socket, secrets [][]byte, accept func(*Conn)) *Mux {
	return &Mux{
		socket:  socket,
		secrets: secrets,
		accept:  accept,
		conns:   map[key]*Conn{},
		gone:    cache.New[key, struct{}](goneKept),
	}
}

// Dial opens a stream, and keeps asking for an answer until it has one or is closed.
func (m *Mux) Dial(to netip.AddrPort, secret []byte) *Conn {
	var random [4]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	c := newConn(m, key{stream: binary.BigEndian.Uint32(random[:]), called: true}, to)
	c.pass = passFor(secret, c.key.stream)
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

// find also reports whether the stream has lately been closed.
func (m *Mux) find(k key) (c *Conn, closed bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.conns[k], m.gone.Contains(k)
}

func (m *Mux) forget(c *Conn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conns[c.key] == c {
		delete(m.conns, c.key)
		m.gone.Add(c.key, struct{}{})
	}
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

// connFor finds or opens a packet's stream. It answers nothing else, except to say again that a stream has been closed.
func (m *Mux) connFor(from netip.AddrPort, p *packet) *Conn {
	k := key{stream: p.stream, called: !p.has(flagCaller)}
	c, closed := m.find(k)
	switch {
	case c != nil || p.has(flagReset):
		return c
	case closed && p.has(flagNumbered):
		reset := (&packet{flags: flagReset | k.role(), stream: k.stream}).appendTo(nil)
		m.socket.Send(from, reset, len(reset), false)
	case !closed && p.has(flagOpen) && !k.called && m.admits(p):
		c = newConn(m, k, from)
		if !m.add(c) {
			c.timer.Stop()
			return nil
		}
		m.accept(c)
	}
	return c
}

func (m *Mux) admits(p *packet) bool {
	gaveThePass := func(secret []byte) bool { return hmac.Equal(p.pass, passFor(secret, p.stream)) }
	return slices.ContainsFunc(m.secrets, gaveThePass)
}

// passFor returns what shows that whoever opens a stream knows a secret, so that a stranger costs no memory.
func passFor(secret []byte, stream uint32) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write(binary.BigEndian.AppendUint32(nil, stream))
	return mac.Sum(nil)[:passSize]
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
