package rendezvoussvc

import (
	"errors"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

// The elements of lease messages.
const (
	requestElement = "Connect"
	cancelElement  = "Disconnect"
	grantElement   = "RdvAdvReply"
	grantorElement = "ConnectedPeer"
	lengthElement  = "ConnectedLease"

	maxLease = 24 * time.Hour
)

// client is an edge that holds a lease from this rendezvous.
type client struct {
	rendezvous.Lease
	expiry *time.Timer
}

func (s *Service) hearLease(in endpoint.Incoming) error {
	for _, name := range []string{requestElement, cancelElement, grantElement} {
		if !in.Message.Has(message.JXTA, name) {
			continue
		}
		root, err := in.Message.Document(message.JXTA, name)
		if err != nil {
			return err
		}
		sender, err := adv.ParsePeer(root)
		switch {
		case err != nil:
			return err
		case sender.ID != in.Source:
			return errors.New("lease message is in another peer's name")
		case name == requestElement:
			return s.grant(sender)
		case name == grantElement:
			s.acceptGrant(sender, millis.Parse(in.Message.Text(message.JXTA, lengthElement), maxLease))
		default:
			s.removeClient(sender.ID, rendezvous.ClientDisconnected)
			s.acceptGrant(sender, 0)
		}
		return nil
	}
	return errors.New("not a lease message")
}

// sendLease sends the local advertisement under the given name.
func (s *Service) sendLease(peer id.ID, name string, more ...message.Element) error {
	m := message.Message{message.XML(message.JXTA, name, s.Advertisement().Document())}
	return s.endpoint.Send(peer, leaseService, names.Group, append(m, more...))
}

func (s *Service) grant(edge adv.Peer) error {
	length := s.config.Lease
	if s.config.LeaseFor != nil && s.IsRendezvous() {
		length = s.config.LeaseFor(edge)
	}
	s.mu.Lock()
	previous, renewal := s.clients[edge.ID]
	noRoom := !renewal && len(s.clients) >= s.config.MaxClients
	if !s.isRendezvous || length <= 0 || noRoom {
		s.mu.Unlock()
		s.removeClient(edge.ID, rendezvous.ClientDisconnected)
		// JXSE refuses by not answering. A cancellation is understood too, and sends the edge elsewhere at once.
		refused := errors.New("lease refused: not a rendezvous, full, or not for this peer")
		return errors.Join(refused, s.sendLease(edge.ID, cancelElement))
	}
	kind := rendezvous.ClientConnected
	if renewal {
		kind = rendezvous.ClientRenewed
		previous.expiry.Stop()
	}
	granted := &client{Lease: rendezvous.Lease{Peer: edge, Expires: time.Now().Add(length)}}
	granted.expiry = time.AfterFunc(length, func() { s.expire(granted) })
	s.clients[edge.ID] = granted
	s.mu.Unlock()

	s.removeMember(edge.ID) // in case it was a rendezvous until now
	s.endpoint.Learn(edge.Route)
	s.events.Tell(rendezvous.Event{Kind: kind, Peer: edge})
	return s.sendLease(edge.ID, grantElement,
		message.Text(message.JXTA, grantorElement, string(s.endpoint.ID())),
		message.Text(message.JXTA, lengthElement, millis.Format(length)))
}

func (s *Service) expire(c *client) {
	s.mu.Lock()
	current := s.clients[c.Peer.ID] == c
	s.mu.Unlock()
	if current {
		s.removeClient(c.Peer.ID, rendezvous.ClientFailed)
	}
}

// suspectClient ends the lease of an edge whose connection has closed, unless it has another way to be reached.
func (s *Service) suspectClient(peer id.ID) {
	s.mu.Lock()
	c := s.clients[peer]
	s.mu.Unlock()
	if c != nil && len(c.Peer.Route.Addresses) == 0 {
		s.removeClient(peer, rendezvous.ClientFailed)
	}
}

func (s *Service) removeClient(peer id.ID, kind rendezvous.EventKind) {
	s.mu.Lock()
	c := s.clients[peer]
	delete(s.clients, peer)
	s.mu.Unlock()
	if c != nil {
		c.expiry.Stop()
		s.events.Tell(rendezvous.Event{Kind: kind, Peer: c.Peer})
	}
}

func (s *Service) Dismiss(edge id.ID) {
	if s.HasClient(edge) {
		_ = s.sendLease(edge, cancelElement)
		s.removeClient(edge, rendezvous.ClientDisconnected)
	}
}

func (s *Service) dismissClients() {
	for _, lease := range s.Clients() {
		s.Dismiss(lease.Peer.ID)
	}
}

func (s *Service) HasClient(peer id.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clients[peer] != nil
}

func (s *Service) Clients() []rendezvous.Lease {
	s.mu.Lock()
	defer s.mu.Unlock()
	leases := make([]rendezvous.Lease, 0, len(s.clients))
	for _, c := range s.clients {
		leases = append(leases, c.Lease)
	}
	return sortLeases(leases)
}
