package overlay

import (
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/relay"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
)

// StartOn is Start with a stand-in for the system's TCP.
var StartOn = startOn

// Parts is what tests need of a peer, and programs do not.
type Parts struct {
	Endpoint   *endpointsvc.Service
	Rendezvous *rendezvoussvc.Service
	Resolver   *resolversvc.Service
	Relay      *relay.Service
}

func (p *Peer) Parts() Parts { return Parts{p.endpoint, p.rendezvous, p.resolver, p.relay} }
