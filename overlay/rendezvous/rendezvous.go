// Package rendezvous is JXTA's rendezvous service. An edge holds a lease from one rendezvous; a rendezvous grants
// leases and keeps a view of the other rendezvous. Both propagate messages, and a peer can change role as it runs.
package rendezvous

import (
	"context"
	"errors"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/message"
)

// Service is one peer's rendezvous service, as overlay.Start makes it.
type Service interface {
	// Connect has an edge try each rendezvous that it knows, until one grants a lease. It does nothing if there is
	// a lease already.
	Connect(ctx context.Context) error
	// ConnectTo gives up any lease that was taken at another address, and takes one at the first of these that
	// grants it. They may be those of a rendezvous' advertisement: what is neither tcp:// nor http:// is skipped.
	ConnectTo(ctx context.Context, addresses ...string) error
	// Disconnect cancels the lease and hangs up. No other is sought until the edge is told to connect.
	Disconnect()
	// Lease returns the lease that this edge holds.
	Lease() (lease Lease, connected bool)

	// Clients returns the leases that this rendezvous has granted, by ID.
	Clients() []Lease
	// HasClient reports whether a peer holds a lease from this one.
	HasClient(peer id.ID) bool
	// Dismiss cancels a lease that this rendezvous granted. The edge may ask again; see Config.LeaseFor.
	Dismiss(edge id.ID)
	// View returns the other rendezvous that this one knows, by ID.
	View() []adv.Peer

	// IsRendezvous reports the current role.
	IsRendezvous() bool
	// BecomeRendezvous gives up any lease, and begins to grant leases and to relay.
	BecomeRendezvous()
	// BecomeEdge cancels the leases that it granted and leaves the peer view. Its former fellows are where it looks
	// for a lease, after the seeds.
	BecomeEdge()

	// Propagate sends a message to a service of every other peer within ttl hops, from 1 to MaxTTL. They receive it
	// through endpoint.Service.Listen. A JXSE rendezvous does not pass such messages on; a propagate pipe works
	// through both kinds.
	Propagate(service, param string, m message.Message, ttl int) error
	// Walk takes a message to a service of the other rendezvous, one after another in the order of their IDs. An edge
	// hands it to its rendezvous. A rendezvous starts a walk in both directions or, given a message that came by a
	// walk, takes that one a step further: each service decides whether a walk goes on.
	Walk(service, param string, m message.Message) error

	// Advertisement returns the local peer's advertisement.
	Advertisement() adv.Peer
	// Subscribe adds a listener for events.
	Subscribe(listener func(Event)) (remove func())

	sealed.Interface
}

// Config sets up the service. The zero value is an edge that knows no rendezvous.
type Config struct {
	// Name labels the peer in its advertisements.
	Name string
	// Seeds are tcp:// or http:// addresses of rendezvous, in order of preference.
	Seeds []string
	// Manual leaves it to the caller to call Connect. Otherwise an edge seeks a lease whenever it has none.
	Manual bool
	// Lease is how long a rendezvous grants; 20 minutes by default.
	Lease time.Duration
	// LeaseFor, if set, decides each grant and renewal in place of Lease, and refuses with zero. It must not block.
	LeaseFor func(edge adv.Peer) time.Duration
	// MaxClients is how many leases a rendezvous grants; 2,000 by default.
	MaxClients int
	// ViewInterval is how often a rendezvous probes others; 5 s by default.
	ViewInterval time.Duration
}

// MaxTTL is the most hops that a propagated message makes.
const MaxTTL = 200

// ErrNoLease reports an edge that cannot propagate or ask, having neither a rendezvous nor multicast.
var ErrNoLease = errors.New("this edge has no lease from a rendezvous")

// EventKind says what happened.
type EventKind string

// The kinds of event. More may be added.
const (
	Connected    EventKind = "connected"    // this edge has gained a lease
	Renewed      EventKind = "renewed"      // it has renewed the lease
	Disconnected EventKind = "disconnected" // it has cancelled the lease
	Failed       EventKind = "failed"       // it has lost the lease or the connection

	ClientConnected    EventKind = "client-connected"    // this rendezvous has granted a lease
	ClientRenewed      EventKind = "client-renewed"      // it has renewed one
	ClientDisconnected EventKind = "client-disconnected" // either side has cancelled one
	ClientFailed       EventKind = "client-failed"       // one has expired, or its edge has gone

	MemberJoined EventKind = "member-joined" // a rendezvous has entered the peer view
	MemberLeft   EventKind = "member-left"   // one has left it

	BecameRendezvous EventKind = "became-rendezvous" // this peer was an edge
	BecameEdge       EventKind = "became-edge"       // this peer was a rendezvous
)

// Event tells of a change in leases, the peer view or the role.
type Event struct {
	Kind EventKind
	Peer adv.Peer // the other party or, for a change of role, this peer
}

// Lease is a lease held or granted.
type Lease struct {
	Peer    adv.Peer // the other party
	Expires time.Time
}
