package rendezvoussvc

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	maxAlternates = 8
	// headStart is how long one address has to itself before the next is dialled beside it.
	headStart     = time.Second
	grantTimeout  = 5 * time.Second
	renewalRetry  = 15 * time.Second
	renewalMargin = 5 * time.Minute
	maxBackoff    = time.Minute
	minBackoff    = 100 * time.Millisecond
)

// held is this edge's lease.
type held struct {
	rendezvous.Lease
	address string
	renewAt time.Time
}

// attempt is a lease request that awaits its answer.
type attempt struct {
	peer     id.ID
	address  string
	answered chan struct{}
}

func (s *Service) Lease() (lease rendezvous.Lease, connected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lease == nil {
		return rendezvous.Lease{}, false
	}
	return s.lease.Lease, true
}

func (s *Service) Connect(ctx context.Context) error {
	return s.connectNow(ctx, nil)
}

func (s *Service) ConnectTo(ctx context.Context, addresses ...string) error {
	usable := slices.DeleteFunc(slices.Clone(addresses), func(address string) bool { return !dialable(address) })
	if len(usable) == 0 {
		return fmt.Errorf("none of %.200q can be dialled: use tcp://HOST:PORT or http://HOST:PORT", addresses)
	}
	return s.connectNow(ctx, usable)
}

func dialable(address string) bool {
	_, err := endpoint.CheckAddress(address)
	return err == nil
}

func (s *Service) connectNow(ctx context.Context, chosen []string) error {
	s.mu.Lock()
	s.resting = false
	s.mu.Unlock()
	defer wake.Up(s.wake)
	return s.connect(ctx, chosen)
}

func (s *Service) Disconnect() {
	s.mu.Lock()
	s.resting = true
	s.mu.Unlock()
	s.cancelLease()
}

type dialled struct {
	address string
	peer    id.ID
	err     error
}

// connect takes a lease at one of the chosen addresses or, if there are none, anywhere.
func (s *Service) connect(ctx context.Context, chosen []string) error {
	select {
	case s.connecting <- struct{}{}:
		defer func() { <-s.connecting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	s.mu.Lock()
	lease := s.lease
	s.mu.Unlock()
	switch {
	case s.endpoint.Err() != nil:
		return endpoint.ErrClosed
	case s.IsRendezvous():
		return errors.New("a rendezvous takes no lease: call BecomeEdge first")
	case lease != nil && (chosen == nil || slices.Contains(chosen, lease.address)):
		return nil
	case chosen != nil:
		s.cancelLease()
		return s.race(ctx, chosen)
	}
	return s.race(ctx, s.candidates())
}

// race dials addresses in turn, without waiting long for any, and asks those that answer until one grants a lease.
func (s *Service) race(ctx context.Context, addresses []string) error {
	if len(addresses) == 0 {
		return errors.New("this edge knows no rendezvous: give it seeds")
	}
	ctx, cancel := context.WithCancel(ctx)
	results := make(chan dialled, len(addresses))
	running := 0
	defer func() {
		cancel()
		for ; running > 0; running-- {
			s.hangUpUnlessLeased((<-results).peer)
		}
	}()
	var failures []error
	for len(addresses) > 0 || running > 0 {
		var next <-chan time.Time
		if len(addresses) > 0 {
			address := addresses[0]
			addresses = addresses[1:]
			next = time.After(headStart)
			running++
			go func() {
				peer, err := s.dial(ctx, address)
				results <- dialled{address, peer, err}
			}()
		}
		select {
		case result := <-results:
			running--
			if result.err == nil {
				result.err = s.request(ctx, result)
			}
			if result.err == nil {
				if !slices.Contains(s.config.Seeds, result.address) { // so that it is found again after a break
					at := adv.AccessPoint{Peer: result.peer, Addresses: []string{result.address}}
					s.alternates.Put(result.peer, at)
				}
				return nil
			}
			s.hangUpUnlessLeased(result.peer)
			failures = append(failures, result.err)
		case <-next:
		case <-s.endpoint.Done():
			return endpoint.ErrClosed
		}
	}
	return errors.Join(failures...)
}

func (s *Service) hangUpUnlessLeased(peer id.ID) {
	if lease, _ := s.Lease(); peer != "" && peer != lease.Peer.ID && !s.IsRendezvous() {
		s.endpoint.HangUp(peer)
	}
}

// candidates lists the seeds and then the referrals, with the one that failed last at the end.
func (s *Service) candidates() []string {
	addresses := slices.Clone(s.config.Seeds)
	for _, alternate := range s.alternates.Values() {
		for _, address := range alternate.Addresses {
			if dialable(address) && s.mayUse(address) && !slices.Contains(addresses, address) {
				addresses = append(addresses, address)
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(addresses, s.lastFailed); i >= 0 {
		addresses = append(slices.Delete(addresses, i, i+1), s.lastFailed)
	}
	return addresses
}

// mayUse keeps an edge to the transports of its seeds, which are the ones that its firewall is known to pass.
func (s *Service) mayUse(address string) bool {
	const protocol = len("tcp:")
	return len(s.config.Seeds) == 0 ||
		slices.ContainsFunc(s.config.Seeds, func(seed string) bool { return seed[:protocol] == address[:protocol] })
}

func (s *Service) request(ctx context.Context, to dialled) error {
	pending := &attempt{to.peer, to.address, make(chan struct{}, 1)}
	s.setAttempt(pending)
	ctx, cancel := context.WithTimeout(ctx, grantTimeout)
	defer cancel()
	// JXSE now and then leaves a first request unanswered until more traffic follows, so it is repeated.
	for pause := time.Second; ctx.Err() == nil && s.sendLease(to.peer, requestElement) == nil; pause *= 2 {
		select {
		case <-pending.answered:
			cancel()
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	s.setAttempt(nil)
	if _, connected := s.Lease(); !connected {
		return fmt.Errorf("%s granted no lease: "+
			"it is full, is no rendezvous, refuses this peer, or wants a secret that this peer lacks", to.address)
	}
	return nil
}

func (s *Service) setAttempt(pending *attempt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attempt = pending
}

// acceptGrant takes a lease that was asked for. One of no length ends the relationship.
func (s *Service) acceptGrant(from adv.Peer, length time.Duration) {
	if length == 0 {
		s.loseLease(from.ID)
		return
	}
	now := time.Now()
	granted := &held{
		Lease:   rendezvous.Lease{Peer: from, Expires: now.Add(length)},
		renewAt: now.Add(length - min(renewalMargin, length/2)),
	}
	kind := rendezvous.Connected
	s.mu.Lock()
	switch {
	case s.lease != nil && s.lease.Peer.ID == from.ID:
		kind = rendezvous.Renewed
		granted.address = s.lease.address
	case s.lease == nil && s.attempt != nil && s.attempt.peer == from.ID && !s.isRendezvous && !s.resting:
		granted.address = s.attempt.address
		defer wake.Up(s.attempt.answered)
	default:
		s.mu.Unlock()
		return
	}
	s.lease = granted
	s.endpoint.SetDefaultHop(adv.AccessPoint{Peer: from.ID, Addresses: from.Route.Addresses})
	s.mu.Unlock()
	s.sendView(from.ID, probeElement, s.Entry(), flag(edgeElement)) // asks for referrals
	s.events.Tell(rendezvous.Event{Kind: kind, Peer: from})
	wake.Up(s.wake)
}

// takeLease clears the lease if it is from the given peer.
func (s *Service) takeLease(from id.ID) *held {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.attempt != nil && s.attempt.peer == from {
		wake.Up(s.attempt.answered)
	}
	lease := s.lease
	if lease == nil || lease.Peer.ID != from {
		return nil
	}
	s.lease = nil
	s.endpoint.SetDefaultHop(adv.AccessPoint{})
	return lease
}

func (s *Service) loseLease(from id.ID) {
	lease := s.takeLease(from)
	if lease == nil {
		return
	}
	s.mu.Lock()
	s.lastFailed = lease.address
	s.mu.Unlock()
	s.endpoint.HangUp(from)
	s.events.Tell(rendezvous.Event{Kind: rendezvous.Failed, Peer: lease.Peer})
	wake.Up(s.wake)
}

func (s *Service) cancelLease() {
	current, _ := s.Lease()
	if lease := s.takeLease(current.Peer.ID); lease != nil {
		_ = s.sendLease(lease.Peer.ID, cancelElement)
		s.endpoint.HangUp(lease.Peer.ID)
		s.events.Tell(rendezvous.Event{Kind: rendezvous.Disconnected, Peer: lease.Peer})
	}
}

// backoff spaces attempts out, also those that win a lease and lose it at once.
type backoff struct {
	pause     time.Duration
	notBefore time.Time
}

func (b *backoff) attempted() {
	if time.Since(b.notBefore) > maxBackoff {
		b.pause = 0
	}
	b.pause = min(max(2*b.pause, minBackoff), maxBackoff)
	b.notBefore = time.Now().Add(b.pause/2 + rand.N(b.pause/2))
}

// maintainLease seeks or renews the lease, and returns how long it can be left alone.
func (s *Service) maintainLease(ctx context.Context, retry *backoff) time.Duration {
	now := time.Now()
	s.mu.Lock()
	var lease held
	if s.lease != nil {
		lease = *s.lease
		if !now.Before(lease.renewAt) {
			s.lease.renewAt = now.Add(renewalRetry)
		}
	}
	resting := s.resting || s.config.Manual
	s.mu.Unlock()

	switch {
	case lease.Peer.ID == "" && (resting || len(s.candidates()) == 0):
		return maxLease
	case lease.Peer.ID == "" && now.Before(retry.notBefore):
		return retry.notBefore.Sub(now)
	case lease.Peer.ID == "":
		if err := s.connect(ctx, nil); err != nil {
			s.endpoint.Log().Debug("no JXTA lease", "reason", err)
		}
		retry.attempted()
	case !now.Before(lease.Expires):
		s.loseLease(lease.Peer.ID)
	case !now.Before(lease.renewAt):
		_ = s.sendLease(lease.Peer.ID, requestElement)
	default:
		return min(lease.renewAt.Sub(now), lease.Expires.Sub(now))
	}
	return 0
}
