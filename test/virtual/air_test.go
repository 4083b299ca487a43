// Package virtual runs whole networks in virtual time. Each node is the daemon's own core, broker, contact manager,
// handshake and exchange over a real store; only the sockets and the clocks are stand-ins.
package virtual

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

// air decides who hears whom.
type air struct {
	t    *testing.T
	key  identity.NetworkKey
	rate atomic.Int64
	// abilities are those of its nodes. Unless it is lossy they do not compress, so that a body takes its time to cross
	// whatever is in it.
	abilities wire.Abilities
	lossy     *lossy // nil if nothing is lost

	mu    sync.Mutex
	nodes []*node
	links map[[2]*node]bool
}

// inVirtualTime runs a scenario, and stops its nodes afterwards.
func inVirtualTime(t *testing.T, scenario func(a *air)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		a := &air{t: t, key: identity.NewNetworkKey(), links: map[[2]*node]bool{}}
		a.setRate(1 << 20)
		a.abilities = wire.AllAbilities &^ wire.ReadsPacked
		if *lossEverywhere >= 0 {
			a.makeLossy(*lossEverywhere)
		}
		defer func() {
			for _, n := range a.nodes {
				n.stop()
			}
			if a.lossy != nil {
				time.Sleep(time.Hour) // for the packets that are on their way
			}
		}()
		scenario(a)
	})
}

func (a *air) set(inRange bool, nodes ...*node) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, from := range nodes {
		for _, to := range nodes {
			a.links[[2]*node{from, to}] = inRange && from != to
		}
	}
}

// setRate sets each stream's speed in bytes per second.
func (a *air) setRate(rate int) { a.rate.Store(int64(rate)) }

func (a *air) timeFor(bytes int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(a.rate.Load())
}

func (a *air) join(nodes ...*node) { a.set(true, nodes...) }
func (a *air) part(nodes ...*node) { a.set(false, nodes...) }

// meet joins nodes for a while, and lets them notice that they have parted.
func (a *air) meet(d time.Duration, nodes ...*node) {
	a.join(nodes...)
	time.Sleep(d)
	a.part(nodes...)
	time.Sleep(7 * time.Second)
}

// await lets virtual time pass until a condition holds.
func (a *air) await(limit time.Duration, what string, holds func() bool) {
	a.t.Helper()
	for deadline := time.Now().Add(limit); !holds(); time.Sleep(min(limit/100, 20*time.Millisecond)) {
		if time.Now().After(deadline) {
			a.t.Fatalf("waited %v for %s", limit, what)
		}
	}
}

func (a *air) hears(from, to *run) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.links[[2]*node{from.node, to.node}] && from.node.current == from && to.node.current == to
}

func (a *air) listeners(from *run) (runs []*run) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, to := range a.nodes {
		if a.links[[2]*node{from.node, to}] && to.current != nil && from.node.current == from {
			runs = append(runs, to.current)
		}
	}
	return runs
}

// beacon is a run's transport loop.
func (r *run) beacon() {
	for {
		standing, digests := r.core.Advert()
		bulletin := r.bulletin()
		for _, to := range r.node.air.listeners(r) {
			if r.node.air.lossy != nil && r.node.air.lossy.loses() {
				continue
			}
			sighting := contact.Sighting{
				Node:     r.core.ID(),
				Epoch:    r.core.Instance(),
				Path:     contact.Path{Transport: to, Via: "air", Address: r.node.name},
				Key:      r.node.air.key,
				Interval: time.Second,
				Standing: standing,
				Digests:  digests,
			}
			if !to.node.firstRelease {
				sighting.Bulletin = bulletin
			}
			if to.contacts.Heard(sighting) {
				wake.Up(to.prompt)
			}
		}
		select {
		case <-time.After(900*time.Millisecond + rand.N(200*time.Millisecond)):
		case <-r.prompt:
			time.Sleep(time.Millisecond)
		case <-r.ctx.Done():
			return
		}
	}
}

func (*run) Timing() contact.Timing {
	return contact.Timing{
		Connect:   2 * time.Second,
		KeepAlive: 500 * time.Millisecond,
		Linger:    1500 * time.Millisecond,
		Stale:     2500 * time.Millisecond,
		Patience:  6 * time.Second,
		Crossing:  time.Second,
	}
}

func (*run) Link() mesh.Link { return mesh.Link{Shared: true} }

func (r *run) Dial(ctx context.Context, path contact.Path) (net.Conn, error) {
	if r.node.air.lossy != nil {
		return r.antenna.dial(ctx, path.Address)
	}
	runs := r.node.air.listeners(r)
	at := slices.IndexFunc(runs, func(to *run) bool { return to.node.name == path.Address })
	if at < 0 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	to := runs[at]
	there := newPipe()
	back := newPipe()
	if !to.spawn(func() {
		path := contact.Path{Transport: to, Via: "air", Address: r.node.name}
		_ = to.contacts.Accept(to.ctx, &stream{from: to, to: r, out: back, in: there}, path)
	}) {
		return nil, errors.New("refused")
	}
	return &stream{from: r, to: to, out: there, in: back}, nil
}

// pipe is one direction of a stream.
type pipe struct {
	packets chan []byte
	closed  chan struct{} // by its writer
	reset   chan struct{} // and the reader has heard so
	once    sync.Once
}

func newPipe() *pipe {
	return &pipe{packets: make(chan []byte, 16), closed: make(chan struct{}), reset: make(chan struct{})}
}

// stream behaves like TCP over a radio: it is paced, and goes silent while its ends are out of range.
type stream struct {
	net.Conn // the methods that nothing calls
	from, to *run
	in, out  *pipe
	unread   []byte
	deadline time.Time
}

func (s *stream) SetReadDeadline(t time.Time) error {
	s.deadline = t
	return nil
}

func (*stream) SetWriteDeadline(time.Time) error { return nil }

func (s *stream) Close() error {
	s.out.once.Do(func() {
		close(s.out.closed)
		if s.from.node.air.hears(s.from, s.to) {
			close(s.out.reset)
		}
	})
	return nil
}

func (s *stream) Read(into []byte) (int, error) {
	if len(s.unread) == 0 {
		timeout := time.NewTimer(time.Until(s.deadline))
		defer timeout.Stop()
		select {
		case s.unread = <-s.in.packets:
		case <-s.in.reset:
			return 0, io.EOF
		case <-s.out.closed:
			return 0, net.ErrClosed
		case <-timeout.C:
			return 0, os.ErrDeadlineExceeded
		}
	}
	n := copy(into, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *stream) Write(content []byte) (int, error) {
	a := s.from.node.air
	for packet := range slices.Chunk(content, 8<<10) {
		const resendAfter = 400 * time.Millisecond
		wait := time.Millisecond + a.timeFor(len(packet))
		for heard := false; !heard; wait = resendAfter {
			select {
			case <-time.After(wait):
				heard = a.hears(s.from, s.to)
			case <-s.out.closed:
				return 0, net.ErrClosed
			}
		}
		select {
		case s.out.packets <- slices.Clone(packet):
		case <-s.out.closed:
			return 0, net.ErrClosed
		case <-s.in.reset:
			return 0, io.ErrClosedPipe
		}
	}
	return len(content), nil
}
