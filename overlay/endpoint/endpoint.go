// Package endpoint is JXTA's endpoint service. It keeps connections to neighbours over TCP and HTTP, routes
// messages to any peer through them, and hands arriving messages to the services that listen.
//
// Delivery is best effort. No method that sends ever waits for the network.
package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

// Config sets up the transports. The zero value listens nowhere and talks to any peer.
type Config struct {
	// ListenTCP and ListenHTTP are HOST:PORT, or empty for a peer that only dials.
	ListenTCP, ListenHTTP string
	// Public lists the tcp:// and http:// addresses to advertise, where they are not the ones listened on.
	Public []string
	// HTTPProxy, if set, carries the HTTP transport.
	HTTPProxy *url.URL
	// MulticastInterface turns on LAN multicast, on that interface.
	MulticastInterface string
	// MulticastGroup is 224.0.1.85:1234 by default.
	MulticastGroup netip.AddrPort
	// KeepAlive is how long a connection may be idle before it is probed; a silent neighbour is given up a
	// quarter later. Shorter fails over sooner and costs more bytes. The default is 8 s.
	KeepAlive time.Duration
	// Secrets are proved to every neighbour, which must prove one of them too unless AdmitStrangers is set.
	// There are several only while one is replacing another.
	Secrets        [][]byte
	AdmitStrangers bool
	// NeverDialUnasked stops the router from opening connections to the addresses in routes, even with no gateway.
	NeverDialUnasked bool
	// Log hears why messages and connections are dropped, at debug level.
	Log *slog.Logger
}

// Errors that sending can return.
var (
	ErrBusy   = errors.New("the queue to that peer is full: send more slowly")
	ErrClosed = errors.New("the peer has been closed")
)

// Incoming is a message that has arrived for a service.
type Incoming struct {
	Message        message.Message
	Source         id.ID
	Service, Param string
	Multicast      bool // it came in a datagram to the whole LAN
}

// Handler takes messages on the goroutine that reads their connection, so it must not block.
type Handler func(Incoming)

// EventKind says what happened to a peer.
type EventKind int

// The kinds of event.
const (
	Linked      EventKind = iota // it has a new connection to this peer
	Unlinked                     // its last connection has closed
	Unreachable                  // no way to it was found, and messages to it were dropped
)

// Event tells of a change in how a peer can be reached.
type Event struct {
	Kind EventKind
	Peer id.ID
}

// Traffic counts messages on the transports.
type Traffic struct {
	MessagesIn, MessagesOut int64
	BytesIn, BytesOut       int64
	LastIn, LastOut         time.Time
}

type listenerKey struct{ service, param string }

// Service is one peer's endpoint.
type Service struct {
	config    Config
	options   transport.Options
	self      id.ID
	log       *slog.Logger
	addresses []string
	multicast *transport.Multicast
	events    event.Listeners[Event]
	routes    *expiring.Map[id.ID, route]
	queued    atomic.Int64 // bytes waiting in all queues

	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu         sync.Mutex
	closed     bool
	serve      []func(context.Context) // run by Start
	listeners  map[listenerKey]*Handler
	links      map[id.ID][]*link // admitted connections, the best last
	searches   map[id.ID]*search
	gateway    adv.AccessPoint
	relay      adv.AccessPoint
	forwarding bool
	finder     Finder
	keeper     Keeper
	traffic    Traffic
}

// New opens the configured ports. Nothing is accepted on them until Start.
func New(self id.ID, config Config) (*Service, error) {
	if config.MulticastInterface != "" && len(config.Secrets) > 0 && !config.AdmitStrangers {
		return nil, errors.New("multicast cannot check the secret: turn it off, or admit strangers")
	}
	s := &Service{
		config:    config,
		options:   transport.Options{Self: self, KeepAlive: cmp.Or(config.KeepAlive, 8*time.Second), Proxy: config.HTTPProxy},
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

// ID returns the local peer's ID.
func (s *Service) ID() id.ID { return s.self }

// Log returns the log that the peer's services share.
func (s *Service) Log() *slog.Logger { return s.log }

// Addresses returns the addresses at which the peer can be dialled, TCP first.
func (s *Service) Addresses() []string { return slices.Clone(s.addresses) }

// Traffic returns the counts so far.
func (s *Service) Traffic() Traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.traffic
}

// Subscribe adds a listener for events, which must not block.
func (s *Service) Subscribe(listener func(Event)) (remove func()) {
	return s.events.Add(listener)
}

// Listen gives a service's messages to handler, in place of any earlier one. An empty param takes every param
// that has no handler of its own.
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
func (s *Service) Deliver(in Incoming) {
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
func (s *Service) Drop(in Incoming, reason error) {
	s.log.Debug("JXTA message dropped", "from", in.Source, "service", fmt.Sprintf("%.200s", in.Service), "reason", reason)
}

// CheckAddress reports why an address cannot be dialled, and otherwise returns its HOST:PORT.
func CheckAddress(address string) (hostPort string, err error) {
	parsed, err := transport.ParseAddress(address)
	if err != nil {
		return "", err
	}
	return parsed.HostPort()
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
