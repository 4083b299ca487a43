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

const (
	// crossingWithin is how close in time two calls between the same nodes must be to count as having crossed.
	crossingWithin          = 5 * time.Second
	firstRedial, lastRedial = 200 * time.Millisecond, time.Minute
)

var errCrossed = errors.New("the two nodes called each other at once")

// timing allows for a slow mobile link with a full queue.
func timing() contact.Timing {
	return contact.Timing{KeepAlive: 10 * time.Second, Linger: time.Second, Patience: 30 * time.Second}
}

// session is one stream's turn at being a peer's only contact.
type session struct {
	dialled bool
	started time.Time
	cancel  context.CancelFunc
	done    chan struct{}
}

func (c *courier) call(f *far, now time.Time) {
	stream, err := c.streams.Dial(string(f.peer))
	if err != nil {
		f.retry.fail(now, firstRedial, lastRedial)
		return
	}
	// It takes streams only from peers that it knows. An edge and its rendezvous keep each other's cards.
	if leased := f.tie == ownEdge || f.tie == ownStore; !leased || f.told != c.own.Serial || f.retry.wait > 0 {
		c.sendCard(f.peer, replyElement)
		f.told = c.own.Serial
	}
	c.start(f, stream, new(f.key))
}

func (c *courier) accept(stream net.Conn) {
	// Callers may overfill the slots, so that a busy rendezvous still hears from its edges.
	if f := c.peers[id.ID(stream.RemoteAddr().String())]; f != nil && c.open < 2*maxExchanges {
		c.start(f, stream, nil)
	} else {
		stream.Close()
	}
}

// start runs a stream to its end. With a key, this node is the caller.
func (c *courier) start(f *far, stream net.Conn, key *identity.NetworkKey) {
	ctx, cancel := context.WithCancel(c.ctx)
	s, node := &session{key != nil, time.Now(), cancel, make(chan struct{})}, identity.ID(f.Node)
	f.streams++
	c.open++
	c.running.Go(func() {
		tally, err := c.converse(ctx, f, s, stream, key, node)
		stream.Close()
		cancel()
		close(s.done)
		if err != nil {
			c.Log.Debug("overlay exchange failed", "node", node.Short(), "error", err)
		}
		_ = c.do(func() { c.finish(f, s, tally, err) })
	})
}

func (c *courier) converse(ctx context.Context, f *far, s *session, stream net.Conn, key *identity.NetworkKey, node identity.ID) (mesh.Tally, error) {
	conn, err := c.Contacts.Shake(ctx, stream, key, timing())
	if err != nil {
		return mesh.Tally{}, err
	}
	if conn.Peer != node {
		return mesh.Tally{}, errors.New("another node answers for that card")
	}
	var before *session
	var admitted bool
	if err := c.do(func() { before, admitted = c.attach(f, s) }); err != nil {
		return mesh.Tally{}, err
	}
	if !admitted {
		return mesh.Tally{}, errCrossed
	}
	if before != nil {
		<-before.done
	}
	return c.Contacts.Exchange(ctx, conn, f.state, timing(), "overlay")
}

// attach makes a session the peer's current one. A newer one replaces an older, whose peer must think it dead,
// unless the two calls crossed: then both ends keep the call of the lower peer ID.
func (c *courier) attach(f *far, s *session) (before *session, admitted bool) {
	if before = f.current; before != nil {
		crossed := before.dialled != s.dialled && s.started.Sub(before.started).Abs() < crossingWithin
		if crossed && before.dialled == (c.peer.ID() < f.peer) {
			return nil, false
		}
		before.cancel()
	}
	f.current = s
	c.exchanges++
	return before, true
}

func (c *courier) finish(f *far, s *session, tally mesh.Tally, err error) {
	now := time.Now()
	c.open--
	if f.current == s {
		f.current = nil
	}
	moved := tally.Sent+tally.Received > 0
	if moved {
		c.busy = now
	}
	if err == nil || moved {
		f.used, f.retry = now, backoff{}
	}
	if err != nil {
		f.retry.fail(now, firstRedial, lastRedial)
	}
	if f.streams--; f.lost && f.streams == 0 {
		f.state.Leave()
	}
}
