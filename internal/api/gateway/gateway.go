// Package gateway bridges the mesh to ordinary brokers, here called providers, over STOMP.
//
// Each gateway has a connection for each direction, so that a provider which holds back a sender never delays
// acknowledgements, and a full buffer never delays receipts.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/textfile"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// The problems that gateways report.
const (
	problemDown    health.Code = "gateway-down"
	problemHeld    health.Code = "gateway-held"
	problemRefusal health.Code = "gateway-refusal"
)

const (
	firstRetry = 100 * time.Millisecond
	// steadyAfter is how long a connection must last for its loss to start the backoff afresh.
	steadyAfter = 10 * time.Second
)

// Options join gateways to their node.
type Options struct {
	Settings []config.Gateway
	Broker   *broker.Broker
	Node     identity.ID
	Keys     []identity.NetworkKey // the first is the node's own
	// BufferLimit is buffer.max_size. Without it, an inward message that is larger waits for room for ever.
	BufferLimit int64
	Now         func() time.Time
	Health      *health.Board
	Log         *slog.Logger
}

// Set is a node's gateways.
type Set struct {
	options  Options
	gateways []*gateway
	mu       sync.Mutex // guards the fields of each gateway that say how it is doing
}

type gateway struct {
	translator
	set     *Set
	access  access
	local   *broker.Gateway
	outward []route // in the order of the local connection's subscriptions
	inward  []route
	// subscribed signals that the provider has the inward subscriptions.
	subscribed chan struct{}

	// How it is doing.
	report    controlapi.Gateway
	erredAt   time.Time
	addresses [2]string // by direction; empty while it is down
	failures  [2]error  // why it is down
	full      bool
}

type direction int

const (
	outward direction = iota
	inward
)

// access is what a gateway's files hold.
type access struct {
	password string
	tls      *tls.Config
}

func readAccess(settings config.Gateway) (a access, err error) {
	if settings.PasswordFile != "" {
		if a.password, err = textfile.ReadSecret(settings.PasswordFile); err != nil {
			return a, fmt.Errorf("gateway %s: password_file: %w", settings.Name, err)
		}
	}
	a.tls = new(tls.Config)
	if settings.TLSCA == "" {
		return a, nil
	}
	certificates, err := os.ReadFile(settings.TLSCA)
	a.tls.RootCAs = x509.NewCertPool()
	if err == nil && !a.tls.RootCAs.AppendCertsFromPEM(certificates) {
		err = fmt.Errorf("%s holds no PEM certificate", settings.TLSCA)
	}
	if err != nil {
		return a, fmt.Errorf("gateway %s: tls_ca: %w", settings.Name, err)
	}
	return a, nil
}

// Check reports what is wrong with the files that gateways name.
func Check(settings []config.Gateway) (err error) {
	for _, s := range settings {
		_, fault := readAccess(s)
		err = errors.Join(err, fault)
	}
	return err
}

// Open starts collecting what is bound for each provider. It connects to none.
func Open(options Options) (*Set, error) {
	s := &Set{options: options}
	ctx := context.Background()
	for _, settings := range options.Settings {
		settings.ClientID = cmp.Or(settings.ClientID, "jims-"+options.Node.Short()+"-"+settings.Name)
		g := &gateway{
			translator: translator{settings: settings, node: options.Node, keys: options.Keys},
			set:        s,
			subscribed: make(chan struct{}, 1),
		}
		var err error
		if g.access, err = readAccess(settings); err != nil {
			return nil, err
		}
		g.outward, g.inward = g.routes()
		var subscriptions []broker.Subscription
		for _, r := range g.outward {
			subscriptions = append(subscriptions, r.localSubscription())
		}
		if g.local, err = options.Broker.Gateway(ctx, settings.Name, subscriptions); err != nil {
			return nil, fmt.Errorf("gateway %s: %w", settings.Name, err)
		}
		s.gateways = append(s.gateways, g)
	}
	options.Broker.DropUnusedGateways()
	return s, nil
}

// Run keeps the gateways connected until ctx ends.
func (s *Set) Run(ctx context.Context) error {
	var running sync.WaitGroup
	for _, g := range s.gateways {
		running.Go(func() { g.keepConnected(ctx, outward, (&exporter{gateway: g}).serve) })
		running.Go(func() { g.keepConnected(ctx, inward, g.importFrom) })
	}
	running.Wait()
	return nil
}

// errStartAgain ends a connection that is to be replaced at once.
var errStartAgain = errors.New("starting again")

// keepConnected tries the addresses in turn, and waits longer after each round that fails.
func (g *gateway) keepConnected(ctx context.Context, way direction, serve func(context.Context, *connection) error) {
	addresses := g.settings.Addresses
	for wait := firstRetry; ; wait = min(2*wait, g.settings.RetryInterval) {
		for at := 0; at < len(addresses); at++ {
			c, err := g.dial(ctx, addresses[at], way)
			if err == nil {
				began := time.Now()
				err = serve(ctx, c)
				c.close()
				if time.Since(began) > steadyAfter {
					wait = firstRetry
				}
			}
			switch {
			case ctx.Err() != nil:
				return
			case errors.Is(err, errStartAgain):
				at--
			default:
				g.noteConnection(way, "", fmt.Errorf("%s: %w", addresses[at], err))
			}
		}
		if !pause(ctx, wait/2+rand.N(wait/2)) {
			return
		}
	}
}

// pause reports whether the time passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (g *gateway) noteConnection(way direction, address string, failure error) {
	s := g.set
	if failure != nil {
		g.noteError(failure)
	} else {
		s.options.Log.Debug("connected to a provider",
			"gateway", g.settings.Name, "address", address, "inward", way == inward)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	g.addresses[way] = address
	g.failures[way] = failure
	var causes []string
	for _, each := range s.gateways {
		if err := cmp.Or(each.failures[:]...); err != nil {
			cause := fmt.Sprintf("gateway %s has no connection to its broker: %v", each.settings.Name, err)
			causes = append(causes, cause)
		}
	}
	if len(causes) == 0 {
		s.options.Health.Clear(problemDown)
		return
	}
	const remedy = "messages wait, and it tries again; " +
		"if this lasts, check the uplink, the broker, and the gateway's addresses and login"
	s.options.Health.Raise(problemDown, strings.Join(causes, "; "), remedy)
}

func (g *gateway) noteError(err error) {
	g.update(func(r *controlapi.Gateway) {
		r.LastError = err.Error()
		g.erredAt = time.Now()
	})
}

// noteRefusal tells the user of a message that could not cross.
func (g *gateway) noteRefusal(err error, remedy string) {
	g.noteError(err)
	cause := fmt.Sprintf("gateway %s: %v", g.settings.Name, err)
	g.set.options.Health.Tally(problemRefusal, 1, func(uint64) string { return cause }, remedy)
}

func (g *gateway) update(change func(*controlapi.Gateway)) {
	g.set.mu.Lock()
	defer g.set.mu.Unlock()
	change(&g.report)
}

// Report describes each gateway.
func (s *Set) Report() []controlapi.Gateway {
	reports := []controlapi.Gateway{}
	for _, g := range s.gateways {
		backlog := g.local.Backlog()
		s.mu.Lock()
		r := g.report
		r.Name = g.settings.Name
		r.Backlog = backlog
		r.State = controlapi.GatewayConnecting
		if g.addresses[outward] != "" && g.addresses[inward] != "" {
			r.State = controlapi.GatewayConnected
			r.Address = g.addresses[outward]
		}
		if g.full {
			r.State = controlapi.GatewayFull
		}
		if r.LastError != "" {
			r.LastErrorAge = controlapi.SecondsOf(time.Since(g.erredAt))
		}
		s.mu.Unlock()
		reports = append(reports, r)
	}
	return reports
}
