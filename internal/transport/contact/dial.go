package contact

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/transport/link"
)

const (
	// unreachableAfter failed dials, routing stops counting on a neighbour and the user is told.
	unreachableAfter       = 2
	minBackoff, maxBackoff = 50 * time.Millisecond, 10 * time.Second
	// courtesy is how long after meeting the node with the higher ID waits, so that both do not dial at once.
	courtesy = 40 * time.Millisecond
	// In a crowd, most of what a node could pass on is reaching the others anyway. These scale its waits with the
	// number of neighbours, so that it hears their beacons say so before it dials.
	relayWaitEach, maxRelayWait           = 20 * time.Millisecond, time.Second
	backgroundWaitEach, maxBackgroundWait = 30 * time.Millisecond, 1500 * time.Millisecond
	// In a throng a background contact does not linger, or each receipt would be offered along every one of them.
	throng = 8
	crowd  = 3
)

// review drops the neighbours that have gone, dials those that are due, and returns how long to wait.
func (m *Manager) review(ctx context.Context) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	next := now.Add(time.Minute)
	m.noteHoldings(now)
	for _, n := range m.neighbours {
		n.forgetPaths(func(p sighted) bool { return !now.Before(p.expires()) })
		for _, p := range n.paths {
			next = earliest(next, p.expires())
		}
		if n.busy() {
			continue
		}
		if len(n.paths) == 0 {
			m.drop(n)
			continue
		}
		switch due, background := m.due(n, now); {
		case due.IsZero():
		case due.After(now):
			next = earliest(next, due)
		case m.sessions+m.freshDials(now) >= m.options.MaxContacts || m.dials >= maxDials:
			m.makeWay()
			next = earliest(next, now.Add(freshDial))
		default:
			if background {
				m.nextBackground = now.Add(m.backgroundWait())
			}
			n.brief = background && len(m.neighbours) >= throng
			m.dial(ctx, n, now)
		}
	}
	m.nextReview = next
	return next.Sub(now)
}

func (m *Manager) backgroundWait() time.Duration {
	return min(time.Duration(len(m.neighbours))*backgroundWaitEach, maxBackgroundWait)
}

// noteHoldings follows the node's digests. A message that ends a lull in a throng is on its way to the others too, so
// its receipts wait: they would compete with it, and each contact carries more of them for being later.
func (m *Manager) noteHoldings(now time.Time) {
	_, digests := m.options.Core.Advert()
	if wait := m.backgroundWait(); digests[wire.Data] != m.digests[wire.Data] && len(m.neighbours) >= throng && now.Sub(m.nextBackground) > wait {
		m.nextBackground = now.Add(wait + rand.N(wait))
	}
	m.digests = digests
}

// freshDial is how long a dial holds a slot. One that takes longer is probably to a dead neighbour, and delays no other.
const freshDial = 50 * time.Millisecond

func (m *Manager) freshDials(now time.Time) (count int) {
	for _, n := range m.neighbours {
		if n.cancelDial != nil && n.session == nil && now.Sub(n.dialled) < freshDial {
			count++
		}
	}
	return count
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// due returns when to dial a neighbour, or zero for never as things stand.
func (m *Manager) due(n *neighbour, now time.Time) (at time.Time, background bool) {
	at = n.notBefore
	if n.outranks(m.self) {
		at = latest(at, n.met.Add(courtesy))
	}
	if at.After(now) {
		return at, false
	}
	need := n.peer.Need()
	if need != mesh.Relaying {
		n.relayAt = time.Time{}
	}
	if m.digests == n.digests {
		n.pullAt = time.Time{}
	}
	switch {
	case need == mesh.Urgent, need == mesh.Relaying && (len(m.neighbours) < crowd || now.Sub(n.met) < time.Second):
		return now, false
	case need == mesh.Relaying:
		if n.relayAt.IsZero() {
			wait := min(time.Duration(len(m.neighbours))*relayWaitEach, maxRelayWait)
			n.relayAt = now.Add(wait/2 + rand.N(wait))
		}
		return n.relayAt, false
	case need == mesh.Background, n.failures > 0:
		return latest(now, m.nextBackground), n.failures == 0
	case !n.pullAt.IsZero():
		return latest(n.pullAt, m.nextBackground), true
	}
	return time.Time{}, false
}

// outranks reports whether a node's call is the one kept when both call at once.
func (i instance) outranks(other instance) bool {
	if order := bytes.Compare(i.node[:], other.node[:]); order != 0 {
		return order < 0
	}
	return i.epoch < other.epoch
}

// makeWay asks the contacts to end as soon as they have nothing to do.
func (m *Manager) makeWay() {
	for _, n := range m.neighbours {
		if n.session != nil {
			n.session.yield()
		}
	}
}

func (m *Manager) dial(ctx context.Context, n *neighbour, now time.Time) {
	path := n.path()
	attempt, cancel := context.WithCancel(ctx)
	n.cancelDial, n.dialled, n.relayAt = cancel, now, time.Time{}
	m.dials++
	m.dialing.Go(func() {
		conn, err := m.connect(attempt, n, path)
		m.mu.Lock()
		m.dials--
		n.cancelDial = nil
		if err == nil {
			n.attaching++
		} else if attempt.Err() == nil && n.session == nil {
			m.failed(n, path, err)
		}
		m.mu.Unlock()
		cancel()
		if m.nudge(); err == nil {
			_ = m.exchange(ctx, n, conn, path.Path, true) // it logs its own end
		}
	})
}

func (m *Manager) connect(ctx context.Context, n *neighbour, path sighted) (*link.Conn, error) {
	timing := path.Transport.Timing()
	dialling, cancel := context.WithTimeout(ctx, timing.Connect)
	defer cancel()
	raw, err := path.Transport.Dial(dialling, path.Path)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer stop()
	conn, err := link.Dial(raw, m.linkSelf(timing), path.key)
	if err == nil && (instance{conn.Peer, conn.Epoch}) != n.instance {
		err = errors.New("another node answers at that address")
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}

func (m *Manager) linkSelf(timing Timing) link.Self {
	return link.Self{Identity: m.options.Identity, Epoch: m.self.epoch, Patience: timing.Patience}
}

func (m *Manager) failed(n *neighbour, path sighted, err error) {
	n.failures++
	backoff := min(minBackoff<<min(n.failures, 10), maxBackoff)
	n.lastError, n.notBefore = err, time.Now().Add(backoff/2+rand.N(backoff/2))
	m.options.Log.Debug("dial failed", "node", n.node.Short(), "address", path.Address, "error", err)
	if n.failures < unreachableAfter {
		return
	}
	n.peer.Unreachable()
	// A neighbour that has simply left stops being heard too.
	if len(n.paths) > 0 && n.path().heard.After(n.failingSince) && !n.failingSince.IsZero() {
		m.options.Health.RaiseFor(2*maxBackoff, health.Unreachable,
			fmt.Sprintf("node %s is heard on %s but cannot be connected to at %s: %v", n.node.Short(), path.Via, path.Address, err),
			"check that its firewall lets that TCP port in; otherwise the link works one way only, so move the nodes closer")
	}
	if n.failingSince.IsZero() {
		n.failingSince = time.Now()
	}
}
