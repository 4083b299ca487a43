package contact

import (
	"context"
	"net"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/link"
)

// Shake runs the handshake with a node that is no neighbour, for a transport that keeps its own list of peers.
// With a key this node is the caller. The transport closes the stream.
func (m *Manager) Shake(ctx context.Context, raw net.Conn, key *identity.NetworkKey, timing Timing) (conn *link.Conn, err error) {
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	if key != nil {
		conn, err = link.Dial(raw, m.linkSelf(timing), *key)
	} else {
		conn, err = link.Accept(raw, m.linkSelf(timing), m.options.Keys, m.gate.admit)
	}
	if err == nil && !m.welcome(instance{conn.Peer, conn.Epoch}) {
		return nil, errUnwelcome
	}
	return conn, err
}

// Exchange runs the exchange that follows Shake. The peer must have no other contact open.
func (m *Manager) Exchange(ctx context.Context, conn *link.Conn, peer *mesh.Peer, timing Timing, via string) (mesh.Tally, error) {
	peer.NoteRun(conn.Epoch)
	started, holder := time.Now(), peer.Open(nil)
	err := antientropy.Run(ctx, conn, holder, antientropy.Options{RetryFor: m.options.RetryFor, Linger: timing.Linger, KeepAlive: timing.KeepAlive})
	tally := holder.Close()
	moved := Totals{Contacts: 1, MessagesSent: tally.Sent, MessagesReceived: tally.Received}
	moved.BytesSent, moved.BytesReceived = conn.Bytes()
	m.mu.Lock()
	m.totals.add(moved)
	m.mu.Unlock()
	m.logContact(conn.Peer, via, started, moved, err)
	return tally, err
}
