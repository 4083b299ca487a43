package overlay_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
)

// inVirtualTime runs a test whose clock moves only while every goroutine waits. A peer gives a grant or a route a few
// seconds to come, which a busy machine can spend on other work; here they run out only if no answer is on its way.
// A test that uses a real socket cannot run so.
func inVirtualTime(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

// inMemory joins the peers of all tests. They never meet each other's, since no address is given out twice.
var inMemory = &memoryNetwork{listeners: map[string]*memoryListener{}}

// memoryNetwork stands in for TCP.
type memoryNetwork struct {
	mu        sync.Mutex
	listeners map[string]*memoryListener
	lastPort  uint16
}

// withPort gives an address a port if it has none.
func (n *memoryNetwork) withPort(address netip.AddrPort) *net.TCPAddr {
	n.mu.Lock()
	defer n.mu.Unlock()
	if address.Port() == 0 {
		n.lastPort = max(n.lastPort+1, 1) // never 0, even when it wraps round
		address = netip.AddrPortFrom(address.Addr(), n.lastPort)
	}
	return net.TCPAddrFromAddrPort(address)
}

func (n *memoryNetwork) Listen(hostPort string) (net.Listener, error) {
	address, err := netip.ParseAddrPort(hostPort)
	if err != nil {
		return nil, err
	}
	l := &memoryListener{
		network: n,
		address: n.withPort(address),
		calls:   make(chan net.Conn),
		closed:  make(chan struct{}),
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listeners[l.address.String()] = l
	return l, nil
}

func (n *memoryNetwork) DialContext(ctx context.Context, _, hostPort string) (net.Conn, error) {
	refused := fmt.Errorf("dial %s: %w", hostPort, syscall.ECONNREFUSED)
	n.mu.Lock()
	l := n.listeners[hostPort]
	n.mu.Unlock()
	if l == nil {
		return nil, refused
	}
	caller, called := connectedPair(n.withPort(netip.MustParseAddrPort("127.0.0.1:0")), l.address)
	select {
	case l.calls <- called:
		return caller, nil
	case <-l.closed:
		caller.Close()
		return nil, refused
	case <-ctx.Done():
		caller.Close()
		return nil, ctx.Err()
	}
}

type memoryListener struct {
	network *memoryNetwork
	address *net.TCPAddr
	calls   chan net.Conn
	closed  chan struct{}
}

func (l *memoryListener) Addr() net.Addr { return l.address }

func (l *memoryListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.calls:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *memoryListener) Close() error {
	l.network.mu.Lock()
	defer l.network.mu.Unlock()
	if l.network.listeners[l.address.String()] == l {
		delete(l.network.listeners, l.address.String())
		close(l.closed)
	}
	return nil
}

type memoryConn struct {
	net.Conn
	local, remote net.Addr
}

func (c memoryConn) LocalAddr() net.Addr  { return c.local }
func (c memoryConn) RemoteAddr() net.Addr { return c.remote }

// connectedPair is net.Pipe with a buffer each way, without which two peers that both write first would wait for ever.
func connectedPair(a, b net.Addr) (atA, atB net.Conn) {
	outerA, innerA := net.Pipe()
	outerB, innerB := net.Pipe()
	go forward(innerA, innerB)
	go forward(innerB, innerA)
	return memoryConn{outerA, a, b}, memoryConn{outerB, b, a}
}

// forward passes on all that one end writes, and then its closing.
func forward(from, to net.Conn) {
	defer to.Close()
	buffer := make(chan []byte, 64)
	go func() {
		defer close(buffer)
		for {
			chunk := make([]byte, 4096)
			size, err := from.Read(chunk)
			if err != nil {
				return
			}
			buffer <- chunk[:size]
		}
	}()
	for chunk := range buffer {
		_, _ = to.Write(chunk) // what is sent to a closed end is lost
	}
}
