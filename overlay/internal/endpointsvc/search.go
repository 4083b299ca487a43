package endpointsvc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
)

const (
	maxSearches    = 1024
	maxSearchQueue = 1 << 20
	searchRounds   = 3
	searchWait     = time.Second
	dialTimeout    = 5 * time.Second
)

// Finder asks other peers for routes, and is told of messages that could not be forwarded.
type Finder interface {
	// Find asks for a route to a peer. Answers come through Learn.
	Find(peer id.ID)
	// Failed tells the source of a message that this peer has no way to its destination.
	Failed(source, destination id.ID)
}

// Keeper may keep a message of the given size for a peer that is away, to call resend when it is back.
type Keeper func(peer id.ID, size int, resend func()) (kept bool)

// SetFinder sets who is asked for unknown routes.
func (s *Service) SetFinder(finder Finder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finder = finder
}

// SetKeeper sets who is offered messages that have no route, before one is sought.
func (s *Service) SetKeeper(keeper Keeper) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keeper = keeper
}

// search holds the messages for one peer while a way to it is sought. Service.mu guards it.
type search struct {
	waiting []routed
	bytes   int
	news    chan struct{}
}

func (s *Service) wakeSearchLocked(peer id.ID) {
	if pending := s.searches[peer]; pending != nil {
		wake.Up(pending.news)
	}
}

// joinSearch queues r behind the messages that already wait for its destination, if any do and there is room.
func (s *Service) joinSearch(r routed) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	pending := s.searches[r.destination]
	return pending != nil && s.enqueueLocked(pending, r)
}

func (s *Service) enqueueLocked(pending *search, r routed) bool {
	size := r.payload.Size() + headerRoom/4
	if pending.bytes+size > maxSearchQueue || s.queued.Load() > maxTotalQueue {
		return false
	}
	pending.waiting = append(pending.waiting, r)
	pending.bytes += size
	s.queued.Add(int64(size))
	return true
}

func (s *Service) startSearch(r routed) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return endpoint.ErrClosed
	}
	pending, running := s.searches[r.destination]
	if !running {
		pending = &search{news: make(chan struct{}, 1)}
	}
	if !running && len(s.searches) == maxSearches {
		return endpoint.ErrBusy
	}
	if !s.enqueueLocked(pending, r) {
		return endpoint.ErrBusy
	}
	if !running {
		s.searches[r.destination] = pending
		s.tasks.Go(func() {
			s.seek(s.ctx, r, pending.news)
			s.endSearch(r.destination, pending)
		})
	}
	return nil
}

// seek returns when there is a way to the destination of r, or when it has tried everything. It asks and dials
// at once, since a stale address may take seconds to fail.
func (s *Service) seek(ctx context.Context, r routed, news chan struct{}) {
	s.mu.Lock()
	finder := s.finder
	s.mu.Unlock()
	tried := map[id.ID]bool{r.source: true, s.self: true}
	dialling := make(chan struct{}, 1) // holds a token while a dial is under way
	ticker := time.NewTicker(searchWait)
	defer ticker.Stop()
	round := 0
	asked := -1 // the last round in which the finder was asked
	for round < searchRounds || len(dialling) > 0 {
		if l, _ := s.nextHop(r); l != nil {
			return
		}
		if len(dialling) == 0 {
			if at, found := s.nextToDial(r, tried); found {
				dialling <- struct{}{}
				s.Go(func(ctx context.Context) {
					_ = s.Reach(ctx, at)
					<-dialling
					wake.Up(news)
				})
			}
		}
		if finder != nil && asked < round && round < searchRounds {
			asked = round
			finder.Find(r.destination)
		}
		select {
		case <-news:
		case <-ticker.C:
			round++
		case <-ctx.Done():
			return
		}
	}
}

// nextToDial picks the destination, or else the latest hop on the way to it, that has not been tried.
func (s *Service) nextToDial(r routed, tried map[id.ID]bool) (adv.AccessPoint, bool) {
	if s.config.NeverDialUnasked || s.defaultHopLink() != nil || len(tried) > adv.MaxHops {
		return adv.AccessPoint{}, false
	}
	known, _ := s.routes.Get(r.destination)
	for _, peer := range slices.Backward(slices.Concat(known.hops, r.forward, []id.ID{r.destination})) {
		if at, _ := s.routes.Get(peer); !tried[peer] && len(at.addresses) > 0 && !slices.Contains(r.reverse, peer) {
			tried[peer] = true
			return adv.AccessPoint{Peer: peer, Addresses: at.addresses}, true
		}
	}
	return adv.AccessPoint{}, false
}

// Reach makes a peer a neighbour by dialling its addresses in turn, unless it is one already.
func (s *Service) Reach(ctx context.Context, at adv.AccessPoint) error {
	var failures []error
	for _, address := range at.Addresses {
		if _, err := endpoint.CheckAddress(address); err != nil || s.linkTo(at.Peer) != nil {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		_, err := s.Dial(ctx, address)
		cancel()
		failures = append(failures, err)
	}
	if s.linkTo(at.Peer) != nil {
		return nil
	}
	return errors.Join(append(failures, fmt.Errorf("%s answers at none of its addresses", at.Peer))...)
}

// endSearch sends what waits, in order, and reports what cannot be sent.
func (s *Service) endSearch(peer id.ID, pending *search) {
	failed := map[id.ID]bool{}
	for {
		s.mu.Lock()
		waiting := pending.waiting
		finder := s.finder
		s.queued.Add(-int64(pending.bytes))
		pending.waiting, pending.bytes = nil, 0
		if len(waiting) == 0 {
			delete(s.searches, peer)
		}
		s.mu.Unlock()
		for _, r := range waiting {
			if sent, _ := s.trySend(r); !sent {
				failed[r.source] = true
			}
		}
		if len(waiting) > 0 {
			continue
		}
		if len(failed) > 0 && s.ctx.Err() == nil {
			s.ReportUnreachable(peer)
			for source := range failed {
				if source != s.self && finder != nil {
					finder.Failed(source, peer)
				}
			}
		}
		return
	}
}

// ReportUnreachable forgets the route to a peer and tells the listeners.
func (s *Service) ReportUnreachable(peer id.ID) {
	s.routes.Delete(peer)
	s.events.Tell(endpoint.Event{Kind: endpoint.Unreachable, Peer: peer})
}
