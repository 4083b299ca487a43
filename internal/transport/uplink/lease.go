package uplink

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// noLease is the problem of an edge that has a route to its seeds and cannot get a lease.
const noLease health.Code = "overlay-no-lease"

const (
	connectTimeout = 25 * time.Second
	firstRetry     = time.Second
	// steadyAfter is how long a lease must last for its loss to be met with an attempt at once.
	steadyAfter = 5 * time.Second
	// stopAfterQuiet is how long a stopping node waits for anything more.
	stopAfterQuiet = 500 * time.Millisecond
)

var errNoRoute = errors.New("there is no route to any seed")

// leaseKeeper decides when an edge holds a lease.
type leaseKeeper struct {
	*Uplink
	changed  chan struct{}
	demands  chan chan error
	tick     <-chan struct{}
	routes   routes
	routed   bool // there is a route to some seed
	wanted   bool // a start or a send has asked for an attempt
	retry    backoff
	since    time.Time   // when the lease began; zero without one
	sent     mesh.Demand // as of the last attempt or the last quiet moment
	nextScan time.Time

	mu        sync.Mutex
	state     string
	lastError error
}

func newLeaseKeeper(u *Uplink) *leaseKeeper {
	k := &leaseKeeper{
		Uplink:  u,
		changed: make(chan struct{}, 1),
		demands: make(chan chan error),
		tick:    u.Core.Watch(),
		routes:  newRoutes(u.Settings),
		wanted:  u.Settings.Retries(config.RetryStart),
		state:   controlapi.OverlayQuiet,
	}
	if u.Settings.Retries(config.RetrySend) {
		k.sent = u.Core.Demand(k.sent)
	}
	return k
}

func (k *leaseKeeper) run(ctx context.Context) {
	rerouted := watchRoutes(ctx)
	k.followRoutes(ctx)
	for ctx.Err() == nil {
		k.review(ctx, time.Now())
		select {
		case <-rerouted:
			k.followRoutes(ctx)
		case answer := <-k.demands:
			k.followRoutes(ctx)
			answer <- k.connect(ctx)
		case <-k.changed:
		case <-k.tick:
		case <-ctx.Done():
		}
	}
	if k.Settings.Retries(config.RetryStop) {
		k.handOver(context.WithoutCancel(ctx))
	}
}

// demand has an attempt made now, and returns its outcome.
func (k *leaseKeeper) demand(ctx context.Context) error {
	answer := make(chan error, 1)
	select {
	case k.demands <- answer:
		return <-answer
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (k *leaseKeeper) followRoutes(ctx context.Context) {
	if lease, connected := k.peer.Rendezvous.Lease(); connected {
		if address, direct := k.peer.Endpoint.Neighbour(lease.Peer.ID); direct && !k.routes.reach(ctx, address) {
			k.letGo("the route to the rendezvous has gone")
		}
	}
	// A new route may work where the last did not, so the wait starts again.
	was := k.routed
	k.routed = k.routes.reach(ctx, k.Settings.Seeds...)
	if k.routed && !was {
		k.retry = backoff{}
	}
}

func (k *leaseKeeper) review(ctx context.Context, now time.Time) {
	always := k.Settings.Retries(config.RetryInterval)
	if _, connected := k.peer.Rendezvous.Lease(); connected {
		if !always && k.settled(k.Settings.Linger) {
			k.letGo("there is nothing more to exchange")
		}
	} else {
		k.noteLoss(now)
		needed := always || k.wanted || k.hasSent(now)
		if needed && k.routed && k.retry.due(now) {
			_ = k.connect(ctx) // it is reported
		}
	}
	_, connected := k.peer.Rendezvous.Lease()
	connectsOnSend := k.routed && k.Settings.Retries(config.RetrySend)
	k.Core.SetUplink(connected || connectsOnSend)
	switch {
	case connected:
		k.setState(controlapi.OverlayConnected)
	case !k.routed:
		k.setState(controlapi.OverlayNoRoute)
		k.Health.Clear(noLease) // being out of reach is this node's normal life
	case always || k.wanted:
		k.setState(controlapi.OverlayRetrying)
	default:
		k.setState(controlapi.OverlayQuiet)
	}
}

// noteLoss asks for a new lease if one has been lost, whatever overlay.retry says. What the lease was taken for may be
// unfinished.
func (k *leaseKeeper) noteLoss(now time.Time) {
	if k.since.IsZero() {
		return
	}
	k.Log.Info("overlay lease lost")
	if now.Sub(k.since) >= steadyAfter {
		k.retry = backoff{}
	}
	k.since = time.Time{}
	k.wanted = true
}

// hasSent reports whether a message that has to leave the group has come since the last attempt.
func (k *leaseKeeper) hasSent(now time.Time) bool {
	if !k.Settings.Retries(config.RetrySend) || now.Before(k.nextScan) {
		return false
	}
	earlier := k.sent.Latest
	k.sent = k.Core.Demand(k.sent)
	k.nextScan = time.Now().Add(reviewShare * time.Since(now))
	k.wanted = k.wanted || k.sent.Latest != earlier
	return k.wanted
}

// settled reports whether nothing has moved for a time. Messages sent up to then count as dealt with.
func (k *leaseKeeper) settled(quiet time.Duration) bool {
	look := func() (long bool) {
		_ = k.dispatcher.do(func() { long = k.dispatcher.settledFor(time.Now()) >= quiet })
		return long
	}
	if !look() {
		return false
	}
	sent := k.Core.Demand(k.sent)
	if !look() {
		return false
	}
	k.sent = sent
	return true
}

func (k *leaseKeeper) connect(ctx context.Context) error {
	if _, connected := k.peer.Rendezvous.Lease(); connected {
		return k.dispatcher.do(func() { k.dispatcher.busy = time.Now() })
	}
	if !k.routed {
		return errNoRoute
	}
	k.setState(controlapi.OverlayConnecting)
	attempt, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	err := k.peer.Rendezvous.Connect(attempt)
	k.wanted = false
	k.retry.fail(time.Now(), firstRetry, k.Settings.RetryInterval)
	if err != nil {
		err = errors.New(strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	k.mu.Lock()
	k.lastError = err
	k.mu.Unlock()
	if err == nil {
		lease, _ := k.peer.Rendezvous.Lease()
		k.since = time.Now()
		k.setState(controlapi.OverlayConnected)
		k.Health.Clear(noLease)
		k.Log.Info("overlay lease taken", "rendezvous", lease.Peer.Name)
	} else if ctx.Err() == nil {
		k.Health.Raise(noLease, "no rendezvous gives a lease: "+err.Error(),
			"check overlay.seeds, that the rendezvous is running, "+
				"and that `jims status` shows the same network on both")
	}
	return err
}

func (k *leaseKeeper) letGo(why string) {
	k.peer.Rendezvous.Disconnect()
	k.since = time.Time{}
	k.retry = backoff{}
	k.Log.Info("overlay lease given up", "reason", why)
}

// handOver connects before the node stops, and waits until there is nothing more to move.
func (k *leaseKeeper) handOver(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, k.Settings.StopTimeout)
	defer cancel()
	k.followRoutes(ctx)
	err := k.connect(ctx)
	for err == nil && !k.settled(stopAfterQuiet) {
		select {
		case <-time.After(stopAfterQuiet / 4):
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err != nil {
		k.Log.Warn("stopping with messages perhaps not handed to the overlay; they stay in the buffer", "reason", err)
	}
}

func (k *leaseKeeper) setState(state string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.state = state
}

func (k *leaseKeeper) report() (state, lastError string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.lastError != nil {
		lastError = k.lastError.Error()
	}
	return k.state, lastError
}
