// Package contact runs the handshake and the exchange on each connection with a peer. It opens no sockets: a
// [Transport] does, and says what kind of link it offers.
//
// A transport with beacons reports each to [Manager.Heard] and hands over incoming streams to [Manager.Accept], and the
// manager decides when to call whom. One that finds its peers in another way has the manager [Manager.Track] each, and
// decides that itself.
package contact

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Limits.
const (
	MaxNeighbours = 512
	maxPaths      = 4 // to one neighbour
	maxDials      = 64
	// missedBeacons is how many intervals of silence mean that a neighbour has gone.
	missedBeacons = 4.5
	maxInterval   = 10 * time.Minute
)

// Options are a manager's parts and settings.
type Options struct {
	Core     *mesh.Core
	Identity *identity.Identity
	// Keys has the node's network key, then any others that it accepts.
	Keys        []identity.NetworkKey
	RetryFor    time.Duration
	MaxContacts int
	// Abilities are those that the node offers in its handshakes.
	Abilities wire.Abilities
	Health    *health.Board
	Log       *slog.Logger
}

// Transport is a way to reach other nodes.
type Transport interface {
	// Dial opens a reliable stream along a path that the transport reported.
	Dial(ctx context.Context, path Path) (net.Conn, error)
	// Link says what the mesh must know of the transport, and Timing what an exchange must.
	Link() mesh.Link
	Timing() Timing
}

// Timing suits an exchange to a transport's delays.
type Timing struct {
	// Connect bounds a dial.
	Connect time.Duration
	// KeepAlive and Linger are as in antientropy.Options.
	KeepAlive, Linger time.Duration
	// Stale is the silence after which a connection is replaced if the peer is still heard, and Patience that after
	// which it is closed in any case. Both exceed KeepAlive and Linger.
	Stale, Patience time.Duration
	// Crossing is how close in time two calls between the same nodes must be to count as having crossed.
	Crossing time.Duration
}

// stretched returns the timing for a link that may be so many times slower than usual.
func (t Timing) stretched(times int) Timing {
	t.Connect *= time.Duration(times)
	t.Stale *= time.Duration(times)
	t.Patience *= time.Duration(times)
	return t
}

// Path is where a peer is.
type Path struct {
	Transport Transport
	// Via names the interface, or the overlay; a neighbour has one address on each.
	Via     string
	Address string
}

// Sighting is word that a node can be reached.
type Sighting struct {
	Node     identity.ID
	Epoch    identity.Epoch
	Path     Path
	Key      identity.NetworkKey
	Interval time.Duration // until the next sighting, at most
	Standing wire.Standing
	Digests  [wire.ShelfCount]uint64
	// Bulletin is nil unless the beacon was broadcast, and both nodes take messages from beacons.
	Bulletin *wire.Bulletin
}

// instance tells a node from its own earlier runs and from its clones.
type instance struct {
	node  identity.ID
	epoch identity.Epoch
}

// Manager keeps the neighbours and their contacts. It is safe for concurrent use.
type Manager struct {
	options  Options
	self     instance
	changed  <-chan struct{}
	wake     chan struct{}
	gate     gate
	dialling sync.WaitGroup
	remnants *antientropy.Remnants

	// mu guards the rest, and the neighbours. Methods whose names end in Locked are called with it held.
	mu             sync.Mutex
	neighbours     map[instance]*neighbour
	contacts       int // open, with neighbours
	dials          int
	digests        [wire.ShelfCount]uint64 // the node's own, at the last review
	nextReview     time.Time
	nextBackground time.Time
	// While messages are being aired, which is until airBusyUntil, no neighbour is called for what it may hold before
	// nextCrowdPull.
	airBusyUntil, nextCrowdPull time.Time
	totals                      Totals
}

// New returns a manager with no neighbours.
func New(options Options) *Manager {
	return &Manager{
		options:    options,
		self:       instance{node: options.Core.ID(), epoch: options.Core.Instance()},
		changed:    options.Core.Watch(),
		wake:       make(chan struct{}, 1),
		neighbours: map[instance]*neighbour{},
		remnants:   antientropy.NewRemnants(),
	}
}

// Run dials neighbours as the need arises, until ctx ends and the contacts that it began have closed.
func (m *Manager) Run(ctx context.Context) error {
	defer m.dialling.Wait()
	timer := time.NewTimer(time.Nanosecond)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-m.changed:
		case <-m.wake:
		case <-timer.C:
		}
		timer.Reset(max(m.review(ctx), time.Nanosecond))
	}
}

func (m *Manager) nudge() { wake.Up(m.wake) }

// Heard records a sighting, and reports whether its node is newly in range and so should hear from us at once.
func (m *Manager) Heard(s Sighting) (newcomer bool) {
	who := instance{node: s.Node, epoch: s.Epoch}
	if !m.welcome(who) {
		return false
	}
	peer, newcomer := m.sight(who, s)
	if peer != nil && s.Bulletin != nil {
		peer.Overhear(s.Bulletin.Parcels) // outside the lock, since it checks signatures
	}
	return newcomer
}

// sight returns nil if there is no room for the neighbour.
func (m *Manager) sight(who instance, s Sighting) (peer *mesh.Peer, newcomer bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	n := m.neighbourLocked(who, s.Path, now)
	if n == nil {
		return nil, false
	}
	newcomer = n.sight(s, now)
	beacon := mesh.Beacon{Standing: s.Standing, Digests: s.Digests, Bulletin: s.Bulletin}
	if nothingNew := n.peer.Heard(beacon, n.failures < unreachableAfter); nothingNew {
		n.pullAt = time.Time{}
	}
	// A review looks at every neighbour, so one for each beacon would grow with the square of the crowd.
	if newcomer {
		m.nudge()
	} else if !n.busy() {
		if due, _ := m.dueLocked(n, now); !due.IsZero() && due.Before(m.nextReview) {
			m.nudge()
		}
	}
	return n.peer, newcomer
}

// Crowd counts the neighbours.
func (m *Manager) Crowd() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.neighbours)
}

// welcome refuses denied nodes and our own echoes. A clone is welcome, so that no message is stranded on it.
func (m *Manager) welcome(who instance) bool {
	if who.node == m.self.node {
		return who != m.self && m.options.Core.NoteEpoch(who.epoch)
	}
	return !m.options.Core.Denied(who.node)
}

// neighbourLocked finds or adds one. In a full table only a node that has failed us makes way.
func (m *Manager) neighbourLocked(who instance, path Path, now time.Time) *neighbour {
	if n := m.neighbours[who]; n != nil {
		return n
	}
	for _, n := range m.neighbours {
		if len(m.neighbours) >= MaxNeighbours && n.failures > 0 && !n.busy() {
			m.dropLocked(n)
		}
	}
	if len(m.neighbours) >= MaxNeighbours {
		return nil
	}
	n := &neighbour{instance: who, peer: m.options.Core.Meet(who.node, path.Transport.Link()), met: now, pullAt: now}
	m.neighbours[who] = n
	m.options.Core.Events().Add(events.Event{Kind: events.Met, Node: who.node})
	m.options.Log.Debug("neighbour found", "node", who.node.Short())
	return n
}

func (m *Manager) dropLocked(n *neighbour) {
	delete(m.neighbours, n.instance)
	if n.pullAt.IsZero() {
		n.peer.Remember()
	}
	n.peer.Leave()
	m.options.Core.Events().Add(events.Event{Kind: events.Parted, Node: n.node})
	m.options.Log.Debug("neighbour gone", "node", n.node.Short())
}

// PathGone ends whatever goes by way of an interface that is down or has a new address.
func (m *Manager) PathGone(via string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, n := range m.neighbours {
		n.forgetPaths(func(p sighted) bool { return p.Via == via })
		if n.current != nil && n.current.path.Via == via {
			n.current.cancel()
		}
	}
	m.nudge()
}
