package contact

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/link"
)

// crossingWithin is how close in time two calls between the same nodes must be to count as having crossed.
const crossingWithin = time.Second

var (
	errUnwelcome = errors.New("the node is denied, or there is no room for it")
	errCrossed   = errors.New("the two nodes called each other at once")
)

type session struct {
	conn    *link.Conn
	path    Path
	timing  Timing
	dialled bool
	started time.Time
	cancel  context.CancelFunc
	yield   func()
	done    chan struct{}
}

// Accept runs the handshake and the exchange on a stream that another node opened, and closes it.
// The path says where the stream came from.
func (m *Manager) Accept(ctx context.Context, raw net.Conn, from Path) error {
	defer raw.Close()
	leave := m.gate.enter(raw, from.Transport.Timing().Patience)
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	conn, err := link.Accept(raw, m.linkSelf(from.Transport.Timing()), m.options.Keys, m.gate.admit)
	stop()
	if leave(); err != nil {
		return err
	}
	return m.adopt(ctx, conn, from)
}

func (m *Manager) adopt(ctx context.Context, conn *link.Conn, path Path) error {
	who := instance{conn.Peer, conn.Epoch}
	if who.node == m.self.node && who != m.self {
		m.options.Core.NoteTwin(who.epoch)
	}
	if !m.welcome(who) {
		return errUnwelcome
	}
	m.mu.Lock()
	// Callers may overfill the slots for a moment, while idle contacts make way.
	if m.sessions >= m.options.MaxContacts {
		m.makeWay()
	}
	var n *neighbour
	if m.sessions < 2*m.options.MaxContacts {
		n = m.neighbour(who, time.Now())
	}
	if n == nil {
		m.mu.Unlock()
		return errUnwelcome
	}
	n.attaching++
	m.mu.Unlock()
	return m.exchange(ctx, n, conn, path, false)
}

// exchange runs a contact with a neighbour whose attaching count includes this one.
func (m *Manager) exchange(ctx context.Context, n *neighbour, conn *link.Conn, path Path, dialled bool) error {
	defer conn.Close()
	defer m.nudge()
	live, cancel := context.WithCancel(ctx)
	defer cancel()
	yield := make(chan struct{})
	s := &session{conn, path, path.Transport.Timing(), dialled, time.Now(), cancel, sync.OnceFunc(func() { close(yield) }), make(chan struct{})}
	if !m.attach(n, s) {
		return errCrossed
	}
	holder := n.peer.Open(yield)
	err := antientropy.Run(live, conn, holder, antientropy.Options{RetryFor: m.options.RetryFor, Linger: s.timing.Linger, KeepAlive: s.timing.KeepAlive, Called: !dialled, Yield: yield})
	tally := holder.Close()
	moved := Totals{Contacts: 1, MessagesSent: tally.Sent, MessagesReceived: tally.Received}
	moved.BytesSent, moved.BytesReceived = conn.Bytes()
	m.detach(n, s, moved, err)
	m.logContact(n.node, path.Via, s.started, moved, err)
	return err
}

func (m *Manager) logContact(node identity.ID, via string, started time.Time, moved Totals, err error) {
	m.options.Core.Events().Add(events.Event{Kind: events.Contact, Node: node, Detail: via, Moved: &events.Moved{
		Took: time.Since(started), Cut: err != nil,
		MessagesSent: moved.MessagesSent, MessagesReceived: moved.MessagesReceived, BytesSent: moved.BytesSent, BytesReceived: moved.BytesReceived,
	}})
	if errors.Is(err, antientropy.ErrIncompatible) {
		m.options.Health.RaiseFor(time.Minute, health.NewerProtocol, "node "+node.Short()+": "+err.Error(), "upgrade the older node")
	}
	log := m.options.Log.Debug
	if moved.MessagesSent+moved.MessagesReceived > 0 {
		log = m.options.Log.Info
	}
	log("contact", "node", node.Short(), "via", via, "sent", moved.MessagesSent, "received", moved.MessagesReceived, "cut", err != nil, "took", time.Since(started).Round(time.Millisecond))
	if err != nil {
		m.options.Log.Debug("contact cut", "node", node.Short(), "error", err)
	}
}

// attach makes a session the neighbour's only one. A newer one replaces an older, whose peer must think it dead,
// unless the two calls crossed: then both ends keep the same one.
func (m *Manager) attach(n *neighbour, s *session) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer func() { n.attaching-- }()
	for n.session != nil {
		old := n.session
		if old.dialled != s.dialled && s.started.Sub(old.started) < crossingWithin && old.dialled == m.self.outranks(n.instance) {
			return false
		}
		old.cancel()
		m.mu.Unlock()
		<-old.done
		m.mu.Lock()
	}
	n.session, n.failures, n.failingSince, n.lastError, n.pullAt = s, 0, time.Time{}, nil, time.Time{}
	if m.sessions++; s.dialled && n.brief {
		s.yield()
	}
	return true
}

func (m *Manager) detach(n *neighbour, s *session, moved Totals, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n.session = nil
	m.sessions--
	n.totals.add(moved)
	m.totals.add(moved)
	close(s.done)
	if err == nil || moved.MessagesSent+moved.MessagesReceived > 0 {
		n.cuts = 0
	} else {
		n.cuts++
	}
	if err != nil {
		// Whatever was cut short may have been the peer's to give, and a peer that always hangs up is not hammered.
		n.notBefore = time.Now().Add(min(minBackoff<<min(n.cuts, 10)/4, maxBackoff))
		n.pullAt = time.Now().Add(pullAfter)
	}
}
