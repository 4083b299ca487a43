package virtual

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/sociability"
)

// node is a device: a card, a clock, and a program that consumes.
type node struct {
	air     *air
	name    string
	dir     string
	clock   *clock.Fake
	policy  string
	limit   int64
	denied  []identity.ID
	sources []string // what its program consumes: queues, and topics durably
	// identity is its ID, which is known also while it is switched off.
	identity      string
	maxDeliveries int
	defaultTTL    time.Duration
	charge        float64
	faults        *disk.Faults
	// firstRelease makes it exchange as that did: with no abilities, and no bulletins.
	firstRelease bool
	// slowness is how many times longer its packets take on a lossy air, unless it is zero.
	slowness atomic.Int64
	started  func() // is called at each start, if it is set
	current  *run   // guarded by the air

	mu       sync.Mutex
	received []delivery
}

type delivery struct {
	id          message.ID
	source      string
	body        []byte
	at          time.Time
	redelivered bool
}

// run is a node between one start and the next stop.
type run struct {
	node     *node
	ctx      context.Context
	cancel   context.CancelFunc
	core     *mesh.Core
	broker   *broker.Broker
	contacts *contact.Manager
	health   *health.Board
	client   *broker.Client
	prompt   chan struct{}
	antenna  *antenna

	mu    sync.Mutex
	parts sync.WaitGroup
}

func (a *air) add(name string, tune ...func(*node)) *node {
	n := &node{
		air:           a,
		name:          name,
		dir:           a.t.TempDir(),
		clock:         clock.NewFake(),
		policy:        "adaptive",
		limit:         64 << 20,
		maxDeliveries: 1000,
		defaultTTL:    day,
		charge:        1,
	}
	for _, change := range tune {
		change(n)
	}
	a.mu.Lock()
	a.nodes = append(a.nodes, n)
	a.mu.Unlock()
	n.start()
	return n
}

func policy(name string) func(*node)          { return func(n *node) { n.policy = name } }
func limit(bytes int64) func(*node)           { return func(n *node) { n.limit = bytes } }
func consuming(sources ...string) func(*node) { return func(n *node) { n.sources = sources } }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (r *run) spawn(part func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() == nil {
		r.parts.Go(part)
	}
	return r.ctx.Err() == nil
}

func (n *node) start() {
	log := slog.New(slog.DiscardHandler)
	if os.Getenv("JIMS_VIRTUAL_LOG") != "" {
		handler := slog.NewTextHandler(n.air.t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug})
		log = slog.New(handler).With("on", n.name)
	}
	self, _, err := identity.Load(n.dir)
	r := &run{node: n, health: health.NewBoard(log), prompt: make(chan struct{}, 1)}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.core = must(mesh.Open(mesh.Options{
		Identity:    must(self, err),
		BeginEpoch:  must(identity.OpenEpochs(n.dir)).Begin,
		Name:        n.name,
		StoreDir:    filepath.Join(n.dir, "store"),
		Limit:       n.limit,
		Policy:      n.policy,
		Sociability: sociability.DefaultConfig(),
		Denied:      n.denied,
		Battery:     func() float64 { return n.charge },
		LowCharge:   0.2,
		DefaultTTL:  n.defaultTTL,
		Time:        n.clock,
		Health:      r.health,
		Log:         log,
		Faults:      n.faults,
	}))
	n.identity = r.core.ID().String()
	r.broker = broker.New(r.core, broker.Options{DefaultTTL: n.defaultTTL, MaxDeliveries: n.maxDeliveries})
	abilities := n.air.abilities
	if n.firstRelease {
		abilities = 0
	}
	r.antenna = newAntenna(r)
	r.contacts = contact.New(contact.Options{
		Abilities:   abilities,
		Core:        r.core,
		Identity:    self,
		Keys:        []identity.NetworkKey{n.air.key},
		RetryFor:    30 * time.Second,
		MaxContacts: 16,
		Health:      r.health,
		Log:         log,
	})
	r.client = must(r.broker.Connect("program"))
	n.air.mu.Lock()
	n.current = r
	n.air.mu.Unlock()
	for _, source := range n.sources {
		r.consume(source)
	}
	if n.started != nil {
		n.started()
	}
	r.spawn(func() { _ = r.core.Run(r.ctx) })
	r.spawn(func() { _ = r.contacts.Run(r.ctx) })
	r.spawn(r.beacon)
	if n.air.lossy != nil {
		r.spawn(r.promptAirings)
	}
}

// subscribe adds to what the node's program consumes.
func (n *node) subscribe(source string) {
	n.sources = append(n.sources, source)
	n.current.consume(source)
}

func (r *run) consume(source string) {
	subscription := broker.Subscription{Destination: source, FromStart: true}
	if !must(broker.ParseDestination(source)).Queue {
		subscription.Durable = source
	}
	consumer := must(r.client.Subscribe(r.ctx, subscription))
	r.spawn(func() {
		for {
			d, err := consumer.Next(r.ctx)
			if err != nil {
				return
			}
			body := must(io.ReadAll(d.Body))
			_ = d.Body.Close()
			r.node.mu.Lock()
			r.node.received = append(r.node.received, delivery{d.ID, source, body, time.Now(), d.Redelivered})
			r.node.mu.Unlock()
			must(r.client.Apply(context.Background(), broker.Batch{Acks: []broker.Ack{{Consumer: consumer, ID: d.ID}}}))
		}
	})
}

func (n *node) stop() {
	n.air.mu.Lock()
	r := n.current
	n.current = nil
	n.air.mu.Unlock()
	if r == nil {
		return
	}
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.parts.Wait()
	r.antenna.mux.Close()
	r.client.Close()
	if err := r.core.Close(); err != nil {
		n.air.t.Error(err)
	}
}

// image copies the card as it is at this instant.
func (n *node) image() string {
	synctest.Wait()
	dir := n.air.t.TempDir()
	if err := copyCard(dir, n.dir); err != nil {
		n.air.t.Fatal(err)
	}
	return dir
}

// copyCard leaves holes for the zeros that end the preallocated files.
func copyCard(to, from string) error {
	return filepath.WalkDir(from, func(path string, entry os.DirEntry, err error) error {
		target := filepath.Join(to, must(filepath.Rel(from, path)))
		if err != nil || entry.IsDir() {
			return os.MkdirAll(target, 0o700)
		}
		content := must(os.ReadFile(path))
		zeros := make([]byte, 4096)
		used := len(content)
		for used >= len(zeros) && bytes.Equal(content[used-len(zeros):used], zeros) {
			used -= len(zeros)
		}
		if err := os.WriteFile(target, content[:used], 0o600); err != nil {
			return err
		}
		return os.Truncate(target, int64(len(content)))
	})
}

// crash stops the node with only what was on its card; whatever it does while stopping is thrown away.
func (n *node) crash() {
	card := n.image()
	old := n.dir
	n.stop()
	n.dir = card
	_ = os.RemoveAll(old)
}

func (n *node) id() string { return n.current.core.ID().String() }

func (n *node) deliveries() []delivery {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clip(n.received)
}

func (n *node) bodies() (list []string) {
	for _, d := range n.deliveries() {
		list = append(list, string(d.body))
	}
	return list
}

func (n *node) held() int { return n.current.core.Status().Usage.Messages }

func (n *node) pending() int {
	pending, _ := n.current.core.Outbox(0)
	return pending
}

func to(destination string) broker.Outgoing {
	return broker.Outgoing{Destination: destination, Persistent: true, Priority: 4}
}

func (n *node) trySend(batch broker.Batch, outs []broker.Outgoing, bodies []string) (ids []message.ID, err error) {
	for i, body := range bodies {
		send := must(n.current.client.Prepare(outs[i%len(outs)], bytes.NewReader([]byte(body))))
		batch.Sends = append(batch.Sends, send)
	}
	stored, err := n.current.client.Apply(context.Background(), batch)
	for _, s := range batch.Sends[:stored] {
		ids = append(ids, s.ID)
	}
	return ids, err
}

func (n *node) send(out broker.Outgoing, bodies ...string) []message.ID {
	return must(n.trySend(broker.Batch{}, []broker.Outgoing{out}, bodies))
}

// expect fails the test unless the node's program has had exactly these bodies, in this order.
func (n *node) expect(bodies ...string) {
	n.air.t.Helper()
	if got := n.bodies(); !slices.Equal(got, bodies) {
		n.air.t.Fatalf("%s got %d messages, %.12q; want %d, %.12q", n.name, len(got), got, len(bodies), bodies)
	}
}
