package lan

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/datagram"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

const (
	// TCP is tried as well once datagrams have gone unanswered for tcpAfter, in case a firewall stops them. If it
	// connects, they get as long again, and twice what TCP took.
	tcpAfter = 600 * time.Millisecond
	// blockedFor is how long TCP is used at once after that.
	blockedFor = time.Minute
)

// route is how to reach a neighbour that was heard by broadcast.
type route struct {
	link beacon.Link
	// datagrams has no port if the neighbour takes none.
	datagrams    netip.AddrPort
	key          identity.NetworkKey
	blockedUntil time.Time
}

func (t *Transport) noteRoute(path contact.Path, r route) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if known, _ := t.routes.Get(path); known != nil {
		r.blockedUntil = known.blockedUntil
	}
	t.routes.Add(path, &r)
}

// routeAlong returns a nil station if the path's interface is down.
func (t *Transport) routeAlong(path contact.Path) (route, *station) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, known := t.routes.Get(path)
	if !known {
		return route{}, nil
	}
	return *r, t.stations[r.link]
}

func (t *Transport) noteBlocked(path contact.Path) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r, known := t.routes.Get(path); known {
		r.blockedUntil = time.Now().Add(blockedFor)
	}
}

// Dial implements contact.Transport.
func (t *Transport) Dial(ctx context.Context, path contact.Path) (net.Conn, error) {
	if isDirect(path) {
		return t.direct.dial(ctx, path)
	}
	r, s := t.routeAlong(path)
	if s == nil {
		return nil, fmt.Errorf("%s is down", path.Via)
	}
	bothTakeDatagrams := t.options.Datagrams && s.socket != nil && r.datagrams.Port() != 0
	if !bothTakeDatagrams || time.Now().Before(r.blockedUntil) {
		return dialTCP(ctx, r.link, path.Address)
	}
	stream := s.socket.mux.Dial(r.datagrams, streamSecret(r.key))
	if answeredWithin(ctx, stream, tcpAfter) {
		return stream, nil
	}
	conn, err := raceTCP(ctx, stream, r.link, path.Address)
	if conn != net.Conn(stream) {
		_ = stream.Close()
	}
	if conn != net.Conn(stream) && err == nil {
		t.noteBlocked(path)
	}
	return conn, err
}

func answeredWithin(ctx context.Context, stream *datagram.Conn, wait time.Duration) bool {
	timeout := time.NewTimer(wait)
	defer timeout.Stop()
	select {
	case <-stream.Answered():
		return true
	case <-timeout.C:
	case <-ctx.Done():
	}
	return false
}

// raceTCP returns the stream if that is answered after all, and otherwise what comes of TCP.
func raceTCP(ctx context.Context, stream *datagram.Conn, link beacon.Link, address string) (net.Conn, error) {
	racing, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-stream.Answered():
			cancel()
		case <-racing.Done():
		}
	}()
	started := time.Now()
	conn, err := dialTCP(racing, link, address)
	select {
	case <-stream.Answered():
	default:
		if !answeredWithin(ctx, stream, tcpAfter+2*time.Since(started)) {
			return conn, err
		}
	}
	if err == nil {
		_ = conn.Close()
	}
	return stream, nil
}
