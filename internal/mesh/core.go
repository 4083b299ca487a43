// Package mesh is a node's part in the mesh: what it holds and for whom, what it knows of other nodes, and what it
// would give to each neighbour. It joins the buffer to the routing policy and to the exchange, and does no networking.
//
// One lock guards the core, its buffer and the broker above it. Methods that say "The caller holds the lock" are
// the broker's; the rest take the lock themselves.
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
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/sociability"
)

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
	Battery     func() float64
	Time        clock.Source
	Health      *health.Board
	Log         *slog.Logger
	// Faults is nil except in tests.
	Faults *disk.Faults
}

// Consumers is the broker, as the core sees it. Its methods are called with the lock held.
type Consumers interface {
	// Claim is told of a message that has reached this node as its destination, so that it can add holds and pins
	// in the same commit. m is nil if the message has not been read.
	Claim(e *buffer.Entry, m *message.Message)
	// ClaimSession is Claim for the members of a session.
	ClaimSession(a Assembly)
	// Revealed is told that claimed entries are on disk and may be shown.
	Revealed()
	// Removed is told that an entry which has holds or pins has left the buffer.
	Removed(e *buffer.Entry, why buffer.Reason)
	// Overdue is buffer.Warden's.
	Overdue(now time.Duration, e *buffer.Entry)
	// Tick does the broker's upkeep. It is told whether anything has been refused for lack of room since the last.
	Tick(now time.Duration, shortOfRoom bool)

	// Subscribers returns the durable subscriptions that would be owed a topic message, and whether any other would.
	Subscribers(m *message.Message) (durables []uint32, plain bool)
	// ReleaseRead is told that something is about to be refused for lack of room. It reports whether it has since let go
	// of messages that subscribers here have read.
	ReleaseRead() bool
	// DescribeDurable names a durable subscription for the user, and says how to free the room that it takes.
	DescribeDurable(holder uint32) (name, remedy string)
	// DeadLetterBytes is the size of what is in the dead-letter queue.
	DeadLetterBytes() int64
}

// Core is a node's state.
type Core struct {
	sync.Mutex
	options       Options
	self          identity.ID
	instance      identity.Epoch
	twin          identity.Epoch
	foreignEpochs map[identity.Epoch]time.Duration // when each was last reported
	history       identity.History
	runs          []identity.Epoch // as the store has them
	store         *buffer.Store
	chunkSpace    sync.Pool
	sealer        *message.Sealer
	consumers     Consumers
	policy        routing.Policy
	tracker       *sociability.Tracker
	standing      sociability.Status
	battery       float64
	denied        map[identity.ID]bool

	interests topic.Interests // what is subscribed to now
	numbers   numbers
	shelves   shelves
	directory directory
	announcer announcer
	receipts  receipts
	disowner  disowner
	refusals  refusals
	sessions  sessions
	absence   absence
	unheard   unheard
	claims    map[message.ID]*Contact
	partials  map[message.ID]*partial
	uploads   map[*upload]struct{}
	peers     map[*Peer]struct{}
	view      viewer
	learning  learning
	gateway   gateway

	census      census
	turnedAway  map[message.StreamID][]*turnedAway
	shortOfRoom bool            // something has been refused since the last tick
	unread      []*buffer.Entry // could not be read when they were to be acted on
	tidied      time.Duration   // when tidy last ran

	revealing      []*buffer.Entry       // Pending until the next commit is on disk
	revealedLater  map[*buffer.Entry]int // how many commits after the next must be on disk before an entry is revealed
	lending        <-chan struct{}       // the last commit that messages had to wait for before they left
	outboxWatchers chan struct{}
	watchers       []chan struct{}
	events         events.Log
	series         events.Series
	meetings       map[uint64]Meeting
	counters       Counters
}

// Counters are totals since the node started. They count topic and queue messages only.
type Counters struct {
	Published, Sent, Received, Delivered, Refused, Evicted, Expired uint64
}

// Open opens a node's buffer. Attach comes next.
func Open(options Options) (*Core, error) {
	c := &Core{
		options: options, self: options.Identity.ID(), sealer: message.NewSealer(options.Identity), battery: options.Battery(),
		denied: map[identity.ID]bool{}, sessions: newSessions(), claims: map[message.ID]*Contact{},
		partials: map[message.ID]*partial{}, meetings: map[uint64]Meeting{}, uploads: map[*upload]struct{}{}, peers: map[*Peer]struct{}{}, directory: newDirectory(), receipts: newReceipts(),
	}
	c.gateway.distance, c.revealedLater = noUplink, map[*buffer.Entry]int{}
	c.turnedAway = map[message.StreamID][]*turnedAway{}
	c.refusals = refusals{bySource: map[message.StreamID]*refusal{}, owed: map[run]*owedRefusal{}, bars: map[message.StreamID][]*bar{}}
	c.chunkSpace.New = func() any { return new([message.ChunkSize + 1]byte) }
	for _, id := range options.Denied {
		c.denied[id] = true
		id[len(id)-1] ^= 0x80 // the same secret also opens a link under the ID with the other sign
		c.denied[id] = true
	}
	var err error
	if c.policy, err = routing.New(options.Policy, c.self.Key()); err != nil {
		return nil, err
	}
	if c.tracker, err = sociability.New(options.Sociability); err != nil {
		return nil, err
	}
	c.store, err = buffer.Open(buffer.Options{
		Dir: options.StoreDir, Limit: options.Limit, Time: options.Time, Health: options.Health,
		Lock: c, Keeper: keeper{c}, Warden: keeper{c}, Faults: options.Faults,
	})
	if err != nil {
		return nil, err
	}
	c.loadSilent()
	c.loadUnheard()
	c.loadReceipted()
	c.beginEpoch()
	c.instance = c.history.Current()
	return c, nil
}

// Attach joins the broker, once it has taken up the holds in the buffer, and brings what is held into play.
// The caller holds the lock.
func (c *Core) Attach(consumers Consumers, interests []string) {
	c.consumers, c.interests = consumers, topic.NewInterests(interests)
	c.restoreLearning()
	c.resume()
	c.announcer.resume(c)
	c.Commit()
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
		const batteryTicks = 30
		if ticks%batteryTicks == 0 {
			charge := c.options.Battery()
			c.Lock()
			c.battery = charge
			c.Unlock()
		}
	}
}

// Tick does one round of upkeep.
func (c *Core) Tick() {
	c.Lock()
	defer c.Unlock()
	now := c.store.Now()
	usage := c.store.Usage()
	c.standing = c.tracker.Status(now, sociability.Resources{FreeBuffer: max(0, 1-float64(usage.Bytes)/float64(usage.Limit)), Battery: c.battery})
	c.policy.Tick(now, routing.Self{Sociable: c.standing.Sociable, Score: c.standing.Score})
	c.series.Add(events.Sample{At: now, Score: c.standing.Score, Threshold: c.standing.Threshold})
	c.census.exact = false
	c.consumers.Tick(now, c.shortOfRoom)
	c.shortOfRoom = false
	c.retryUnread()
	c.forgetTurnedAway(now)
	c.forgetSilent(func(_ identity.ID, node *silentNode) bool { return node.until <= now })
	c.issueRefusals(now)
	c.refusals.forgetBars(now)
	c.tidy(now)
	c.timeOutSessions(now)
	c.announcer.review(c, now)
	c.saveLearning(now, false)
	if len(c.receipts.owed) > 0 && c.store.Writable(0) == nil {
		c.Commit()
	}
	c.store.Tick()
	c.signal()
}

// Close saves what has been learned and closes the buffer.
func (c *Core) Close() error {
	c.Lock()
	c.announcer.stop()
	c.saveLearning(c.store.Now(), true)
	c.Unlock()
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

// Store returns the buffer, which the core's lock guards.
func (c *Core) Store() *buffer.Store { return c.store }

// Health returns the board on which the node's problems are shown.
func (c *Core) Health() *health.Board { return c.options.Health }

// Sealer opens messages that are sealed to this node.
func (c *Core) Sealer() *message.Sealer { return c.sealer }

// Watch returns a channel that signals when the node's beacon, or its work for a peer, may have changed.
func (c *Core) Watch() <-chan struct{} {
	c.Lock()
	defer c.Unlock()
	watcher := make(chan struct{}, 1)
	c.watchers = append(c.watchers, watcher)
	return watcher
}

func (c *Core) signal() {
	for _, watcher := range c.watchers {
		wake.Up(watcher)
	}
	for p := range c.peers {
		if p.contact != nil {
			wake.Up(p.contact.changed)
		}
	}
}

// Commit writes every change since the last, with the receipts that they call for, and then reveals the new entries.
// The caller holds the lock.
func (c *Core) Commit() *buffer.Commit { return c.CommitOrUndo(nil, nil) }

// CommitOrUndo is Commit with the functions of buffer.Store.CommitOrUndo. The caller holds the lock.
func (c *Core) CommitOrUndo(then func(), undo func(cause error)) *buffer.Commit {
	c.issueReceipts()
	c.census.exact = false
	revealing := c.revealing
	c.revealing = nil
	if len(revealing) == 0 {
		return c.store.CommitOrUndo(then, undo)
	}
	return c.store.CommitOrUndo(func() {
		if then != nil {
			then()
		}
		c.reveal(revealing)
	}, undo)
}

func (c *Core) reveal(entries []*buffer.Entry) {
	for _, e := range entries {
		if c.revealedLater[e] > 0 {
			c.revealedLater[e]--
			continue
		}
		delete(c.revealedLater, e)
		c.store.Reveal(e)
		if !e.Is(buffer.Gone) {
			c.share(e)
		}
	}
	c.consumers.Revealed()
	c.signal()
}

// CommitIfDue commits only if deliveries are waiting on it. The caller holds the lock.
func (c *Core) CommitIfDue() {
	if len(c.revealing) > 0 {
		c.Commit()
	}
}
