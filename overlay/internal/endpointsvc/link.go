package endpointsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	maxLinkQueue    = 2 << 20
	maxTotalQueue   = 64 << 20
	maxLinksPerPeer = 4
	drainTimeout    = time.Second
)

// link is one connection to a neighbour, with its queue.
type link struct {
	transport.Ends
	service    *Service
	conn       transport.Conn
	admitted   chan struct{} // closed once the link may be used
	done       chan struct{} // closed once it has been closed and forgotten
	member     atomic.Bool   // the neighbour has proved the secret
	introduced atomic.Bool   // it has been sent the local route
	admission  admission     // used by the reading goroutine alone

	mu      sync.Mutex
	queue   [][]byte
	bytes   int
	writing chan struct{} // while a writer runs; it closes this when it has emptied the queue
}

// Dial also takes an address that names a service. Opening the connection then counts as an empty message to that
// service, which is how a relay is asked for a lease.
func (s *Service) Dial(ctx context.Context, address string) (id.ID, error) {
	parsed, err := transport.ParseAddress(address)
	if err == nil {
		parsed.Host, err = parsed.HostPort()
	}
	if err := cmp.Or(err, s.Err()); err != nil {
		return "", err
	}
	peer, found := s.dialled(parsed.Protocol + "://" + parsed.Host)
	if found && parsed.Service == "" {
		return peer, nil
	}
	conn, err := transport.Dial(ctx, s.options, parsed)
	if err != nil {
		return "", err
	}
	if conn.Ends().Peer == s.self {
		conn.Close()
		return "", fmt.Errorf("%s is this peer itself", address)
	}
	l := s.adopt(conn)
	select {
	case <-l.admitted:
		return l.Peer, nil
	case <-l.done:
		return "", fmt.Errorf("%s: %w", l.Remote, cmp.Or(s.Err(), endpoint.ErrNotAdmitted))
	case <-ctx.Done():
		conn.Close()
		return "", ctx.Err()
	}
}

func (s *Service) dialled(address string) (id.ID, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for peer, links := range s.links {
		if slices.ContainsFunc(links, func(l *link) bool { return l.Dialled && l.Remote == address }) {
			return peer, true
		}
	}
	return "", false
}

func (s *Service) HangUp(peer id.ID) {
	s.mu.Lock()
	links := slices.Clone(s.links[peer])
	s.mu.Unlock()
	drain(links)
	for _, l := range links {
		l.conn.Close()
		s.forget(l)
	}
}

func (s *Service) Neighbour(peer id.ID) (address string, connected bool) {
	if l := s.linkTo(peer); l != nil {
		return l.Remote, true
	}
	return "", false
}

// WantsPropagation reports false for a neighbour whose welcome asked not to be sent propagated messages.
func (s *Service) WantsPropagation(peer id.ID) bool {
	l := s.linkTo(peer)
	return l == nil || !l.NoPropagate
}

// SendDirect sends to a service of a neighbour without the router.
func (s *Service) SendDirect(peer id.ID, service, param string, m message.Message) error {
	l := s.linkTo(peer)
	if l == nil {
		return fmt.Errorf("%s is not a neighbour", peer)
	}
	return l.send(service, param, m)
}

func (s *Service) linkTo(peer id.ID) *link {
	s.mu.Lock()
	defer s.mu.Unlock()
	if links := s.links[peer]; len(links) > 0 {
		return links[len(links)-1]
	}
	return nil
}

// adopt takes charge of a new connection.
func (s *Service) adopt(conn transport.Conn) *link {
	l := &link{Ends: conn.Ends(), service: s, conn: conn, admitted: make(chan struct{}), done: make(chan struct{})}
	if l.Peer == s.self || !s.Go(l.run) {
		conn.Close()
		close(l.done)
	}
	return l
}

func (l *link) run(ctx context.Context) {
	defer close(l.done)
	defer l.service.forget(l)
	defer l.conn.Close()
	defer context.AfterFunc(ctx, func() { l.conn.Close() })()
	defer l.beginAdmission()()
	for {
		m, err := l.conn.Read()
		if err == nil {
			l.service.countIn(m.Size())
			err = l.receive(m)
		}
		if err != nil {
			l.service.log.Debug("JXTA connection closed", "peer", l.Peer, "address", l.Remote, "reason", err)
			return
		}
	}
}

func (l *link) receive(m message.Message) error {
	to, err := transport.ParseAddress(m.Text(message.JXTA, names.DestinationAddress))
	if err == nil && !m.Has(message.JXTA, names.SourceAddress) {
		err = errors.New("no source address")
	}
	m = m.Without(message.JXTA, names.SourceAddress, names.DestinationAddress)
	in := endpoint.Incoming{Message: m, Source: l.Peer, Service: to.Service, Param: to.Param}
	switch {
	case err != nil:
		l.service.Drop(in, err)
	case to.Service == admissionService:
		return l.hearAdmission(in.Message)
	case !l.isAdmitted():
		return l.admission.holdBack(in)
	default:
		l.dispatch(in)
	}
	return nil
}

func (l *link) dispatch(in endpoint.Incoming) {
	if l.impersonates(l.Peer) {
		l.service.Drop(in, errImpostor)
	} else if in.Service != names.Router {
		l.service.Deliver(in)
	} else if err := l.service.receiveRouted(l, in.Message); err != nil {
		l.service.Drop(in, err)
	}
}

// register makes l the way to its peer, unless it is a stranger's and a member has the same ID.
func (s *Service) register(l *link) {
	s.mu.Lock()
	links := append(slices.DeleteFunc(s.links[l.Peer], func(other *link) bool { return other == l }), l)
	slices.SortStableFunc(links, func(a, b *link) int { return rank(a) - rank(b) })
	var surplus *link
	if len(links) > maxLinksPerPeer {
		surplus = links[0]
		links = links[1:]
	}
	s.links[l.Peer] = links
	s.wakeSearchLocked(l.Peer)
	s.mu.Unlock()
	if surplus != nil {
		surplus.conn.Close()
	}
}

func rank(l *link) int {
	if l.member.Load() {
		return 1
	}
	return 0
}

func (s *Service) forget(l *link) {
	s.mu.Lock()
	before := len(s.links[l.Peer])
	s.links[l.Peer] = slices.DeleteFunc(s.links[l.Peer], func(other *link) bool { return other == l })
	none := len(s.links[l.Peer]) == 0
	if none {
		delete(s.links, l.Peer)
	}
	tell := none && before > 0 && !s.closed
	s.mu.Unlock()
	if tell {
		s.events.Tell(endpoint.Event{Kind: endpoint.Unlinked, Peer: l.Peer})
	}
}

func (l *link) send(service, param string, m message.Message) error {
	encoded, err := transport.Addressed(m, l.Local, transport.Scoped(l.Remote, service, param)).MarshalBinary()
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// An empty queue always takes a message, so that slow neighbours cannot starve the rest.
	full := l.bytes+len(encoded) > maxLinkQueue || l.service.queued.Load() > maxTotalQueue
	if l.bytes > 0 && full {
		return endpoint.ErrBusy
	}
	if l.writing == nil {
		if !l.service.Go(l.write) {
			return endpoint.ErrClosed
		}
		l.writing = make(chan struct{})
	}
	l.queue = append(l.queue, encoded)
	l.bytes += len(encoded)
	l.service.queued.Add(int64(len(encoded)))
	return nil
}

// write empties the queue and ends, so that an idle neighbour costs one goroutine and not two.
func (l *link) write(context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.queue) > 0 {
		encoded := l.queue[0]
		l.queue[0] = nil
		l.queue = l.queue[1:]
		l.mu.Unlock()
		l.service.countOut(len(encoded))
		err := l.conn.Write(encoded)
		// After a hang-up the reader closes the connection, once it has the neighbour's last words. They may
		// cancel a lease.
		if err != nil && !errors.Is(err, transport.ErrHungUp) {
			l.conn.Close()
		}
		l.mu.Lock()
		l.bytes -= len(encoded)
		l.service.queued.Add(-int64(len(encoded)))
	}
	close(l.writing)
	l.queue, l.writing = nil, nil
}

func drain(links []*link) {
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	for _, l := range links {
		l.mu.Lock()
		writing := l.writing
		l.mu.Unlock()
		if writing != nil {
			select {
			case <-writing:
			case <-ctx.Done():
			}
		}
	}
}
