package contact

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/transport/link"
)

const (
	// After unreachableAfter failed dials in a row, routing stops counting on a neighbour and the user is told.
	unreachableAfter       = 2
	minBackoff, maxBackoff = 50 * time.Millisecond, 10 * time.Second
	// courtesy is how long after meeting the node with the higher ID waits, so that both do not dial at once.
	courtesy = 40 * time.Millisecond
	// In a crowd, most of what a node could pass on is reaching the others anyway. These scale its waits with the
	// number of neighbours, so that it hears their beacons say so before it dials.
	relayWaitEach, maxRelayWait           = 20 * time.Millisecond, time.Second
	backgroundWaitEach, maxBackgroundWait = 30 * time.Millisecond, 1500 * time.Millisecond
	// A neighbour that was met within justMet is relayed to without those waits.
	justMet = time.Second
	// crowd is how many neighbours it takes for the waits before relaying to apply.
	crowd = 3
	// Among denseCrowd neighbours a background contact does not linger, or each receipt would be offered to them all.
	denseCrowd = 8
	// crowdPullEvery spaces the calls that only make sure that no aired message has been missed.
	crowdPullEvery = 15 * time.Second
)

// review drops the neighbours that have gone, dials those that are due, and returns how long to wait.
func (m *Manager) review(ctx context.Context) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	next := now.Add(time.Minute)
	m.noteHoldingsLocked(now)
	for _, n := range m.neighbours {
		n.forgetPaths(func(p sighted) bool { return !now.Before(p.expires()) })
		for _, p := range n.paths {
			next = earliest(next, p.expires())
		}
		if n.busy() {
			continue
		}
		if len(n.paths) == 0 {
			m.dropLocked(n)
			continue
		}
		due, background := m.dueLocked(n, now)
		switch {
		case due.IsZero():
		case due.After(now):
			next = earliest(next, due)
		case m.contacts+m.freshDialsLocked(now) >= m.options.MaxContacts || m.dials >= maxDials:
			m.makeWayLocked()
			next = earliest(next, now.Add(freshDial))
		default:
			if background {
				m.nextBackground = now.Add(m.backgroundWaitLocked())
				m.nextCrowdPull = now.Add(crowdPullEvery)
			}
			n.brief = background && len(m.neighbours) >= denseCrowd
			m.dialLocked(ctx, n, now)
		}
	}
	m.nextReview = next
	return next.Sub(now)
}

func (m *Manager) backgroundWaitLocked() time.Duration {
	return min(time.Duration(len(m.neighbours))*backgroundWaitEach, maxBackgroundWait)
}

// noteHoldingsLocked follows the node's digests. When a message comes after a quiet spell in a dense crowd, it is on
// its way to the others too. Its receipts then wait: they would compete with it, and a later contact can carry more of
// them at once.
func (m *Manager) noteHoldingsLocked(now time.Time) {
	_, digests := m.options.Core.Advert()
	wait := m.backgroundWaitLocked()
	wasQuiet := now.Sub(m.nextBackground) > wait
	if digests[wire.Data] != m.digests[wire.Data] && wasQuiet && len(m.neighbours) >= denseCrowd {
		m.nextBackground = now.Add(wait + rand.N(wait))
	}
	m.digests = digests
	if busyFor := m.options.Core.AirBusyFor(); busyFor > 0 {
		if now.After(m.airBusyUntil) {
			m.nextCrowdPull = now.Add(crowdPullEvery)
		}
		m.airBusyUntil = now.Add(busyFor)
	}
}

// freshDial is how long a dial holds a slot. One that takes longer is probably to a dead neighbour, and delays no
// other.
const freshDial = 50 * time.Millisecond

func (m *Manager) freshDialsLocked(now time.Time) (count int) {
	for _, n := range m.neighbours {
		if n.cancelDial != nil && n.current == nil && now.Sub(n.dialled) < freshDial {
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

// dueLocked returns when to dial a neighbour, or zero for never as things stand. It also reports whether the contact
// would be a background one, which no message is known to wait for.
func (m *Manager) dueLocked(n *neighbour, now time.Time) (at time.Time, background bool) {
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
	othersWontRelay := len(m.neighbours) < crowd || now.Sub(n.met) < justMet
	switch {
	case need == mesh.Urgent, need == mesh.Relaying && othersWontRelay:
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
		return latest(m.pullAtLocked(n), m.nextBackground), true
	}
	return time.Time{}, false
}

// pullAtLocked returns when to call a neighbour for what it may hold. While messages are being aired, all digests keep
// changing and seldom agree, though next to nothing is missing. So until that stops, a node only calls one neighbour
// now and then, to be sure.
func (m *Manager) pullAtLocked(n *neighbour) time.Time {
	if !n.listens || !n.inStep {
		return n.pullAt
	}
	return latest(n.pullAt, earliest(m.airBusyUntil, m.nextCrowdPull))
}

// outranks reports whether a node's call is the one kept when both call at once.
func (i instance) outranks(other instance) bool {
	if order := bytes.Compare(i.node[:], other.node[:]); order != 0 {
		return order < 0
	}
	return i.epoch < other.epoch
}

// makeWayLocked asks the contacts to end as soon as they have nothing to do.
func (m *Manager) makeWayLocked() {
	for _, n := range m.neighbours {
		if n.current != nil {
			n.current.yield()
		}
	}
}

func (m *Manager) dialLocked(ctx context.Context, n *neighbour, now time.Time) {
	path := n.path()
	timing := path.Transport.Timing().stretched(n.slowness())
	attempt, cancel := context.WithCancel(ctx)
	n.cancelDial = cancel
	n.dialled = now
	n.relayAt = time.Time{}
	m.dials++
	m.dialling.Go(func() {
		conn, err := m.connect(attempt, n, path, timing)
		m.mu.Lock()
		m.dials--
		n.cancelDial = nil
		if err == nil {
			n.attaching++
		} else if attempt.Err() == nil && n.current == nil {
			m.failedLocked(n, path, err)
		}
		m.mu.Unlock()
		cancel()
		m.nudge()
		if err == nil {
			_ = m.exchange(ctx, n, conn, path.Path, true) // it logs its own end
		}
	})
}

func (m *Manager) connect(ctx context.Context, n *neighbour, path sighted, timing Timing) (*link.Conn, error) {
	conn, err := m.call(ctx, path.Path, path.key, timing)
	if err == nil && instanceOf(conn) != n.instance {
		_ = conn.Close()
		return nil, errWrongNode
	}
	return conn, err
}

// doubled returns a wait that has been doubled so many times, or as often as is of any use.
func doubled(wait time.Duration, times int) time.Duration {
	const enough = 10
	return wait << min(times, enough)
}

func (m *Manager) failedLocked(n *neighbour, path sighted, err error) {
	n.failures++
	backoff := min(doubled(minBackoff, n.failures), maxBackoff)
	n.lastError = err
	n.notBefore = time.Now().Add(backoff/2 + rand.N(backoff/2))
	m.options.Log.Debug("dial failed", "node", n.node.Short(), "address", path.Address, "error", err)
	if n.failures < unreachableAfter {
		return
	}
	n.peer.Unreachable()
	// A neighbour that has simply left is no problem. One that is still heard, after it began to fail, is.
	if !n.failingSince.IsZero() && len(n.paths) > 0 && n.path().heard.After(n.failingSince) {
		cause := fmt.Sprintf("node %s is heard on %s but cannot be connected to at %s: %v",
			n.node.Short(), path.Via, path.Address, err)
		const remedy = "check that its firewall lets that port in, for UDP and TCP; " +
			"on a link under 20 kbit/s raise beacon.interval to 10s; " +
			"otherwise the link works one way only, so move the nodes closer"
		m.options.Health.RaiseFor(2*maxBackoff, health.Unreachable, cause, remedy)
	}
	if n.failingSince.IsZero() {
		n.failingSince = time.Now()
	}
}
