package transport

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jims-mesh/jims/overlay/message"
)

type tcpConn struct {
	net.Conn
	reader *bufio.Reader
	ends   Ends
	first  message.Message // the call in the caller's welcome, until it is read
}

// keepAlive has the kernel notice a silent neighbour. The side that dialled sends the probes, since it may have a NAT
// to hold open and be paying for the bytes. The listener waits longer, and so never probes a live connection.
func keepAlive(idle time.Duration) net.KeepAliveConfig {
	return net.KeepAliveConfig{Enable: true, Idle: idle, Interval: max(time.Second, idle/8), Count: 2}
}

func dialer(options Options) Dialler {
	if options.Network != nil {
		return options.Network
	}
	return &net.Dialer{
		Timeout:         GreetingTimeout,
		KeepAliveConfig: keepAlive(options.KeepAlive),
		Control:         limitUnacknowledged(options.KeepAlive * 5 / 4),
	}
}

// Listen opens a port for either transport.
func Listen(ctx context.Context, options Options, hostPort string) (net.Listener, error) {
	if options.Network != nil {
		return options.Network.Listen(hostPort)
	}
	config := net.ListenConfig{
		KeepAliveConfig: keepAlive(3 * options.KeepAlive),
		Control:         limitUnacknowledged(options.KeepAlive * 5 / 4),
	}
	config.SetMultipathTCP(false) // MPTCP sockets do not all take TCP_USER_TIMEOUT
	listener, err := config.Listen(ctx, "tcp", hostPort)
	if err != nil {
		return nil, err
	}
	return &limitedListener{TCPListener: listener.(*net.TCPListener)}, nil
}

// limitedListener hangs up on callers beyond MaxConnections, which sends them to another peer at once.
type limitedListener struct {
	*net.TCPListener
	open atomic.Int32
}

type countedConn struct {
	*net.TCPConn
	release func()
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		socket, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		if l.open.Load() < MaxConnections {
			l.open.Add(1)
			return countedConn{socket, sync.OnceFunc(func() { l.open.Add(-1) })}, nil
		}
		socket.Close()
	}
}

func (c countedConn) Close() error {
	c.release()
	return c.TCPConn.Close()
}

func dialTCP(ctx context.Context, options Options, address Address) (Conn, error) {
	socket, err := dialer(options).DialContext(ctx, "tcp", address.Host)
	if err != nil {
		return nil, err
	}
	return greet(ctx, options, socket, address, true)
}

// AcceptTCP exchanges welcomes on an accepted socket, which it closes on failure.
func AcceptTCP(ctx context.Context, options Options, socket net.Conn) (Conn, error) {
	return greet(ctx, options, socket, Address{Host: socket.RemoteAddr().String()}, false)
}

func greet(ctx context.Context, options Options, socket net.Conn, remote Address, dialled bool) (Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, GreetingTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { socket.Close() })

	ends := Ends{Local: options.Public, Remote: "tcp://" + remote.Host, Dialled: dialled}
	if ends.Local == "" {
		host, _, _ := net.SplitHostPort(socket.LocalAddr().String())
		ends.Local = "tcp://" + net.JoinHostPort(host, "0")
	}
	conn := &tcpConn{Conn: socket, reader: bufio.NewReaderSize(socket, maxWelcome), ends: ends}
	ours := Welcome{
		Destination: Scoped(ends.Remote, remote.Service, remote.Param),
		Public:      ends.Local,
		Peer:        options.Self,
	}
	var theirs Welcome
	_, err := io.WriteString(socket, ours.String())
	if err == nil {
		theirs, err = ReadWelcome(conn.reader)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	conn.ends.Peer = theirs.Peer
	conn.ends.NoPropagate = theirs.NoPropagate
	if !dialled {
		conn.first = call(theirs.Public, theirs.Destination)
	}
	return conn, nil
}

func (c *tcpConn) Ends() Ends { return c.ends }

func (c *tcpConn) Read() (message.Message, error) {
	if first := c.first; first != nil {
		c.first = nil
		return first, nil
	}
	return ReadPackage(c.reader)
}

func (c *tcpConn) Write(encoded []byte) error {
	err := writeRecord(c.Conn, append(packageHeader(len(encoded)), encoded...))
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return ErrHungUp
	}
	return err
}
