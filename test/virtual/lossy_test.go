package virtual

import (
	"bytes"
	"context"
	"flag"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/base/datagram"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

var lossEverywhere = flag.Int("loss", -1, "run every scenario on a lossy air that loses this percentage of packets")

// lossy makes the air what the local network is between two nodes of this release: streams are the daemon's own
// datagrams, beacons have bulletins, and any packet may be lost. Each node sends at the air's rate.
type lossy struct {
	percent int
	// longest is the size over which a stream's packets are dropped, unless it is zero.
	longest atomic.Int64
	// bytes counts all that is sent, with about what headers add.
	bytes atomic.Int64
}

const (
	packetHeaders = 42
	plainBeacon   = 195
	// bulletinRoom is what a beacon with few topics leaves.
	bulletinRoom = 980
	// radioQueue is how much may wait at a node, at any rate.
	radioQueue = 32_000
)

// makeLossy must come before any node is added.
func (a *air) makeLossy(percent int) {
	a.lossy = &lossy{percent: percent}
	a.abilities = wire.AllAbilities
}

func (l *lossy) loses() bool { return rand.IntN(100) < l.percent }

// antenna is a run's datagram.Socket. A node's address is its place among the air's nodes, as a port.
type antenna struct {
	run *run
	mux *datagram.Mux

	mu        sync.Mutex
	busyUntil time.Time
}

func newAntenna(r *run) *antenna {
	radio := &antenna{run: r}
	radio.mux = datagram.NewMux(radio, [][]byte{nil}, func(conn *datagram.Conn) {
		from := r.node.air.nodeAt(conn.RemoteAddr().(*net.UDPAddr).AddrPort())
		path := contact.Path{Transport: r, Via: "air", Address: from.name}
		if !r.spawn(func() { _ = r.contacts.Accept(r.ctx, conn, path) }) {
			_ = conn.Close()
		}
	})
	return radio
}

func (a *air) addressOf(name string) netip.AddrPort {
	a.mu.Lock()
	defer a.mu.Unlock()
	at := slices.IndexFunc(a.nodes, func(n *node) bool { return n.name == name })
	return netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(at))
}

func (a *air) nodeAt(address netip.AddrPort) *node {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.nodes[address.Port()]
}

func (*antenna) Broadcast(netip.AddrPort, []byte) bool { return false }

func (radio *antenna) Send(to netip.AddrPort, packets []byte, size int, _ bool) {
	a := radio.run.node.air
	from := a.addressOf(radio.run.node.name)
	for packet := range slices.Chunk(bytes.Clone(packets), size) {
		wait, queued := radio.enqueue(len(packet) + packetHeaders)
		longest := a.lossy.longest.Load()
		if !queued || a.lossy.loses() || longest > 0 && int64(len(packet)) > longest {
			continue
		}
		time.AfterFunc(wait, func() {
			for _, listener := range a.listeners(radio.run) {
				if listener.node == a.nodeAt(to) {
					listener.antenna.mux.Receive(from, packet, len(packet), false)
				}
			}
		})
	}
}

// enqueue returns how long it will be until a frame has been sent, if there is room for it.
func (radio *antenna) enqueue(size int) (wait time.Duration, queued bool) {
	a := radio.run.node.air
	radio.mu.Lock()
	defer radio.mu.Unlock()
	slowness := int(max(radio.run.node.slowness.Load(), 1))
	wait = max(time.Until(radio.busyUntil), 0) + a.timeFor(size*slowness)
	if wait > a.timeFor(radioQueue*slowness) {
		return 0, false
	}
	radio.busyUntil = time.Now().Add(wait)
	a.lossy.bytes.Add(int64(size))
	return wait + time.Millisecond, true
}

func (radio *antenna) dial(ctx context.Context, name string) (net.Conn, error) {
	stream := radio.mux.Dial(radio.run.node.air.addressOf(name), nil)
	select {
	case <-stream.Answered():
		return stream, nil
	case <-ctx.Done():
		_ = stream.Close()
		return nil, ctx.Err()
	}
}

// bulletin returns the next beacon's, which is none on an air that is not lossy.
func (r *run) bulletin() *wire.Bulletin {
	l := r.node.air.lossy
	if l == nil || r.node.firstRelease {
		return nil
	}
	b := r.core.Bulletin(bulletinRoom)
	l.bytes.Add(int64(plainBeacon + len(b.Parcels) + len(b.Has) + len(b.Hears)))
	return b
}

// promptAirings brings a beacon forward when the node has something to air.
func (r *run) promptAirings() {
	changed := r.core.Watch()
	for {
		var later <-chan time.Time
		wait, due := r.core.NextAiring()
		if due && wait <= 0 {
			wake.Up(r.prompt)
		} else if due {
			later = time.After(wait)
		}
		select {
		case <-changed:
		case <-later:
		case <-r.ctx.Done():
			return
		}
	}
}
