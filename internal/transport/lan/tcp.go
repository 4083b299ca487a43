package lan

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

const (
	// redialAfter beats the kernel's one second before it repeats a lost SYN, which is half a short contact.
	redialAfter = 300 * time.Millisecond
	// unsentLimit keeps an urgent message from queueing behind megabytes in the socket.
	unsentLimit = 48 << 10
)

// onLink ties a socket to an interface, since two links may both use 169.254/16. Each option is an improvement that an
// old kernel or an unprivileged user may be refused.
func onLink(link beacon.Link) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = unix.BindToDevice(int(fd), link.Name)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit)
			// Radio loss is not congestion, so a small flight is repeated without doubling the wait.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_THIN_LINEAR_TIMEOUTS, 1)
			delayAcks(fd)
		})
	}
}

// delayAcks lets acknowledgements ride on the replies that follow at once, which halves a short contact's packets.
func delayAcks(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0) }

// tune makes closing reset the connection. The exchange has its own acknowledgements, and after a cut the kernel
// would otherwise go on sending stale data into the next contact.
func tune(conn *net.TCPConn) net.Conn {
	_ = conn.SetLinger(0)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(delayAcks)
	}
	return conn
}

// listen prefers the beacon's port, so that one firewall rule serves, and takes any when another node has it.
func listen(link beacon.Link, port int) (*net.TCPListener, error) {
	config := net.ListenConfig{Control: onLink(link), KeepAlive: -1}
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), "tcp4", netip.AddrPortFrom(link.Address, uint16(port)).String())
	if err != nil {
		if listener, err = config.Listen(context.Background(), "tcp4", netip.AddrPortFrom(link.Address, 0).String()); err != nil {
			return nil, err
		}
	}
	tcp := listener.(*net.TCPListener)
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(delayAcks) // listening has cleared it, and a call's first bytes come before it is accepted
	}
	return tcp, nil
}

type dialResult struct {
	conn net.Conn
	err  error
}

// Dial implements contact.Transport. It starts further attempts while the first is unanswered, and keeps the winner.
func (t *Transport) Dial(ctx context.Context, path contact.Path) (net.Conn, error) {
	links := t.Links()
	at := slices.IndexFunc(links, func(l beacon.Link) bool { return l.Name == path.Via })
	if at < 0 {
		return nil, fmt.Errorf("%s is down", path.Via)
	}
	dialer := net.Dialer{Control: onLink(links[at]), LocalAddr: &net.TCPAddr{IP: links[at].Address.AsSlice()}, KeepAlive: -1}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, taken := make(chan dialResult), make(chan struct{})
	defer close(taken)
	for wait := redialAfter; ; wait *= 2 {
		go func() {
			conn, err := dialer.DialContext(ctx, "tcp4", path.Address)
			select {
			case results <- dialResult{conn, err}:
			case <-taken:
				if err == nil {
					_ = conn.Close()
				}
			}
		}()
		select {
		case result := <-results:
			if result.err != nil {
				return nil, result.err
			}
			return tune(result.conn.(*net.TCPConn)), nil
		case <-time.After(wait):
		}
	}
}
