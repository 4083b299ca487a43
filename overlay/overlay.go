// Package overlay is a JXTA 2.x peer that speaks the wire of JXSE 2.5, the reference implementation. Start wires
// the services together; each has a subpackage of its own.
package overlay

import (
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/peerinfo"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/relay"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/overlay/resolver"
	"github.com/jims-mesh/jims/overlay/router"
	"github.com/jims-mesh/jims/overlay/secure"
)

// Config sets up a peer. The zero value is an edge that listens nowhere and knows nobody.
type Config struct {
	// Key makes the peer's ID. Without one, the peer has a new ID at each start.
	Key ed25519.PrivateKey
	// Serve starts the peer as a rendezvous and relay.
	Serve bool
	// UseRelay has an edge take a relay lease from its rendezvous too, as one that uses HTTP should.
	UseRelay   bool
	Endpoint   endpoint.Config
	Rendezvous rendezvous.Config
}

// Peer is a running peer of the net group.
type Peer struct {
	Endpoint   *endpoint.Service
	Rendezvous *rendezvous.Service
	Relay      *relay.Service
	Resolver   *resolver.Service
	Discovery  *discovery.Service
	Pipes      *pipe.Service
	Info       *peerinfo.Service
	Secure     *secure.Transport
}

// Start opens the peer's ports and starts its services.
func Start(config Config) (*Peer, error) {
	key := config.Key
	if key == nil {
		_, key, _ = ed25519.GenerateKey(nil) // the system's random source does not fail
	}
	if len(key) != ed25519.PrivateKeySize {
		return nil, errors.New("the peer's key is not an Ed25519 private key")
	}
	ep, err := endpoint.New(id.OfKey(key.Public().(ed25519.PublicKey)), config.Endpoint)
	if err != nil {
		return nil, err
	}
	p := &Peer{Endpoint: ep, Relay: relay.New(ep, config.Rendezvous.Name), Secure: secure.New(ep, key)}
	var dial rendezvous.Dialler
	if config.UseRelay {
		dial = p.dialThroughRelay
	}
	if p.Rendezvous, err = rendezvous.New(ep, config.Rendezvous, dial); err != nil {
		ep.Close()
		return nil, err
	}
	p.Resolver = resolver.New(ep, p.Rendezvous)
	router.Attach(ep, p.Rendezvous, p.Resolver)
	p.Discovery = discovery.New(ep, p.Rendezvous, p.Resolver)
	p.Pipes = pipe.New(ep, p.Rendezvous, p.Resolver, p.Secure)
	p.Info = peerinfo.New(ep, p.Resolver)
	p.Rendezvous.Subscribe(p.followRole)
	if config.Serve {
		p.Rendezvous.BecomeRendezvous()
	}
	ep.Start()
	p.Rendezvous.Start()
	return p, nil
}

// dialThroughRelay makes do with a rendezvous that is no relay, since it forwards for its edges anyway.
func (p *Peer) dialThroughRelay(ctx context.Context, address string) (id.ID, error) {
	peer, err := p.Relay.Connect(ctx, address)
	if errors.Is(err, relay.ErrRefused) {
		return peer, nil
	}
	return peer, err
}

func (p *Peer) followRole(e rendezvous.Event) {
	switch e.Kind {
	case rendezvous.BecameRendezvous:
		p.Relay.Serve()
	case rendezvous.BecameEdge:
		p.Relay.Stop()
	default:
	}
}

// ID returns the peer's ID.
func (p *Peer) ID() id.ID { return p.Endpoint.ID() }

// Close tells the other peers that this one is leaving, and stops it.
func (p *Peer) Close() {
	p.Relay.Disconnect()
	p.Rendezvous.Leave()
	p.Endpoint.Close()
}
