package uplink

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/overlay/id"
)

const firstRedial, lastRedial = 200 * time.Millisecond, time.Minute

var errLost = errors.New("the peer has gone")

// Link implements contact.Transport.
func (*Uplink) Link() mesh.Link { return mesh.Link{Metered: true, Distant: true} }

// Timing implements contact.Transport. It allows for a slow mobile link with a full queue.
func (*Uplink) Timing() contact.Timing {
	const patience = 30 * time.Second
	return contact.Timing{
		Connect:   patience,
		KeepAlive: 10 * time.Second,
		Linger:    time.Second,
		Stale:     patience,
		Patience:  patience,
		Crossing:  5 * time.Second,
	}
}

// Dial implements contact.Transport. It does not wait, since the peer learns of a stream from its first bytes.
func (u *Uplink) Dial(_ context.Context, path contact.Path) (net.Conn, error) {
	stream, err := u.streams.Dial(path.Address)
	if err != nil {
		return nil, err
	}
	// The dispatcher may have lost the peer since it began the call, and then aborted only the streams that were open.
	if peer := id.ID(path.Address); !u.members.has(peer) {
		u.abortStreams(peer)
		return nil, errLost
	}
	return stream, nil
}

func (u *Uplink) abortStreams(peer id.ID) {
	u.streams.Abort(func(address string) bool { return address == string(peer) })
}

// track has the contact manager track the node that has introduced itself.
func (d *dispatcher) track(intro introduced) *contact.Tracked {
	return d.Contacts.Track(contact.Tracking{
		Node:     intro.Node,
		Path:     contact.Path{Transport: d.Uplink, Via: "overlay", Address: string(intro.peer)},
		Prevails: d.peer.ID() < intro.peer,
		Opened:   func() { d.exchanges.Add(1) },
	})
}

func (d *dispatcher) call(r *remote) {
	// A node takes streams only from peers that it knows. An edge and its rendezvous keep each other's introductions.
	leased := r.tie == ownEdge || r.tie == ownStore
	if !leased || r.told != d.own.Serial || r.retry.wait > 0 {
		d.sendIntroduction(r.peer, replyElement)
		r.told = d.own.Serial
	}
	key := r.key
	d.start(r, func() (contact.Totals, error) { return r.state.Call(d.ctx, key) })
}

func (d *dispatcher) accept(stream net.Conn) {
	r := d.peers[id.ID(stream.RemoteAddr().String())]
	// Callers may overfill the slots, so that a busy rendezvous still hears from its edges.
	if r == nil || d.open >= 2*maxExchanges {
		stream.Close()
		return
	}
	d.start(r, func() (contact.Totals, error) { return r.state.Answer(d.ctx, stream) })
}

// start runs a stream to its end, on a goroutine of its own.
func (d *dispatcher) start(r *remote, exchange func() (contact.Totals, error)) {
	node := identity.ID(r.Node)
	r.streams++
	d.open++
	d.running.Go(func() {
		moved, err := exchange()
		if err != nil {
			d.Log.Debug("overlay exchange failed", "node", node.Short(), "error", err)
		}
		_ = d.do(func() { d.finish(r, moved, err) })
	})
}

func (d *dispatcher) finish(r *remote, moved contact.Totals, err error) {
	now := time.Now()
	d.open--
	r.streams--
	if moved.AnyMessages() {
		d.busy = now
	}
	if err == nil || moved.AnyMessages() {
		r.used = now
		r.retry = backoff{}
	}
	if err != nil {
		r.retry.fail(now, firstRedial, lastRedial)
	}
	if r.lost && r.streams == 0 {
		r.state.Leave()
	}
}
