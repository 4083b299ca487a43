package contact

import (
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Limits on callers that have not yet proved themselves.
const (
	maxHalfOpen         = 64
	handshakesPerSecond = 200
	ephemeralsKept      = 2048
)

// gate keeps half-open connections and replayed handshakes from costing memory or time.
type gate struct {
	mu       sync.Mutex
	halfOpen []net.Conn // oldest first
	limiter  *rate.Limiter
	// seen has the ephemeral keys of the latest handshakes, in two generations. The first is the newer.
	seen [2]map[[32]byte]struct{}
}

// enter gives a caller twice the patience of one read for its whole handshake. When too many are waiting the oldest is
// closed, so a silent crowd cannot lock out a real neighbour, which needs only a round trip.
func (g *gate) enter(raw net.Conn, patience time.Duration) (leave func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.halfOpen) >= maxHalfOpen {
		_ = g.halfOpen[0].Close()
		g.halfOpen = slices.Delete(g.halfOpen, 0, 1)
	}
	g.halfOpen = append(g.halfOpen, raw)
	timer := time.AfterFunc(2*patience, func() { _ = raw.Close() })
	return func() {
		timer.Stop()
		g.mu.Lock()
		defer g.mu.Unlock()
		g.halfOpen = slices.DeleteFunc(g.halfOpen, func(other net.Conn) bool { return other == raw })
	}
}

// admit decides on a handshake that was made with the network key.
func (g *gate) admit(ephemeral [32]byte) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.limiter == nil {
		g.limiter = rate.NewLimiter(handshakesPerSecond, handshakesPerSecond)
	}
	for _, generation := range g.seen {
		if _, replayed := generation[ephemeral]; replayed {
			return false
		}
	}
	if g.seen[0] == nil || len(g.seen[0]) >= ephemeralsKept/2 {
		g.seen = [2]map[[32]byte]struct{}{{}, g.seen[0]}
	}
	g.seen[0][ephemeral] = struct{}{}
	return g.limiter.Allow()
}
