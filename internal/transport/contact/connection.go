package contact

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/link"
)

// Every connection, on any transport, goes through the same steps: call or answer, occupy the peer's slot, converse.

var (
	errUnwelcome = errors.New("the node is denied, or there is no room for it")
	errCrossed   = errors.New("the two nodes called each other at once")
	errWrongNode = errors.New("another node answers at that address")
)

// connection is a stream on which the handshake has been made.
type connection struct {
	*link.Conn
	path    Path
	timing  Timing
	dialled bool
	started time.Time

	// live ends when cancel is called.
	live   context.Context
	cancel context.CancelFunc
	// yield closes yielded, which asks the exchange to end as soon as it has nothing to do.
	yield   func()
	yielded chan struct{}
	// done is closed when it has left its slot.
	done chan struct{}
}

func newConnection(ctx context.Context, conn *link.Conn, path Path, dialled bool, started time.Time) *connection {
	c := &connection{
		Conn:    conn,
		path:    path,
		timing:  path.Transport.Timing(),
		dialled: dialled,
		started: started,
		yielded: make(chan struct{}),
		done:    make(chan struct{}),
	}
	c.live, c.cancel = context.WithCancel(ctx)
	c.yield = sync.OnceFunc(func() { close(c.yielded) })
	return c
}

// slowDown suits the connection to a link that may be so many times slower than usual.
func (c *connection) slowDown(times int) {
	c.timing = c.timing.stretched(times)
	c.SetPatience(c.timing.Patience)
	// On any other stream the peer counts on our pings, and may have no reason to wait longer for them.
	if c.Watchful != nil {
		c.timing.KeepAlive *= time.Duration(times)
	}
}

// revive follows a beacon from the peer, which may now have another address.
func (c *connection) revive(moved bool) {
	switch {
	case moved:
		c.cancel()
	case c.Watchful != nil:
		c.Watchful.Nudge()
	case c.Silence() > c.timing.Stale:
		// TCP backs off for many seconds after a cut or heavy loss, and a new connection starts at full speed.
		c.cancel()
	}
}

// gained reports whether a contact moved a message, or enough bytes to be part of one.
func (c *connection) gained(moved Totals) bool {
	const enough = 4 << 10
	crossed := moved.BytesReceived
	if c.Gauge != nil {
		crossed = max(crossed, c.Gauge.Delivered())
	}
	return moved.AnyMessages() || crossed >= enough
}

func (c *connection) end() {
	c.cancel()
	_ = c.Close()
}

func instanceOf(conn *link.Conn) instance { return instance{node: conn.Peer, epoch: conn.Epoch} }

// call dials along a path and shakes hands.
func (m *Manager) call(ctx context.Context, path Path, key identity.NetworkKey, timing Timing) (*link.Conn, error) {
	dialling, cancel := context.WithTimeout(ctx, timing.Connect)
	defer cancel()
	raw, err := path.Transport.Dial(dialling, path)
	if err != nil {
		return nil, err
	}
	return shakeHands(ctx, raw, func() (*link.Conn, error) { return link.Dial(raw, m.linkSelf(timing), key) })
}

// answer shakes hands on a stream that another node opened.
func (m *Manager) answer(ctx context.Context, raw net.Conn, from Path) (*link.Conn, error) {
	self := m.linkSelf(from.Transport.Timing())
	accept := func() (*link.Conn, error) { return link.Accept(raw, self, m.options.Keys, m.gate.admit) }
	return shakeHands(ctx, raw, accept)
}

// shakeHands closes the stream if the handshake fails, or ctx ends first.
func shakeHands(ctx context.Context, raw net.Conn, handshake func() (*link.Conn, error)) (*link.Conn, error) {
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer stop()
	conn, err := handshake()
	if err != nil {
		_ = raw.Close()
	}
	return conn, err
}

func (m *Manager) linkSelf(timing Timing) link.Self {
	return link.Self{
		Identity:  m.options.Identity,
		Epoch:     m.self.epoch,
		Patience:  timing.Patience,
		Abilities: m.options.Abilities,
	}
}

// slot has a peer's one open connection, or nil.
type slot struct{ current *connection }

// occupyLocked makes a connection its peer's only one, and reports whether it has. A newer one replaces an older, which
// the peer must think dead, unless the two calls crossed. Then both ends keep the same one: ours if prevails is set.
// It lets go of the lock while it waits for the older to end.
func (m *Manager) occupyLocked(s *slot, c *connection, prevails bool) bool {
	for s.current != nil {
		old := s.current
		crossed := old.dialled != c.dialled && c.started.Sub(old.started).Abs() < c.timing.Crossing
		if crossed && old.dialled == prevails {
			return false
		}
		old.cancel()
		m.mu.Unlock()
		<-old.done
		m.mu.Lock()
	}
	s.current = c
	return true
}

func (m *Manager) vacateLocked(s *slot, moved Totals) {
	close(s.current.done)
	s.current = nil
	m.totals.add(moved)
}

// converse runs the exchange on a connection that occupies its peer's slot.
func (m *Manager) converse(c *connection, peer *mesh.Peer) (moved Totals, err error) {
	began := time.Now()
	contact := peer.Open(c.Epoch, c.Abilities, c.yielded)
	err = antientropy.Run(c.live, c.Conn, contact, antientropy.Options{
		RetryFor:  m.options.RetryFor,
		Linger:    c.timing.Linger,
		KeepAlive: c.timing.KeepAlive,
		Called:    !c.dialled,
		Yield:     c.yielded,
		Abilities: c.Abilities,
		Gauge:     c.Gauge,
		Contested: c.path.Transport.Link().Shared,
		Remnants:  m.remnants,
	})
	tally := contact.Close()
	moved = Totals{Contacts: 1, MessagesSent: tally.Sent, MessagesReceived: tally.Received}
	moved.BytesSent, moved.BytesReceived = c.Bytes()
	m.record(c, time.Since(began), moved, err)
	return moved, err
}

// record tells people of a contact that has ended.
func (m *Manager) record(c *connection, took time.Duration, moved Totals, err error) {
	node := c.Peer
	cut := err != nil
	m.options.Core.Events().Add(events.Event{Kind: events.Contact, Node: node, Detail: c.path.Via, Moved: &events.Moved{
		Took:             took,
		Cut:              cut,
		MessagesSent:     moved.MessagesSent,
		MessagesReceived: moved.MessagesReceived,
		BytesSent:        moved.BytesSent,
		BytesReceived:    moved.BytesReceived,
	}})
	if errors.Is(err, antientropy.ErrIncompatible) {
		cause := "node " + node.Short() + ": " + err.Error()
		m.options.Health.RaiseFor(time.Minute, health.NewerProtocol, cause, "upgrade the older node")
	}
	log := m.options.Log.Debug
	if moved.AnyMessages() {
		log = m.options.Log.Info
	}
	log("contact", "node", node.Short(), "via", c.path.Via,
		"sent", moved.MessagesSent, "received", moved.MessagesReceived,
		"cut", cut, "took", took.Round(time.Millisecond))
	if cut {
		m.options.Log.Debug("contact cut", "node", node.Short(), "error", err)
	}
}
