// Package endpointsvc implements endpoint.Service, with what the other services need of it besides.
package endpointsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/internal/transport"
)

// Handler takes messages on the goroutine that reads their connection, so it must not block.
type Handler = func(endpoint.Incoming)

const defaultKeepAlive = 8 * time.Second

type listenerKey struct{ service, param string }

// Service is one peer's endpoint.
type Service struct {
	sealed.Mark
	config    endpoint.Config
	options   transport.Options
	self      id.ID
	log       *slog.Logger
	addresses []string
	multicast *transport.Multicast
	events    event.Listeners[endpoint.Event]
	routes    *expiring.Map[id.ID, route]
	queued    atomic.Int64 // bytes waiting in all queues

	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	// mu guards the fields below. Methods whose names end in Locked run with it held.
	mu         sync.Mutex
	closed     bool
	serve      []func(context.Context) // run by Start
	listeners  map[listenerKey]*Handler
	links      map[id.ID][]*link // admitted connections, the best last
	searches   map[id.ID]*search
	defaultHop adv.AccessPoint
	relay      adv.AccessPoint
	forwarding bool
	finder     Finder
	keeper     Keeper
	traffic    endpoint.Traffic
}

// New opens the configured ports. Nothing is accepted on them until Start. A nil network is the system's.
func New(self id.ID, config endpoint.Config, network transport.Network) (*Service, error) {
	switch {
	case config.KeepAlive < 0:
		return nil, errors.New("the keep-alive time cannot be negative")
	case slices.ContainsFunc(config.Secrets, func(secret []byte) bool { return len(secret) == 0 }):
		return nil, errors.New("an empty secret would admit anyone: give one of random bytes, or none")
	case config.MulticastInterface != "" && len(config.Secrets) > 0 && !config.AdmitStrangers:
		return nil, errors.New("multicast cannot check the secret: turn it off, or admit strangers")
	}
	options := transport.Options{
		Self:      self,
		KeepAlive: cmp.Or(config.KeepAlive, defaultKeepAlive),
		Proxy:     config.HTTPProxy,
		Network:   network,
	}
	s := &Service{
		config:    config,
		options:   options,
		self:      self,
		log:       cmp.Or(config.Log, slog.New(slog.DiscardHandler)),
		routes:    expiring.New[id.ID, route](maxRoutes, routeLifetime),
		listeners: map[listenerKey]*Handler{},
		links:     map[id.ID][]*link{},
		searches:  map[id.ID]*search{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if err := s.listen(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Start begins to accept connections, once the services above are listening.
func (s *Service) Start() {
	s.mu.Lock()
	serve := s.serve
	s.serve = nil
	s.mu.Unlock()
	for _, task := range serve {
		s.Go(task)
	}
}

// Close gives queued messages a moment to leave, closes every connection and waits for all tasks.
func (s *Service) Close() {
	s.mu.Lock()
	var links []*link
	for _, each := range s.links {
		links = append(links, each...)
	}
	s.mu.Unlock()
	drain(links)
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.cancel()
	s.tasks.Wait()
}

// Go runs a task whose context ends when the endpoint closes. It reports false if that has happened already.
func (s *Service) Go(task func(context.Context)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.tasks.Go(func() { task(s.ctx) })
	}
	return !s.closed
}

// Every calls tick at intervals until the endpoint closes.
func (s *Service) Every(interval time.Duration, tick func()) {
	s.Go(func(ctx context.Context) {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				tick()
			case <-ctx.Done():
				return
			}
		}
	})
}

// Done is closed when the endpoint closes.
func (s *Service) Done() <-chan struct{} { return s.ctx.Done() }

// Err returns endpoint.ErrClosed once the endpoint has closed.
func (s *Service) Err() error {
	if s.ctx.Err() != nil {
		return endpoint.ErrClosed
	}
	return nil
}

// ID returns the local peer's ID.
func (s *Service) ID() id.ID { return s.self }

// Log returns the log that the peer's services share.
func (s *Service) Log() *slog.Logger { return s.log }

func (s *Service) Addresses() []string { return slices.Clone(s.addresses) }

func (s *Service) Traffic() endpoint.Traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.traffic
}

func (s *Service) Subscribe(listener func(endpoint.Event)) (remove func()) {
	return s.events.Add(listener)
}

func (s *Service) Listen(service, param string, handler Handler) (remove func()) {
	key := listenerKey{service, param}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners[key] = &handler
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.listeners[key] == &handler {
			delete(s.listeners, key)
		}
	}
}

// Deliver hands a message to the local service that it names.
func (s *Service) Deliver(in endpoint.Incoming) {
	s.mu.Lock()
	handler := cmp.Or(s.listeners[listenerKey{in.Service, in.Param}], s.listeners[listenerKey{in.Service, ""}])
	s.mu.Unlock()
	if handler == nil {
		s.Drop(in, errors.New("no such service"))
		return
	}
	(*handler)(in)
}

// Drop records why a service could not use a message.
func (s *Service) Drop(in endpoint.Incoming, reason error) {
	s.log.Debug("JXTA message dropped",
		"from", in.Source, "service", fmt.Sprintf("%.200s", in.Service), "reason", reason)
}

func (s *Service) countIn(bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.traffic.MessagesIn++
	s.traffic.BytesIn += int64(bytes)
	s.traffic.LastIn = time.Now()
}

func (s *Service) countOut(bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.traffic.MessagesOut++
	s.traffic.BytesOut += int64(bytes)
	s.traffic.LastOut = time.Now()
}
