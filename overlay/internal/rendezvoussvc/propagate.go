package rendezvoussvc

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	propagateService = "JxtaPropagate"
	propagateElement = "RendezVousPropagate" + names.Group
	maxMessageID     = 64
)

// propagation is a jxta:RendezVousPropagateMessage.
type propagation struct {
	id, service, param string
	ttl                int
	path               []id.ID
}

func (p propagation) onto(m message.Message) message.Message {
	root := document.New("jxta:RendezVousPropagateMessage", document.Text("MessageId", p.id),
		document.Text("DestSName", p.service), document.Text("DestSParam", p.param), document.Number("TTL", p.ttl))
	for _, peer := range p.path {
		root.Add(document.Text("Path", peer))
	}
	return m.With(message.XML(message.JXTA, propagateElement, root))
}

func parsePropagation(m message.Message) (propagation, error) {
	root, err := m.Document(message.JXTA, propagateElement)
	if err != nil {
		return propagation{}, err
	}
	p := propagation{
		id:      root.Get("MessageId"),
		service: root.Get("DestSName"),
		param:   root.Get("DestSParam"),
		ttl:     min(root.Int("TTL"), rendezvous.MaxTTL),
	}
	for _, step := range root.All("Path") {
		peer, err := id.Parse(step.Text)
		if err != nil {
			return propagation{}, err
		}
		p.path = append(p.path, peer)
	}
	if p.id == "" || len(p.id) > maxMessageID || len(p.path) > rendezvous.MaxTTL || !mayCarry(p.service) {
		return propagation{}, errors.New("propagation header lacks a usable ID, path or service")
	}
	return p, nil
}

// mayCarry keeps propagated messages, whose source nobody has checked, away from the services that manage peers.
func mayCarry(service string) bool {
	barred := []string{"", leaseService, viewService, propagateService, walkService, names.Relay}
	return !slices.Contains(barred, service)
}

func (s *Service) newPropagation(service, param string, ttl int) propagation {
	p := propagation{
		id:      names.NewUUID(),
		service: service,
		param:   param,
		ttl:     min(ttl, rendezvous.MaxTTL),
		path:    []id.ID{s.endpoint.ID()},
	}
	s.seen.Put(p.id, struct{}{})
	return p
}

// Steer says that a service passes on its own propagated messages, with Walk and Copy. Those of any other service
// are flooded.
func (s *Service) Steer(service string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.steered = append(s.steered, service)
}

func (s *Service) isSteered(service string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.steered, service)
}

func (s *Service) Propagate(service, param string, m message.Message, ttl int) error {
	if ttl < 1 || !mayCarry(service) {
		return errors.New("propagation needs a TTL of at least 1, and a service other than the rendezvous' own")
	}
	p := s.newPropagation(service, param, ttl)
	m = p.onto(m)
	multicast := s.endpoint.Multicast(propagateService, names.Group, m)
	if s.IsRendezvous() {
		return s.flood(m, p, true)
	}
	if lease, connected := s.Lease(); connected {
		return s.endpoint.Send(lease.Peer.ID, propagateService, names.Group, m)
	}
	if !multicast {
		return cmp.Or(s.endpoint.Err(), rendezvous.ErrNoLease)
	}
	return nil
}

// Copy propagates a message to the given peers alone.
func (s *Service) Copy(peers []id.ID, service, param string, m message.Message) {
	if len(peers) > 0 {
		_ = s.sendEach(peers, s.newPropagation(service, param, 1).onto(Payload(m)))
	}
}

// Payload returns a message without the elements that propagation and walks add.
func Payload(m message.Message) message.Message {
	return m.Without(message.JXTA, propagateElement, walkElement, walkServiceElement, walkParamElement)
}

// flood sends to the clients and to other rendezvous. The first rendezvous tells its whole view; the rest tell
// their neighbours, which covers members that the first did not know.
func (s *Service) flood(m message.Message, p propagation, first bool) error {
	peers := []id.ID{s.neighbour(up), s.neighbour(down)}
	if first {
		peers = s.Ranks()
	}
	for _, lease := range s.Clients() {
		peers = append(peers, lease.Peer.ID)
	}
	peers = slices.DeleteFunc(peers, func(peer id.ID) bool { return peer == "" || slices.Contains(p.path, peer) })
	return s.sendEach(peers, m)
}

// sendEach fails only for a message that is too large for any peer. A peer whose queue is full just misses it.
func (s *Service) sendEach(peers []id.ID, m message.Message) error {
	for _, peer := range peers {
		if !s.endpoint.WantsPropagation(peer) {
			continue
		}
		if err := s.endpoint.Send(peer, propagateService, names.Group, m); errors.Is(err, message.ErrTooLarge) {
			return err
		}
	}
	return nil
}

func (s *Service) hearPropagated(in endpoint.Incoming) error {
	p, err := parsePropagation(in.Message)
	if err != nil {
		return err
	}
	if p.ttl <= 0 || slices.Contains(p.path, s.endpoint.ID()) {
		return nil
	}
	fromClient := s.HasClient(in.Source)
	fromMember := s.HasMember(in.Source)
	fromStranger := !fromClient && !fromMember
	payload := Payload(in.Message)
	if s.seen.Put(p.id, struct{}{}) {
		_, neighbour := s.endpoint.Neighbour(in.Source)
		if s.IsRendezvous() && fromStranger && neighbour && !in.Multicast {
			_ = s.sendLease(in.Source, cancelElement) // it believes in a lease that it does not have
		}
		origin := in.Source
		if len(p.path) > 0 {
			origin = p.path[0]
		}
		s.endpoint.Deliver(endpoint.Incoming{
			Message:   payload,
			Source:    origin,
			Service:   p.service,
			Param:     p.param,
			Multicast: in.Multicast,
		})
	}
	// What has been passed on is remembered apart from what has been seen: the first copy to arrive may be one that
	// must stop here, having taken a detour or been overheard on the LAN, and a later copy must still go on.
	if s.isSteered(p.service) || p.ttl == 1 || fromStranger || !s.passed.Put(p.id, struct{}{}) {
		return nil
	}
	p.ttl--
	p.path = append(p.path, s.endpoint.ID())
	m := p.onto(payload)
	if !in.Multicast {
		s.endpoint.Multicast(propagateService, names.Group, m)
	}
	return s.flood(m, p, fromClient)
}
