// Package rendezvoussvc implements rendezvous.Service, with what the other services need of it besides.
package rendezvoussvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

// Dialler opens a connection to a seed.
type Dialler func(ctx context.Context, address string) (id.ID, error)

const (
	leaseService = names.Rendezvous
	maxSeen      = 8192
	seenLifetime = 10 * time.Minute

	defaultLease        = 20 * time.Minute
	defaultMaxClients   = 2000
	defaultViewInterval = 5 * time.Second
)

// Service is one peer's rendezvous service.
type Service struct {
	sealed.Mark
	endpoint   *endpointsvc.Service
	config     rendezvous.Config
	dial       Dialler
	events     event.Listeners[rendezvous.Event]
	seen       *expiring.Map[string, struct{}]       // propagated messages that have been delivered
	passed     *expiring.Map[string, struct{}]       // and those that have been passed on
	alternates *expiring.Map[id.ID, adv.AccessPoint] // rendezvous that an edge has been referred to
	connecting chan struct{}                         // holds a token while Connect runs
	wake       chan struct{}

	mu           sync.Mutex
	isRendezvous bool
	steered      []string
	lease        *held
	attempt      *attempt
	resting      bool   // Disconnect was called, and Connect has not been since
	lastFailed   string // the address of the rendezvous that failed last
	clients      map[id.ID]*client
	view         map[id.ID]*member
	dialling     map[string]bool
}

// New starts the service as an edge. Seeds are dialled with dial, or directly if it is nil.
func New(ep *endpointsvc.Service, config rendezvous.Config, dial Dialler) (*Service, error) {
	for _, seed := range config.Seeds {
		if _, err := endpoint.CheckAddress(seed); err != nil {
			return nil, fmt.Errorf("seed: %w", err)
		}
	}
	if min(config.Lease, config.ViewInterval) < 0 || config.MaxClients < 0 {
		return nil, errors.New("the lease, the view interval and the number of clients cannot be negative")
	}
	config.Seeds = slices.Clone(config.Seeds)
	config.Lease = cmp.Or(config.Lease, defaultLease)
	config.MaxClients = cmp.Or(config.MaxClients, defaultMaxClients)
	config.ViewInterval = cmp.Or(config.ViewInterval, defaultViewInterval)
	if dial == nil {
		dial = ep.Dial
	}
	s := &Service{
		endpoint:   ep,
		config:     config,
		dial:       dial,
		seen:       expiring.New[string, struct{}](maxSeen, seenLifetime),
		passed:     expiring.New[string, struct{}](maxSeen, seenLifetime),
		alternates: expiring.New[id.ID, adv.AccessPoint](maxAlternates, 24*time.Hour),
		connecting: make(chan struct{}, 1),
		wake:       make(chan struct{}, 1),
		clients:    map[id.ID]*client{},
		view:       map[id.ID]*member{},
		dialling:   map[string]bool{},
	}
	s.listen(leaseService, names.Group, s.hearLease)
	s.listen(viewService, names.Group, s.hearView)
	s.listen(propagateService, names.Group, s.hearPropagated)
	s.listen(walkService, walkParam, s.hearWalked)
	ep.Subscribe(s.hearEndpoint)
	return s, nil
}

// Start begins to seek a lease or other rendezvous, once the services above are listening.
func (s *Service) Start() {
	s.endpoint.Go(s.maintain)
}

func (s *Service) listen(service, param string, handle func(endpoint.Incoming) error) {
	s.endpoint.Listen(service, param, func(in endpoint.Incoming) {
		if err := handle(in); err != nil {
			s.endpoint.Drop(in, err)
		}
	})
}

func (s *Service) Subscribe(listener func(rendezvous.Event)) (remove func()) {
	return s.events.Add(listener)
}

func (s *Service) Advertisement() adv.Peer {
	return adv.Peer{ID: s.endpoint.ID(), Name: s.config.Name, Route: s.endpoint.Route(), Rendezvous: s.IsRendezvous()}
}

func (s *Service) IsRendezvous() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.isRendezvous
}

func (s *Service) BecomeRendezvous() {
	if !s.changeRole(true) {
		return
	}
	s.cancelLease()
	s.endpoint.SetForwarding(true)
	s.events.Tell(rendezvous.Event{Kind: rendezvous.BecameRendezvous, Peer: s.Advertisement()})
	wake.Up(s.wake)
}

func (s *Service) BecomeEdge() {
	if !s.changeRole(false) {
		return
	}
	s.dismissClients()
	s.leaveView()
	s.endpoint.SetForwarding(false)
	s.events.Tell(rendezvous.Event{Kind: rendezvous.BecameEdge, Peer: s.Advertisement()})
	wake.Up(s.wake)
}

// Leave tells the other peers that this one is going, whatever its role.
func (s *Service) Leave() {
	s.Disconnect()
	s.BecomeEdge()
}

func (s *Service) changeRole(toRendezvous bool) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed = s.isRendezvous != toRendezvous
	s.isRendezvous = toRendezvous
	return changed
}

// maintain does the periodic work of the current role, and sleeps for as long as there is none.
func (s *Service) maintain(ctx context.Context) {
	var retry backoff
	for {
		pause := s.config.ViewInterval
		if s.IsRendezvous() {
			s.maintainView()
		} else {
			pause = s.maintainLease(ctx, &retry)
		}
		select {
		case <-time.After(pause):
		case <-s.wake:
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) hearEndpoint(e endpoint.Event) {
	switch e.Kind {
	case endpoint.Unlinked:
		s.loseLease(e.Peer)
		s.suspectMember(e.Peer)
		s.suspectClient(e.Peer)
	case endpoint.Unreachable:
		if _, connected := s.endpoint.Neighbour(e.Peer); !connected {
			s.removeClient(e.Peer, rendezvous.ClientFailed)
		}
	case endpoint.Linked:
	}
}

func sortLeases(leases []rendezvous.Lease) []rendezvous.Lease {
	slices.SortFunc(leases, func(a, b rendezvous.Lease) int { return cmp.Compare(a.Peer.ID, b.Peer.ID) })
	return leases
}
