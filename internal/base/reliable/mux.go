// Package reliable makes ordered, flow-controlled byte streams from datagrams that may be lost, repeated or
// reordered, such as the messages of a JXTA pipe.
//
// A segment is, big-endian:
//
//	u8 version | u8 flags | u64 stream | u32 sequence |
//	u32 next | u32 limit | u32 serial | u32 echo | u64 beyond | payload
//
// Every transmission has a new serial, and every segment echoes the highest one heard. Data is repeated only when
// an echo shows that something sent later has arrived without it. Silence prompts an empty probe, so a slow link is
// never burdened with copies of what is still in its queue.
package reliable

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
)

// Errors with which a stream fails.
var (
	ErrReset   = errors.New("the other end has dropped the stream")
	ErrSilent  = errors.New("the other end has stopped answering")
	ErrAborted = errors.New("the way to the other end has gone")
	ErrTooMany = errors.New("too many streams are open")
)

const rememberedStreams = 256

// Config connects a Mux to its surroundings. Neither function may block.
type Config struct {
	// Send passes a segment towards the Deliver of the Mux at an address, or loses it.
	Send func(to string, segment []byte)
	// Accept takes charge of a stream that another Mux has opened.
	Accept     func(net.Conn)
	MaxStreams int
}

type key struct {
	remote  string
	stream  uint64
	dialled bool
}

// Mux holds the streams of one address.
type Mux struct {
	config Config
	pumps  sync.WaitGroup

	mu       sync.Mutex // held by methods whose names end in Locked
	closed   bool
	streams  map[key]*conn
	finished []key // so that a late copy of an opening segment starts nothing
}

// New returns a Mux with no streams.
func New(config Config) *Mux {
	return &Mux{config: config, streams: map[key]*conn{}}
}

// Dial opens a stream. It does not wait: the other end learns of the stream from its first bytes.
func (m *Mux) Dial(to string) (net.Conn, error) {
	var random [8]byte
	rand.Read(random[:])
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := m.openLocked(key{to, binary.BigEndian.Uint64(random[:]), true})
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (m *Mux) openLocked(k key) (*conn, error) {
	if m.closed {
		return nil, net.ErrClosed
	}
	if len(m.streams) >= m.config.MaxStreams {
		return nil, ErrTooMany
	}
	c := newConn(k)
	m.streams[k] = c
	m.pumps.Go(func() {
		c.pump(func(s segment) { m.config.Send(k.remote, s.marshal()) })
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.streams, k)
		m.finished = append(m.finished[max(0, len(m.finished)-rememberedStreams+1):], k)
	})
	return c, nil
}

// Deliver takes a segment that has arrived, and keeps the slice.
func (m *Mux) Deliver(from string, data []byte) {
	s, sound := parseSegment(data)
	if !sound {
		return
	}
	k := key{from, s.stream, s.flags&flagDialler == 0}
	m.mu.Lock()
	c, known := m.streams[k]
	opens := !k.dialled && s.flags&(flagOpen|flagReset) == flagOpen
	if !known && opens && !slices.Contains(m.finished, k) {
		c, _ = m.openLocked(k)
	}
	m.mu.Unlock()
	if c == nil {
		if s.flags&(flagData|flagProbe) != 0 {
			m.config.Send(from, segment{flags: flagReset | k.role(), stream: s.stream}.marshal())
		}
		return
	}
	c.receive(s)
	if !known {
		m.config.Accept(c)
	}
}

func (k key) role() byte {
	if k.dialled {
		return flagDialler
	}
	return 0
}

// Abort fails the streams to each address for which the function returns true.
func (m *Mux) Abort(which func(address string) bool) {
	m.mu.Lock()
	streams := slices.Collect(maps.Values(m.streams))
	m.mu.Unlock()
	for _, c := range streams {
		if which(c.key.remote) {
			c.abort()
		}
	}
}

// Close fails every stream, and waits until none sends any more.
func (m *Mux) Close() {
	m.mu.Lock()
	m.closed = true
	m.mu.Unlock()
	m.Abort(func(string) bool { return true })
	m.pumps.Wait()
}
