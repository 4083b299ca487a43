package mesh

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/sociability"
)

// batteryTicks is how many ticks pass between looks at the battery, which may be slow.
const batteryTicks = 30

// Options describe a node to its core.
type Options struct {
	Identity *identity.Identity
	// BeginEpoch starts a new epoch and returns the node's history. It is called once, and again only if a run
	// exhausts its message numbers.
	BeginEpoch  func() identity.History
	Name        string
	StoreDir    string
	Limit       int64
	Policy      string
	Sociability sociability.Config
	Denied      []identity.ID
	// Battery returns the charge, from 0 to 1. Below LowCharge it is low.
	Battery   func() float64
	LowCharge float64
	// DefaultTTL is how long messages are expected to take, at most.
	DefaultTTL time.Duration
	Time       clock.Source
	Health     *health.Board
	Log        *slog.Logger
	// Faults is nil except in tests.
	Faults *disk.Faults
}

// Core is a node in the mesh. It is safe for concurrent use.
type Core struct {
	// These never change, or are safe by themselves.
	options  Options
	self     identity.ID
	instance identity.Epoch
	denied   map[identity.ID]bool
	sealer   *message.Sealer
	events   events.Log
	// store is for the few calls that the buffer allows without the lock. All others go through Locked.Store.
	store *buffer.Store

	mu     sync.Mutex
	locked Locked
}

// Open opens a node's buffer. The broker's call of Locked.Attach comes next.
func Open(options Options) (*Core, error) {
	c := &Core{
		options: options,
		self:    options.Identity.ID(),
		denied:  deniedSet(options.Denied),
		sealer:  message.NewSealer(options.Identity),
	}
	policy, err := routing.New(options.Policy, c.self.Key())
	if err != nil {
		return nil, err
	}
	tracker, err := sociability.New(options.Sociability)
	if err != nil {
		return nil, err
	}
	c.store, err = buffer.Open(buffer.Options{
		Dir:    options.StoreDir,
		Limit:  options.Limit,
		Time:   options.Time,
		Health: options.Health,
		Faults: options.Faults,
		// The buffer's writer takes the lock to report that a commit is on disk.
		Lock:   &c.mu,
		Keeper: keeper{&c.locked},
		Warden: keeper{&c.locked},
	})
	if err != nil {
		return nil, err
	}
	c.Do(func(n *Locked) {
		n.assemble(c, policy, tracker)
		c.instance = n.author.Epoch()
	})
	return c, nil
}

func deniedSet(ids []identity.ID) map[identity.ID]bool {
	const signBit = 0x80
	denied := map[identity.ID]bool{}
	for _, id := range ids {
		denied[id] = true
		// The same secret key also passes the handshake under the ID that differs only in its sign.
		id[len(id)-1] ^= signBit
		denied[id] = true
	}
	return denied
}

// Do runs work under the node's lock. The work must not wait, call Do again, or keep what it is given.
func (c *Core) Do(work func(n *Locked)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	work(&c.locked)
}

// Get is Do for work that has one result.
func Get[T any](c *Core, work func(n *Locked) T) (result T) {
	c.Do(func(n *Locked) { result = work(n) })
	return result
}

// Try is Do for work that has a result and may fail.
func Try[T any](c *Core, work func(n *Locked) (T, error)) (result T, err error) {
	c.Do(func(n *Locked) { result, err = work(n) })
	return result, err
}

// Run does the core's upkeep until ctx ends.
func (c *Core) Run(ctx context.Context) error {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ticks := 1; ; ticks++ {
		c.Tick()
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if ticks%batteryTicks == 0 {
			charge := c.options.Battery()
			c.Do(func(n *Locked) { n.social.SetBattery(charge) })
		}
	}
}

// Tick does one round of upkeep.
func (c *Core) Tick() { c.Do((*Locked).tick) }

// Close saves what has been learnt and closes the buffer.
func (c *Core) Close() error {
	c.Do(func(n *Locked) {
		n.announcer.Stop()
		n.issueSheets()
		if n.receipts.Owes() {
			n.Commit()
		}
		n.saveLearning(n.Store.Now())
	})
	return c.store.Close()
}

// ID returns the node's ID.
func (c *Core) ID() identity.ID { return c.self }

// Instance returns the epoch that tells this run of the node from any other, a clone's included.
func (c *Core) Instance() identity.Epoch { return c.instance }

// Name returns the node's name.
func (c *Core) Name() string { return c.options.Name }

// Denied reports whether a node is shut out.
func (c *Core) Denied(id identity.ID) bool { return c.denied[id] }

// Health returns the board on which the node's problems are shown.
func (c *Core) Health() *health.Board { return c.options.Health }

// Events returns what the node has done lately.
func (c *Core) Events() *events.Log { return &c.events }

// Sealer opens messages that are sealed to this node.
func (c *Core) Sealer() *message.Sealer { return c.sealer }

// Watch returns a channel that signals when the node's beacon, or its work for a peer, may have changed.
func (c *Core) Watch() <-chan struct{} {
	watcher := make(chan struct{}, 1)
	c.Do(func(n *Locked) { n.peers.watchers = append(n.peers.watchers, watcher) })
	return watcher
}

// NoteEpoch reports whether an epoch seen under this node's ID is another device's, and if so tells the user.
func (c *Core) NoteEpoch(epoch identity.Epoch) bool {
	return Get(c, func(n *Locked) bool { return n.author.NoteEpoch(epoch) })
}

// NoteTwin records an epoch under which another device has shaken hands as this node.
func (c *Core) NoteTwin(epoch identity.Epoch) {
	c.Do(func(n *Locked) { n.author.NoteTwin(epoch) })
}
