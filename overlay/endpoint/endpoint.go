// Package endpoint is JXTA's endpoint service. It keeps connections to neighbours over TCP and HTTP, routes
// messages to any peer through them, and hands arriving messages to the services that listen.
//
// Delivery is best effort, and nothing here proves who sent a message; a secure pipe does.
package endpoint

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"net/url"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

// Service is one peer's endpoint, as overlay.Start makes it.
type Service interface {
	// Send routes a message to a service of any peer, this one included, without waiting for the network. If no
	// route is known, the message waits while one is sought, and an Unreachable event follows if there is none.
	// The service's name cannot be empty or hold a slash; param can be anything. The message may have
	// 240 KiB.
	Send(peer id.ID, service, param string, m message.Message) error
	// Listen gives a service's messages to handler, in place of any earlier one. An empty param takes every param
	// that has no handler of its own.
	Listen(service, param string, handler func(Incoming)) (remove func())
	// Subscribe adds a listener for events.
	Subscribe(listener func(Event)) (remove func())

	// Dial connects to a tcp:// or http:// address, unless it has already, and returns the peer that answers.
	Dial(ctx context.Context, address string) (id.ID, error)
	// HangUp closes the connections to a neighbour, after giving queued messages up to a second to leave.
	HangUp(peer id.ID)
	// Neighbour returns the transport address of a peer that has a connection to this one.
	Neighbour(peer id.ID) (address string, connected bool)
	// Learn remembers a route, which saves seeking it.
	Learn(route adv.Route)

	// Addresses returns where the peer can be dialled: Config.Public, or else what it listens on, TCP first.
	Addresses() []string
	// Route returns the local peer's route advertisement.
	Route() adv.Route
	// Traffic returns the counts since the peer started.
	Traffic() Traffic

	sealed.Interface
}

// Config sets up the transports. The zero value listens nowhere and talks to any peer.
type Config struct {
	// ListenTCP and ListenHTTP are HOST:PORT, or empty for a peer that only dials. Port 0 picks a free one.
	ListenTCP, ListenHTTP string
	// Public lists the tcp:// and http:// addresses to advertise, where they are not the ones listened on.
	Public []string
	// HTTPProxy, if set, carries the HTTP transport.
	HTTPProxy *url.URL
	// MulticastInterface turns on LAN multicast, on that interface. With Secrets it needs AdmitStrangers.
	MulticastInterface string
	// MulticastGroup is 224.0.1.85:1234 by default.
	MulticastGroup netip.AddrPort
	// KeepAlive is how long a connection may be idle before it is probed; a silent neighbour is given up a
	// quarter later. Shorter fails over sooner and costs more bytes. The default is 8 s.
	KeepAlive time.Duration
	// Secrets are proved to every neighbour, which must prove one of them too. There are several only while one
	// is replacing another. They should be long and random, since anyone who connects can then test guesses offline.
	Secrets [][]byte
	// AdmitStrangers also lets in neighbours that prove no secret.
	AdmitStrangers bool
	// NeverDialUnasked stops the router from opening connections to the addresses in routes. An edge that has a
	// lease never does.
	NeverDialUnasked bool
	// Log hears why the peer's services drop messages and connections, at debug level.
	Log *slog.Logger
}

var (
	// ErrBusy reports a message that was not sent because too many are waiting.
	ErrBusy = errors.New("the queue to that peer is full: send more slowly")
	// ErrClosed is what every service reports once the peer has been closed.
	ErrClosed = errors.New("the peer has been closed")
	// ErrNotAdmitted reports a neighbour that closed the connection or proved no knowledge of the secret.
	ErrNotAdmitted = errors.New("the two peers do not share a secret")
)

// Incoming is a message that has arrived for a service.
type Incoming struct {
	Message        message.Message
	Source         id.ID // the peer that first sent it
	Service, Param string
	Multicast      bool // it came in a datagram to the whole LAN
}

// EventKind says what happened to a peer.
type EventKind string

// The kinds of event. More may be added.
const (
	Linked      EventKind = "linked"      // it has a new connection to this peer
	Unlinked    EventKind = "unlinked"    // its last connection has closed
	Unreachable EventKind = "unreachable" // no way to it was found, and messages to it were dropped
)

// Event tells of a change in how a peer can be reached.
type Event struct {
	Kind EventKind
	Peer id.ID
}

// Traffic counts messages on the transports, forwarded ones included.
type Traffic struct {
	MessagesIn, MessagesOut int64
	BytesIn, BytesOut       int64
	LastIn, LastOut         time.Time // zero until there has been one
}

// CheckAddress reports why an address cannot be dialled, and otherwise returns its HOST:PORT. The port is 9701 for
// tcp:// and 9700 for http:// unless the address gives one.
func CheckAddress(address string) (hostPort string, err error) {
	parsed, err := transport.ParseAddress(address)
	if err != nil {
		return "", err
	}
	return parsed.HostPort()
}
