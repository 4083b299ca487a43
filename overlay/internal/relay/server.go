// Package relay is JXTA's relay service. A peer that cannot be dialled leases a place at a relay and advertises it
// as the way in; the relay keeps that peer's messages while it is between connections.
package relay

import (
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	namespace    = "relay"
	maxLease     = time.Hour
	maxClients   = 2000
	maxKept      = 20 // for each client
	maxKeptBytes = 16 << 20
	// maxAbsence is how long messages are kept for a client, after which it may well be at another relay.
	maxAbsence = time.Minute
)

type kept struct {
	size   int
	resend func()
}

type client struct {
	expires time.Time
	left    time.Time // when its last connection closed
	kept    []kept
}

// lapsed reports whether the lease has run out, or the client has been away for too long. A client that is not
// connected may have no time of leaving yet, since the relay is told a moment after the connection closes.
func (c *client) lapsed(now time.Time, connected bool) bool {
	longAway := !connected && !c.left.IsZero() && now.Sub(c.left) > maxAbsence
	return c.expires.Before(now) || longAway
}

// Service is one peer's relay service. It can always be a client, and is a server between Serve and Stop.
type Service struct {
	endpoint *endpointsvc.Service
	name     string
	answers  event.Listeners[answer]

	// mu guards the fields below. Methods whose names end in Locked run with it held.
	mu        sync.Mutex
	serving   bool
	clients   map[id.ID]*client
	keptBytes int
	relay     id.ID // the relay that this peer has a lease from
	renewal   *time.Timer
}

// New starts the service. The name labels its advertisement.
func New(ep *endpointsvc.Service, name string) *Service {
	s := &Service{endpoint: ep, name: name, clients: map[id.ID]*client{}}
	ep.Listen(names.Relay, "", s.hear)
	ep.SetKeeper(s.keep)
	ep.Subscribe(s.hearEndpoint)
	return s
}

// Serve begins to grant leases. The endpoint must be set to forward, as a rendezvous' is.
func (s *Service) Serve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.serving = true
}

// Stop ends every lease that was granted.
func (s *Service) Stop() {
	s.mu.Lock()
	clients := s.clients
	s.serving = false
	s.clients = map[id.ID]*client{}
	s.keptBytes = 0
	s.mu.Unlock()
	for peer := range clients {
		_ = s.respond(peer, "disconnected")
	}
}

// Clients returns how many peers hold a lease.
func (s *Service) Clients() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expireLocked()
	return len(s.clients)
}

func (s *Service) hear(in endpoint.Incoming) {
	if in.Message.Has(namespace, "response") {
		s.hearResponse(in)
		return
	}
	request := in.Param // as it is in the destination of a connection
	if in.Message.Has(namespace, "request") {
		request = in.Message.Text(namespace, "request")
	}
	var err error
	// A request is connect,LEASE,keep|flush,WANTS-ADVERTISEMENT or disconnect. The commas fill in missing fields.
	fields := strings.Split(request+",,,", ",")
	switch fields[0] {
	case "connect":
		err = s.grant(in.Source, millis.Parse(fields[1], maxLease), fields[2] == "flush", fields[3] == "true")
	case "disconnect":
		s.mu.Lock()
		s.removeLocked(in.Source)
		s.mu.Unlock()
	default:
		err = errors.New("not a relay request")
	}
	if err != nil {
		s.endpoint.Drop(in, err)
	}
}

func (s *Service) grant(peer id.ID, lease time.Duration, flush, wantsAdvertisement bool) error {
	if lease == 0 {
		lease = maxLease
	}
	_, connected := s.endpoint.Neighbour(peer)
	s.mu.Lock()
	s.expireLocked()
	noRoom := s.clients[peer] == nil && len(s.clients) == maxClients
	if !s.serving || !connected || noRoom {
		s.mu.Unlock()
		return s.respond(peer, "disconnected")
	}
	waiting := s.removeLocked(peer)
	s.clients[peer] = &client{expires: time.Now().Add(lease)}
	s.mu.Unlock()

	elements := []message.Element{message.Text(namespace, "lease", millis.Format(lease))}
	if wantsAdvertisement {
		own := adv.Rendezvous{Service: names.Relay, Name: s.name, Route: s.endpoint.Route()}
		elements = append(elements, message.XML(namespace, "relayAdv", own.Document()))
	}
	err := s.respond(peer, "connected", elements...)
	if !flush {
		for _, each := range waiting {
			each.resend()
		}
	}
	return err
}

func (s *Service) respond(peer id.ID, response string, more ...message.Element) error {
	m := append(message.Message{message.Text(namespace, "response", response)}, more...)
	return s.endpoint.SendDirect(peer, names.Relay, s.endpoint.ID().Unique(), m)
}

// removeLocked ends a lease and returns what was kept for it.
func (s *Service) removeLocked(peer id.ID) []kept {
	c := s.clients[peer]
	if c == nil {
		return nil
	}
	delete(s.clients, peer)
	for _, each := range c.kept {
		s.keptBytes -= each.size
	}
	return c.kept
}

func (s *Service) expireLocked() {
	now := time.Now()
	for peer, c := range s.clients {
		if _, connected := s.endpoint.Neighbour(peer); c.lapsed(now, connected) {
			s.removeLocked(peer)
		}
	}
}

func (s *Service) keep(peer id.ID, size int, resend func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.clients[peer]
	if c == nil || c.lapsed(time.Now(), false) || len(c.kept) == maxKept || s.keptBytes+size > maxKeptBytes {
		return false
	}
	c.kept = append(c.kept, kept{size, resend})
	s.keptBytes += size
	return true
}

func (s *Service) hearEndpoint(e endpoint.Event) {
	if e.Kind == endpoint.Unlinked {
		s.release(e.Peer)
		s.answers.Tell(answer{relay: adv.AccessPoint{Peer: e.Peer}}) // a request that was open is thereby refused
	}
	s.mu.Lock()
	if c := s.clients[e.Peer]; c != nil && e.Kind == endpoint.Unlinked {
		c.left = time.Now()
	}
	s.mu.Unlock()
}
