package virtual

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/sim"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

// radios is the medium that the simulator assumes: each node sends or receives one packet at a time, at a fixed rate.
// The air's own streams each have the whole rate to themselves.
type radios struct {
	rate     int64
	stations map[string]*station // by name

	mu         sync.Mutex
	busy       map[*run]bool
	waiting    []*airtime // the longest wait first
	carried    int64
	lastPacket time.Time
}

// airtime is a claim on two nodes' radios.
type airtime struct {
	from, to *run
	granted  chan struct{}
}

func newRadios(rate int64) *radios {
	return &radios{rate: rate, stations: map[string]*station{}, busy: map[*run]bool{}}
}

func (r *radios) bytesCarried() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.carried
}

func (r *radios) silentFor() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.busy) > 0 {
		return 0
	}
	return time.Since(r.lastPacket)
}

// carry takes two radios for as long as some bytes need, and reports whether the nodes were in range throughout.
func (r *radios) carry(from, to *run, bytes int) bool {
	air := from.node.air
	if !air.hears(from, to) {
		return false
	}
	claim := &airtime{from: from, to: to, granted: make(chan struct{})}
	r.mu.Lock()
	r.waiting = append(r.waiting, claim)
	r.grant()
	r.mu.Unlock()

	<-claim.granted
	if air.hears(from, to) {
		time.Sleep(time.Duration(bytes) * time.Second / time.Duration(r.rate))
	}
	heard := air.hears(from, to)

	r.mu.Lock()
	defer r.mu.Unlock()
	if heard {
		r.carried += int64(bytes)
	}
	r.lastPacket = time.Now()
	delete(r.busy, from)
	delete(r.busy, to)
	r.grant()
	return heard
}

// grant starts each waiting packet whose two radios are free. The caller holds the lock.
func (r *radios) grant() {
	r.waiting = slices.DeleteFunc(r.waiting, func(claim *airtime) bool {
		if r.busy[claim.from] || r.busy[claim.to] {
			return false
		}
		r.busy[claim.from], r.busy[claim.to] = true, true
		close(claim.granted)
		return true
	})
}

func (s *station) pathTo(other *station) contact.Path {
	return contact.Path{Transport: s, Via: "air", Address: other.node.name}
}

// Dial implements contact.Transport. No socket is opened, so TCP's set-up is charged at the simulator's figure.
func (s *station) Dial(ctx context.Context, path contact.Path) (net.Conn, error) {
	called := s.radios.stations[path.Address]
	if !s.radios.carry(s.run, called.run, sim.TCPSetupBytes) {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	there, back := newPipe(), newPipe()
	near := radioStream{&stream{from: s.run, to: called.run, out: there, in: back}, s.radios}
	far := radioStream{&stream{from: called.run, to: s.run, out: back, in: there}, s.radios}
	if !called.spawn(func() { _ = called.contacts.Accept(called.ctx, far, called.pathTo(s)) }) {
		return nil, errors.New("refused")
	}
	return near, nil
}

// radioStream is a stream whose packets take turns on the radios.
type radioStream struct {
	*stream
	radios *radios
}

func (s radioStream) Write(content []byte) (int, error) {
	const (
		fullRecord  = 2 + 16<<10 + 16 // a Noise record's length, content and tag
		resendAfter = 400 * time.Millisecond
	)
	for packet := range slices.Chunk(content, fullRecord) {
		for !s.radios.carry(s.from, s.to, len(packet)) {
			select {
			case <-time.After(resendAfter):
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
