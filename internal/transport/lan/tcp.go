package lan

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/beacon"
)

const (
	// redialAfter is when a second attempt begins. The kernel repeats a lost SYN only after a second, which is half of
	// a short contact.
	redialAfter = 300 * time.Millisecond
	// unsentLimit keeps an urgent message from queueing behind megabytes in the socket.
	unsentLimit = 16 << 10
	// segmentSize keeps frames under 1,400 bytes, since TCP never notices a link that silently drops larger ones. The
	// other end keeps to it too, whatever its release.
	segmentSize = 1340
	anyPort     = 0
	// noKeepAlive turns off TCP's own, since the exchange has one.
	noKeepAlive = -1
)

// onInterface ties a socket to an interface, since two of them may both use 169.254/16. Each option is an improvement
// that an old kernel or an unprivileged user may be refused.
func onInterface(link beacon.Link) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = unix.BindToDevice(int(fd), link.Name)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit)
			// Radio loss is not congestion, so a small flight is repeated without doubling the wait.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_THIN_LINEAR_TIMEOUTS, 1)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, segmentSize)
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
	return gaugedTCP{conn}
}

// gaugedTCP is a link.Gauge, by what the kernel has measured. That is nothing once the connection is closed.
type gaugedTCP struct{ *net.TCPConn }

func (c gaugedTCP) info() (info unix.TCPInfo) {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if read, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				info = *read
			}
		})
	}
	return info
}

// Portion is what the link delivers in a tenth of a second.
func (c gaugedTCP) Portion() int {
	const least, most = 1 << 10, 16 << 10
	return int(min(max(c.info().Delivery_rate/10, least), most))
}

func (c gaugedTCP) RoundTrip() time.Duration { return time.Duration(c.info().Rtt) * time.Microsecond }
func (c gaugedTCP) Delivered() int64         { return int64(c.info().Bytes_acked) }

// listen prefers the beacon's port, so that one firewall rule serves, and takes any when another node has it.
func listen(link beacon.Link, port int) (*net.TCPListener, error) {
	config := net.ListenConfig{Control: onInterface(link), KeepAlive: noKeepAlive}
	config.SetMultipathTCP(false)
	listenOn := func(port uint16) (net.Listener, error) {
		return config.Listen(context.Background(), "tcp4", netip.AddrPortFrom(link.Address, port).String())
	}
	listener, err := listenOn(uint16(port))
	if err != nil {
		listener, err = listenOn(anyPort)
	}
	if err != nil {
		return nil, err
	}
	tcp := listener.(*net.TCPListener)
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(delayAcks) // listening has undone that, and a call's first bytes come before it is accepted
	}
	return tcp, nil
}

type dialResult struct {
	conn net.Conn
	err  error
}

// dialTCP starts further attempts while the first is unanswered, and keeps the winner.
func dialTCP(ctx context.Context, link beacon.Link, address string) (net.Conn, error) {
	dialer := net.Dialer{
		Control:   onInterface(link),
		LocalAddr: &net.TCPAddr{IP: link.Address.AsSlice()},
		KeepAlive: noKeepAlive,
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan dialResult)
	decided := make(chan struct{})
	defer close(decided)
	for wait := redialAfter; ; wait *= 2 {
		go func() {
			conn, err := dialer.DialContext(ctx, "tcp4", address)
			select {
			case results <- dialResult{conn, err}:
			case <-decided:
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
