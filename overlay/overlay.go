// Package overlay is a JXTA 2.x peer that speaks the wire of JXSE 2.5, the reference implementation. Start runs one,
// and each of its services has a subpackage.
//
// These hold for all of them:
//
//   - Every method is safe for concurrent use.
//   - Listeners and handlers run on the peer's own goroutines, perhaps several at once, and on the sender's for a
//     message that a peer sends to itself. They may send, but must neither block nor close the peer.
//   - A message or a document is shared, not copied: do not change one that has been sent or received.
//   - Later releases may add fields to structs, methods to interfaces and kinds of event. Name the fields in a
//     literal, and embed an interface to stand in for it in a test.
package overlay

import (
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/discoverysvc"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/peerinfosvc"
	"github.com/jims-mesh/jims/overlay/internal/pipesvc"
	"github.com/jims-mesh/jims/overlay/internal/relay"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/router"
	"github.com/jims-mesh/jims/overlay/internal/secure"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/peerinfo"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// Config sets up a peer. The zero value is an edge that listens nowhere and knows nobody.
type Config struct {
	// Key makes the peer's ID, which is id.OfKey of its public half. Without one, the peer has a new ID at
	// each start.
	Key ed25519.PrivateKey
	// Serve starts the peer as a rendezvous and relay.
	Serve bool
	// UseRelay has an edge take a relay lease from its rendezvous too, as one that uses HTTP should.
	UseRelay bool

	Endpoint   endpoint.Config
	Rendezvous rendezvous.Config
}

// Peer is a running peer of the net group.
type Peer struct {
	Endpoint   endpoint.Service   // connections, routes and plain messages
	Rendezvous rendezvous.Service // leases, the peer view and propagation
	Resolver   resolver.Service   // queries for a program's own handlers
	Discovery  discovery.Service  // advertisements
	Pipes      pipe.Service       // named channels
	Info       peerinfo.Service   // other peers' uptime and traffic

	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service
	resolver   *resolversvc.Service
	relay      *relay.Service
}

// Start opens the peer's ports and starts its services.
func Start(config Config) (*Peer, error) {
	return startOn(nil, config)
}

// startOn is Start on a given network, of which nil is the system's.
func startOn(network transport.Network, config Config) (*Peer, error) {
	key := config.Key
	if key == nil {
		_, key, _ = ed25519.GenerateKey(nil) // the system's random source does not fail
	}
	if len(key) != ed25519.PrivateKeySize {
		return nil, errors.New("the peer's key is not an Ed25519 private key")
	}
	ep, err := endpointsvc.New(id.OfKey(key.Public().(ed25519.PublicKey)), config.Endpoint, network)
	if err != nil {
		return nil, err
	}
	p := &Peer{endpoint: ep, relay: relay.New(ep, config.Rendezvous.Name)}
	var dial rendezvoussvc.Dialler
	if config.UseRelay {
		dial = p.dialThroughRelay
	}
	rdv, err := rendezvoussvc.New(ep, config.Rendezvous, dial)
	if err != nil {
		ep.Close()
		return nil, err
	}
	res := resolversvc.New(ep, rdv)
	router.Attach(ep, rdv, res)
	p.rendezvous = rdv
	p.resolver = res
	p.Endpoint = ep
	p.Rendezvous = rdv
	p.Resolver = res.Public()
	p.Discovery = discoverysvc.New(ep, rdv, res)
	p.Pipes = pipesvc.New(ep, rdv, res, secure.New(ep, key))
	p.Info = peerinfosvc.New(ep, res)
	rdv.Subscribe(p.followRole)
	if config.Serve {
		rdv.BecomeRendezvous()
	}
	ep.Start()
	rdv.Start()
	return p, nil
}

// dialThroughRelay makes do with a rendezvous that is no relay, since it forwards for its edges anyway.
func (p *Peer) dialThroughRelay(ctx context.Context, address string) (id.ID, error) {
	peer, err := p.relay.Connect(ctx, address)
	if errors.Is(err, relay.ErrRefused) {
		return peer, nil
	}
	return peer, err
}

func (p *Peer) followRole(e rendezvous.Event) {
	switch e.Kind {
	case rendezvous.BecameRendezvous:
		p.relay.Serve()
	case rendezvous.BecameEdge:
		p.relay.Stop()
	default:
	}
}

// ID returns the peer's ID.
func (p *Peer) ID() id.ID { return p.endpoint.ID() }

// Relay returns the relay that this peer has a lease from; see Config.UseRelay.
func (p *Peer) Relay() (relay id.ID, leased bool) {
	relay = p.relay.Relay()
	return relay, relay != ""
}

// Close tells the other peers that this one is leaving, and stops it. It may be called more than once.
func (p *Peer) Close() {
	p.relay.Disconnect()
	p.rendezvous.Leave()
	p.endpoint.Close()
}
