package mesh

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/announcer"
	"github.com/jims-mesh/jims/internal/mesh/author"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/mesh/room"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/mesh/social"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/sociability"
)

const tidyEvery = 10 * time.Minute

// Locked is a node's state, as it is lent out while the lock is held. Its exported names are what the broker may use.
type Locked struct {
	// Store is the buffer.
	Store *buffer.Store

	core      *Core // for what never changes
	consumers Consumers
	policy    routing.Policy

	social    *social.History
	directory *directory.Directory
	receipts  *receipts.Book
	refusals  *refusals.Book
	author    *author.Author
	announcer *announcer.Announcer
	custody   *custody.Assessor
	sessions  *sessions.Assembler
	room      *room.Allocator
	outbox    *outbox.Outbox

	ready     ready
	offerable offerable
	peers     peers
	transfers transfers
	air       air
	gathering gathering

	// unread are the entries that could not be read when they were to be acted on. Each tick tries them again.
	unread   []*buffer.Entry
	counters Counters
	tidied   time.Duration
}

// assemble makes the parts, and gives each the others that it uses.
func (n *Locked) assemble(c *Core, policy routing.Policy, tracker *sociability.Tracker) {
	self := c.self
	store := c.store
	board := c.options.Health
	*n = Locked{Store: store, core: c, policy: policy, peers: newPeers(), transfers: newTransfers()}

	n.social = social.New(social.Options{
		Store: store, Policy: policy, Tracker: tracker, Log: c.options.Log, LowCharge: c.options.LowCharge,
	}, c.options.Battery())
	n.directory = directory.Open(directory.Options{
		Self: self, Name: c.options.Name, Store: store, Denied: c.Denied,
	})
	n.receipts = receipts.Open(receipts.Options{
		Self: self, Store: store, Health: board, Events: &c.events,
		Directory: n.directory, Publish: n.publishControl,
	})
	n.refusals = refusals.New(refusals.Options{
		Self: self, Store: store, Health: board,
		Directory: n.directory, Publish: n.publishControl,
	})
	n.author = author.Open(author.Options{
		Identity: c.options.Identity, BeginEpoch: c.options.BeginEpoch, Time: c.options.Time,
		Store: store, Health: board, Receipts: n.receipts,
	})
	n.announcer = announcer.New(announcer.Options{
		Self: self, Name: c.options.Name, TTL: routing.AnnouncementTTL(c.options.DefaultTTL),
		Directory: n.directory, Receipts: n.receipts, Author: n.author, Publish: n.publishControl,
		Announced: n.announced, Remind: c.reviewAnnouncement,
	})
	n.custody = custody.New(custody.Options{
		Self:      self,
		Directory: n.directory, Receipts: n.receipts, Refusals: n.refusals, Fetching: n.transfers.isFetching,
	})
	n.sessions = sessions.New(sessions.Options{
		Store: store, Health: board,
		Directory: n.directory, Refusals: n.refusals, Deliver: n.deliverSession,
	})
	n.room = room.New(room.Options{
		Self: self, Store: store, Health: board,
		Directory: n.directory, Custody: n.custody, Sessions: n.sessions, Refusals: n.refusals, Broker: roomsBroker{n},
	})
	n.outbox = outbox.Open(outbox.Options{
		Self: self, Store: store, Health: board,
		Directory: n.directory, Receipts: n.receipts, Refusals: n.refusals, Custody: n.custody,
		AdviseOnTTL: n.social.AdviseOnTTL,
	})
}

// tick does one round of each part's upkeep.
func (n *Locked) tick() {
	now := n.Store.Now()
	n.social.Tick(now)
	n.room.Changed()
	n.consumers.Tick(n, now, n.room.TakeShortage())
	n.retryUnread()
	n.room.Tick(now)
	n.directory.Tick(now)
	n.refusals.Tick(now)
	n.transfers.tick(now)
	n.tickAir(now)
	n.tickGathering(now)
	n.tidy(now)
	n.sessions.Tick(now)
	n.CommitIfDue()
	n.announcer.Review(now)
	unsaved := n.social.Unsaved() || n.outbox.Unsaved()
	if unsaved && n.social.MaySave(now) {
		n.saveLearning(now)
	}
	if n.receipts.Owes() && n.Store.Writable(0) == nil {
		n.Commit()
	}
	n.Store.Tick()
	n.peers.signal()
}

// saveLearning writes what is not worth a write each time that it changes.
func (n *Locked) saveLearning(now time.Duration) {
	if n.outbox.Unsaved() {
		n.outbox.Save()
	}
	n.social.Save(now)
}

// tidy gives back, now and then, the memory that a busy spell took.
func (n *Locked) tidy(now time.Duration) {
	if now-n.tidied < tidyEvery {
		return
	}
	n.tidied = now
	n.receipts.Tidy(now)
	n.room.Tidy()
	n.transfers.tidy()
	if len(n.peers.all) == 0 {
		n.offerable.fresh = nil // a peer that comes later starts with a look at the whole buffer
	}
}

func (c *Core) reviewAnnouncement() {
	c.Do(func(n *Locked) { n.announcer.Review(n.Store.Now()) })
}

func (n *Locked) announced(stored bool) {
	n.peers.signal()
	if stored {
		n.Commit()
	}
}
