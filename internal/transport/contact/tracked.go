package contact

import (
	"context"
	"net"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/link"
)

// Tracking describes a peer of a transport that has no beacons, and so decides by itself when to call.
type Tracking struct {
	Node identity.ID
	Path Path
	// Prevails is set if this node's call is the one kept when both call at once. The peer must have the opposite.
	Prevails bool
	// Opened is told of each contact as it begins.
	Opened func()
}

// Tracked is such a peer. Unlike a neighbour, it lasts through the node's restarts until Leave is called.
type Tracked struct {
	*mesh.Peer
	manager  *Manager
	tracking Tracking
	slot     slot // guarded by the manager
}

// Track begins to track a peer. Leave must follow, once its calls have returned.
func (m *Manager) Track(tracking Tracking) *Tracked {
	peer := m.options.Core.Meet(tracking.Node, tracking.Path.Transport.Link())
	return &Tracked{Peer: peer, manager: m, tracking: tracking}
}

// Call dials the peer, and runs the handshake and the exchange.
func (t *Tracked) Call(ctx context.Context, key identity.NetworkKey) (moved Totals, err error) {
	started := time.Now()
	conn, err := t.manager.call(ctx, t.tracking.Path, key, t.tracking.Path.Transport.Timing())
	if err != nil {
		return Totals{}, err
	}
	return t.exchange(ctx, conn, true, started)
}

// Answer runs the handshake and the exchange on a stream that the peer opened, and closes it.
func (t *Tracked) Answer(ctx context.Context, raw net.Conn) (moved Totals, err error) {
	started := time.Now()
	conn, err := t.manager.answer(ctx, raw, t.tracking.Path)
	if err != nil {
		return Totals{}, err
	}
	return t.exchange(ctx, conn, false, started)
}

func (t *Tracked) exchange(ctx context.Context, conn *link.Conn, dialled bool, started time.Time) (Totals, error) {
	m := t.manager
	c := newConnection(ctx, conn, t.tracking.Path, dialled, started)
	defer c.end()
	if !m.welcome(instanceOf(conn)) {
		return Totals{}, errUnwelcome
	}
	if conn.Peer != t.tracking.Node {
		return Totals{}, errWrongNode
	}
	m.mu.Lock()
	occupied := m.occupyLocked(&t.slot, c, t.tracking.Prevails)
	m.mu.Unlock()
	if !occupied {
		return Totals{}, errCrossed
	}
	t.tracking.Opened()
	moved, err := m.converse(c, t.Peer)
	m.mu.Lock()
	m.vacateLocked(&t.slot, moved)
	m.mu.Unlock()
	return moved, err
}

// Cut ends the open contact, if there is one.
func (t *Tracked) Cut() {
	t.manager.mu.Lock()
	defer t.manager.mu.Unlock()
	if t.slot.current != nil {
		t.slot.current.cancel()
	}
}
