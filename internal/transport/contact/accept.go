package contact

import (
	"context"
	"net"
	"time"

	"github.com/jims-mesh/jims/internal/transport/link"
)

// Accept runs the handshake and the exchange on a stream that a neighbour opened, and closes it.
// The path says where the stream came from.
func (m *Manager) Accept(ctx context.Context, raw net.Conn, from Path) error {
	defer raw.Close()
	leave := m.gate.enter(raw, from.Transport.Timing().Patience)
	conn, err := m.answer(ctx, raw, from)
	leave()
	if err != nil {
		return err
	}
	who := instanceOf(conn)
	if who.node == m.self.node && who != m.self {
		m.options.Core.NoteTwin(who.epoch)
	}
	if !m.welcome(who) {
		return errUnwelcome
	}
	n := m.admit(who, from)
	if n == nil {
		return errUnwelcome
	}
	return m.exchange(ctx, n, conn, from, false)
}

// admit returns the neighbour that has called, if there is room for it and for another contact.
func (m *Manager) admit(who instance, from Path) *neighbour {
	m.mu.Lock()
	defer m.mu.Unlock()
	// Callers may overfill the slots for a moment, while idle contacts make way.
	if m.contacts >= m.options.MaxContacts {
		m.makeWayLocked()
	}
	if m.contacts >= 2*m.options.MaxContacts {
		return nil
	}
	n := m.neighbourLocked(who, from, time.Now())
	if n != nil {
		n.attaching++
	}
	return n
}

// exchange runs a contact with a neighbour whose attaching count includes this one.
func (m *Manager) exchange(ctx context.Context, n *neighbour, conn *link.Conn, path Path, dialled bool) error {
	c := newConnection(ctx, conn, path, dialled, time.Now())
	defer c.end()
	defer m.nudge()
	if !m.attach(n, c) {
		return errCrossed
	}
	moved, err := m.converse(c, n.peer)
	m.detach(n, c, moved, err)
	return err
}

func (m *Manager) attach(n *neighbour, c *connection) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	c.slowDown(n.slowness())
	occupied := m.occupyLocked(&n.slot, c, m.self.outranks(n.instance))
	n.attaching--
	if !occupied {
		return false
	}
	m.contacts++
	n.failures = 0
	n.failingSince = time.Time{}
	n.lastError = nil
	n.pullAt = time.Time{}
	if c.dialled && n.brief {
		c.yield()
	}
	return true
}

func (m *Manager) detach(n *neighbour, c *connection, moved Totals, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.vacateLocked(&n.slot, moved)
	m.contacts--
	n.totals.add(moved)
	n.inStep = err == nil
	if err == nil || c.gained(moved) {
		m.noteGainLocked(n)
	} else {
		m.noteCutLocked(n, c, err)
	}
	if err != nil {
		// Whatever was cut short may have been the peer's to give, and a peer that always hangs up is not hammered.
		backoff := doubled(minBackoff, n.cuts) / 4 // less than after a failed dial
		n.notBefore = time.Now().Add(min(backoff, maxBackoff))
		n.pullAt = time.Now().Add(pullAfter)
	}
}
