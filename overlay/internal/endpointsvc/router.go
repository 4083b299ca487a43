package endpointsvc

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	maxRoutes     = 16384
	routeLifetime = 20 * time.Minute
	// These are kept free in each message for the elements that are added on the way.
	headerRoom     = 16 << 10
	headerElements = 8
)

// route is the latest word on how to reach a peer.
type route struct {
	addresses []string
	hops      []id.ID
}

func (s *Service) Send(peer id.ID, service, param string, m message.Message) error {
	if peer == "" || service == "" || strings.Contains(service, "/") {
		return errors.New("a message needs a peer, and a service whose name has no slash")
	}
	const maxSize = message.MaxSize - headerRoom
	const maxElements = message.MaxElements - headerElements
	if m.Size() > maxSize || len(m) > maxElements {
		return fmt.Errorf("%w, which leaves %d KiB and %d elements beside the headers: split it",
			message.ErrTooLarge, maxSize>>10, maxElements)
	}
	if peer == s.self {
		s.Deliver(endpoint.Incoming{Message: m, Source: s.self, Service: service, Param: param})
		return nil
	}
	return s.route(routed{payload: m, source: s.self, destination: peer, service: service, param: param})
}

func (s *Service) Route() adv.Route {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := adv.Route{AccessPoint: adv.AccessPoint{Peer: s.self, Addresses: s.Addresses()}}
	if s.relay.Peer != "" {
		own.Addresses = append(own.Addresses, "relay://"+s.self.Unique())
		own.Hops = []adv.AccessPoint{s.relay}
	} else if s.defaultHop.Peer != "" {
		own.Hops = []adv.AccessPoint{s.defaultHop}
	}
	return own
}

// SetDefaultHop names the neighbour, usually a rendezvous, through which this peer reaches and is reached by the
// rest. A peer with a default hop dials nobody of its own accord. The zero value clears it.
func (s *Service) SetDefaultHop(hop adv.AccessPoint) { s.setHop(&s.defaultHop, hop) }

// SetRelay names the relay to advertise in place of the default hop. The zero value clears it.
func (s *Service) SetRelay(relay adv.AccessPoint) { s.setHop(&s.relay, relay) }

func (s *Service) setHop(field *adv.AccessPoint, hop adv.AccessPoint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*field = hop
	for _, links := range s.links {
		for _, l := range links {
			l.introduced.Store(false)
		}
	}
}

// SetForwarding says whether this peer passes on other peers' messages.
func (s *Service) SetForwarding(on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forwarding = on
}

func (s *Service) Learn(advertised adv.Route) {
	for _, hop := range advertised.Hops {
		if len(hop.Addresses) > 0 {
			s.remember(hop.Peer, route{addresses: hop.Addresses})
		}
	}
	s.remember(advertised.Peer, route{advertised.Addresses, peersOf(advertised.Hops)})
}

func (s *Service) remember(peer id.ID, r route) {
	if peer == "" || peer == s.self {
		return
	}
	known, _ := s.routes.Get(peer)
	if len(r.addresses) == 0 {
		r.addresses = known.addresses
	}
	if len(r.hops) == 0 {
		r.hops = known.hops
	}
	r.hops = r.hops[slices.Index(r.hops, s.self)+1:]
	s.routes.Put(peer, r)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeSearchLocked(peer)
}

func (s *Service) receiveRouted(from *link, m message.Message) error {
	r, err := parseRouted(m)
	if err != nil {
		return err
	}
	if r.source == s.self || slices.Contains(r.reverse, s.self) {
		return errors.New("routing loop")
	}
	if from.impersonates(r.source) {
		return errImpostor
	}
	if r.sourceRoute != nil {
		s.Learn(*r.sourceRoute)
	}
	if r.source != from.Peer {
		if !slices.Contains(r.reverse, from.Peer) {
			r.reverse = slices.Insert(r.reverse, 0, from.Peer)
		}
		s.remember(r.source, route{hops: r.reverse}) // the way that it came is the surest way back
	}
	if r.destination == s.self {
		s.Deliver(endpoint.Incoming{Message: r.payload, Source: r.source, Service: r.service, Param: r.param})
		return nil
	}
	s.mu.Lock()
	forwarding := s.forwarding
	s.mu.Unlock()
	if !forwarding || len(r.reverse) >= adv.MaxHops {
		return errors.New("this peer does not forward, or the path is too long")
	}
	r.reverse = slices.Insert(slices.Clone(r.reverse), 0, s.self)
	r.forward = r.forward[slices.Index(r.forward, s.self)+1:]
	return s.route(r)
}

func (s *Service) route(r routed) error {
	if s.joinSearch(r) {
		return nil
	}
	if sent, err := s.trySend(r); sent {
		return err
	}
	s.mu.Lock()
	keeper := s.keeper
	s.mu.Unlock()
	if keeper != nil && keeper(r.destination, r.payload.Size(), func() { _ = s.route(r) }) {
		return nil
	}
	return s.startSearch(r)
}

// trySend sends r if some existing connection leads towards its destination.
func (s *Service) trySend(r routed) (sent bool, err error) {
	l, forward := s.nextHop(r)
	if l == nil {
		return false, nil
	}
	r.forward = forward
	if r.source == s.self && !l.introduced.Swap(true) {
		r.sourceRoute = new(s.Route())
	}
	return true, l.send(names.Router, "", r.message(s.self))
}

func (s *Service) nextHop(r routed) (*link, []id.ID) {
	if l := s.linkTo(r.destination); l != nil {
		return l, nil
	}
	known, _ := s.routes.Get(r.destination)
	for _, path := range [][]id.ID{r.forward, known.hops} {
		// Join the path as late as possible, and never go back.
		for i, hop := range slices.Backward(path) {
			if hop == r.source || slices.Contains(r.reverse, hop) {
				break
			}
			if l := s.linkTo(hop); l != nil {
				return l, path[i:]
			}
		}
	}
	hop := s.defaultHopLink()
	hasRoute := len(known.hops) > 0 || len(known.addresses) > 0
	if hop != nil && hasRoute && len(known.hops) < adv.MaxHops && r.source == s.self {
		return hop, slices.Concat([]id.ID{hop.Peer}, known.hops)
	}
	return nil, nil
}

func (s *Service) defaultHopLink() *link {
	s.mu.Lock()
	hop := s.defaultHop.Peer
	s.mu.Unlock()
	return s.linkTo(hop)
}

// Knows reports whether there is a route to a peer, which a cached advertisement should then not replace.
func (s *Service) Knows(peer id.ID) bool {
	_, known := s.routes.Get(peer)
	return known
}
