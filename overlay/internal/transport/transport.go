// Package transport moves JXTA messages between neighbours over TCP, HTTP and UDP multicast.
package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	contentType = "application/x-jxta-msg"
	// GreetingTimeout is how long a neighbour has to say who it is.
	GreetingTimeout = 10 * time.Second
	// MaxConnections is how many connections one listener holds.
	MaxConnections = 4096
)

// ErrHungUp is how a Write fails when the neighbour has closed the connection. Read still returns what the neighbour
// sent before that, and then fails too.
var ErrHungUp = errors.New("the neighbour has hung up")

// Conn is a two-way connection to one neighbour. One goroutine may read while another writes.
type Conn interface {
	Ends() Ends
	Read() (message.Message, error)
	Write(encoded []byte) error
	Close() error
}

// Ends describes the two ends of a connection.
type Ends struct {
	Peer          id.ID
	Local, Remote string // endpoint addresses
	Dialled       bool
	NoPropagate   bool
}

// Options describes the local peer to the transports.
type Options struct {
	Self      id.ID
	Public    string // the tcp:// address at which it listens, if any
	KeepAlive time.Duration
	Proxy     *url.URL
	Network   Network // nil for the system's TCP
}

// Dialler opens streams, as net.Dialer does.
type Dialler interface {
	DialContext(ctx context.Context, network, hostPort string) (net.Conn, error)
}

// Network stands in for the system's TCP under both transports, so that tests can run in virtual time.
type Network interface {
	Dialler
	Listen(hostPort string) (net.Listener, error)
}

// Address is an endpoint address: protocol://host[/service[/param]].
type Address struct {
	Protocol, Host, Service, Param string
}

// ParseAddress splits an endpoint address. The net group's scope is taken off the front of the path.
func ParseAddress(text string) (Address, error) {
	protocol, rest, _ := strings.Cut(text, "://")
	host, path, _ := strings.Cut(rest, "/")
	if protocol == "" || host == "" {
		return Address{}, fmt.Errorf("%.80q is not an endpoint address, such as tcp://host:9701", text)
	}
	service, param, _ := strings.Cut(strings.TrimPrefix(path, scope), "/")
	return Address{protocol, host, service, param}, nil
}

const scope = "EndpointService:" + names.Group + "/"

// Path joins a service and its param.
func Path(service, param string) string {
	if param == "" {
		return service
	}
	return service + "/" + param
}

// Scoped returns the address of a service of the net group at a transport address.
func Scoped(base, service, param string) string {
	if service == "" {
		return base
	}
	return base + "/" + scope + Path(service, param)
}

// Virtual returns the address that names a peer wherever it is.
func Virtual(peer id.ID) string {
	return "jxta://" + peer.Unique()
}

// PeerOf returns the peer that a virtual address names.
func PeerOf(address string) (id.ID, error) {
	parsed, err := ParseAddress(address)
	if err != nil {
		return "", err
	}
	return id.Parse(parsed.Host)
}

// HostPort returns where to dial, filling in the protocol's usual port.
func (a Address) HostPort() (string, error) {
	usual, known := map[string]string{"tcp": "9701", "http": "9700"}[a.Protocol]
	if !known {
		return "", fmt.Errorf("cannot dial %.20q addresses: use tcp://HOST:PORT or http://HOST:PORT", a.Protocol)
	}
	host, port, err := net.SplitHostPort(a.Host)
	if err != nil {
		host, port, err = net.SplitHostPort(a.Host + ":" + usual)
	}
	n, badPort := strconv.ParseUint(port, 10, 16)
	badHost := host == "" || strings.ContainsAny(host, " \t\r\n@?#")
	if err != nil || badPort != nil || n == 0 || badHost {
		return "", fmt.Errorf("%.80q is not HOST:PORT with a port from 1 to 65535", a.Host)
	}
	return net.JoinHostPort(host, port), nil
}

// Dial connects to a tcp:// or http:// address. A service in the address is called by the connection itself.
func Dial(ctx context.Context, options Options, address Address) (Conn, error) {
	hostPort, err := address.HostPort()
	if err != nil {
		return nil, err
	}
	address.Host = hostPort
	if address.Protocol == "http" {
		return dialHTTP(ctx, options, address)
	}
	return dialTCP(ctx, options, address)
}

// call turns a service named in a connection's destination into an empty message to that service.
func call(source, destination string) message.Message {
	if address, err := ParseAddress(destination); err != nil || address.Service == "" {
		return nil
	}
	return Addressed(nil, source, destination)
}

// Addressed returns m with the two elements that every hop rewrites.
func Addressed(m message.Message, source, destination string) message.Message {
	return m.With(message.Text(message.JXTA, names.SourceAddress, source),
		message.Text(message.JXTA, names.DestinationAddress, destination))
}
