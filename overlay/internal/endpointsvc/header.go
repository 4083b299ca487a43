package endpointsvc

import (
	"errors"
	"slices"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const routerElement = "EndpointRouterMsg"

// routed is a message together with what its jxta:ERM element says.
type routed struct {
	payload             message.Message
	source, destination id.ID
	service, param      string
	forward             []id.ID    // the peers to pass through
	reverse             []id.ID    // the peers passed, newest first
	sourceRoute         *adv.Route // optional
}

func (r routed) message(last id.ID) message.Message {
	root := document.New("jxta:ERM",
		document.Text("Src", transport.Virtual(r.source)),
		document.Text("Dest", transport.Virtual(r.destination)+"/"+transport.Path(r.service, r.param)),
		document.Text("Last", transport.Virtual(last)),
		hopList("Fwd", r.forward), hopList("Rvs", r.reverse))
	if r.sourceRoute != nil {
		root.Add(r.sourceRoute.Document())
	}
	return r.payload.With(message.XML(message.JXTA, routerElement, root))
}

func hopList(name string, peers []id.ID) *document.Element {
	list := document.New(name)
	for _, peer := range peers {
		list.Add(adv.AccessPoint{Peer: peer}.Document())
	}
	return list
}

// parseHopList reads a path without loops.
func parseHopList(list *document.Element) ([]id.ID, error) {
	var peers []id.ID
	for _, hop := range list.All("jxta:APA") {
		peer, err := id.Parse(hop.Get("PID"))
		if err != nil {
			return nil, err
		}
		if len(peers) == adv.MaxHops || slices.Contains(peers, peer) {
			return nil, errors.New("the path has a loop or too many hops")
		}
		peers = append(peers, peer)
	}
	return peers, nil
}

func parseRouted(m message.Message) (routed, error) {
	root, err := m.Document(message.JXTA, routerElement)
	if err != nil {
		return routed{}, err
	}
	source, badSource := transport.PeerOf(root.Get("Src"))
	to, badAddress := transport.ParseAddress(root.Get("Dest"))
	destination, badDestination := id.Parse(to.Host)
	forward, badForward := parseHopList(root.Child("Fwd"))
	reverse, badReverse := parseHopList(root.Child("Rvs"))
	r := routed{
		payload:     m.Without(message.JXTA, routerElement),
		source:      source,
		destination: destination,
		service:     to.Service,
		param:       to.Param,
		forward:     forward,
		reverse:     reverse,
	}
	if route, err := adv.ParseRoute(root.Child("jxta:RA")); err == nil && route.Peer == source {
		r.sourceRoute = &route
	}
	return r, errors.Join(badSource, badAddress, badDestination, badForward, badReverse)
}

func peersOf(hops []adv.AccessPoint) []id.ID {
	var peers []id.ID
	for _, hop := range hops {
		peers = append(peers, hop.Peer)
	}
	return peers
}
