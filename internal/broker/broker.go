package broker

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// ReservedPrefix begins the names of the queues that clients make for replies, which need no declaring.
const ReservedPrefix = "jims."

// Limits.
const (
	maxConsumers       = 4096
	maxSelectorBytes   = 512 << 10 // of all consumers together
	maxDurables        = 256
	MaxPrefetch        = 65535
	defaultPrefetch    = 1000
	MaxName            = 255 // of a client ID, a durable subscription or a dedup-id
	maxPreparedMemory  = 16 << 20
	MaxAcksInOneCommit = 10000
)

// The kinds of refusal, for errors.Is. Others come from the buffer, the mesh and the selector packages.
var (
	ErrInvalid    = errors.New("invalid request")
	ErrUndeclared = errors.New("unknown destination")
	ErrInUse      = errors.New("in use")
	ErrNotFound   = errors.New("not found")
	ErrLimit      = errors.New("limit reached")
	ErrRolledBack = errors.New("rolled back")
	ErrClosed     = errors.New("closed")
)

// Options are a broker's settings.
type Options struct {
	DefaultTTL    time.Duration
	MaxDeliveries int
	// Strict refuses every destination but the dead-letter queue and those that Topics and Queues match.
	Strict         bool
	Topics, Queues []string
}

// Broker serves one node's programs. It is safe for concurrent use, as are its clients and consumers. All their state
// is under the node's lock: each exported method goes through mesh.Core.Do, and hands the mesh.Locked on to the others.
type Broker struct {
	core    *mesh.Core
	options Options
	// prepared is the memory that uncommitted sends take.
	prepared atomic.Int64

	queues        map[string]*backlog
	durables      map[durableName]*backlog
	byID          map[uint32]*backlog // the durables
	subscriptions map[*backlog]struct{}
	matching      *cache.LRU[string, []*backlog] // the subscriptions for each topic
	waking        map[*backlog]struct{}          // have entries that are not yet on disk
	pausing       map[*backlog]time.Duration     // have resting entries or paused consumers; with when the first is due
	clientIDs     map[string]*Client
	nextDurableID uint32
	consumers     int
	selectorBytes int
	pings         []*buffer.Entry // to be removed once their receipts are on disk
	publisher     *Client         // whose messages are being claimed
	accepting     *undoable       // the transaction whose acknowledgements are being applied
	deadCount     int
	deadBytes     int64
	latestBuried  string // describes the latest dead letter, for the health board
	dedup         dedup
	imports       imports
}

// New takes up the queues and durable subscriptions in a core's buffer, and attaches to the core.
func New(core *mesh.Core, options Options) *Broker {
	b := &Broker{
		core:          core,
		options:       options,
		nextDurableID: firstDurableID,
		queues:        map[string]*backlog{},
		durables:      map[durableName]*backlog{},
		byID:          map[uint32]*backlog{},
		subscriptions: map[*backlog]struct{}{},
		matching:      cache.New[string, []*backlog](maxMatchingCached),
		waking:        map[*backlog]struct{}{},
		pausing:       map[*backlog]time.Duration{},
		clientIDs:     map[string]*Client{},
	}
	core.Do(func(n *mesh.Locked) {
		b.dedup.load(n.Store)
		b.imports.load(n.Store)
		b.loadDurables(n)
		b.loadHolds(n)
		n.Attach(consumers{b}, b.interests())
	})
	return b
}

func (b *Broker) loadDurables(n *mesh.Locked) {
	for key, value := range n.Store.TakeState(durablePrefix) {
		var record stored.Durable
		id, idErr := strconv.ParseUint(key, 10, 32)
		_, recordErr := record.UnmarshalMsg(value)
		filter, selectorErr := selector.Parse(record.Selector)
		if errors.Join(idErr, recordErr, selectorErr) == nil {
			b.addSubscription(&backlog{
				id:       uint32(id),
				durable:  durableName{clientID: record.ClientID, name: record.Name},
				pattern:  record.Pattern,
				selector: filter,
				noLocal:  record.NoLocal,
			})
			b.nextDurableID = max(b.nextDurableID, uint32(id)+1)
		}
	}
}

// loadHolds drops the holds of subscriptions that were being made or removed at a crash, and those on non-persistent
// messages, which a consumer may have seen.
func (b *Broker) loadHolds(n *mesh.Locked) {
	var released []*buffer.Entry
	for e := range n.Store.Entries() {
		dropped := n.Store.DropHolds(e, func(hold buffer.Hold) bool {
			// A dead letter may name a subscription that has gone, whose ID no new one may have.
			b.nextDurableID = max(b.nextDurableID, hold.Holder+1, hold.From+1)
			orphaned := hold.Holder >= firstDurableID && b.byID[hold.Holder] == nil
			return orphaned || e.Is(buffer.Transient)
		})
		// A transaction leaves the removal of what it has acknowledged to the commit after its own.
		consumed := e.Stream.Kind == message.KindQueue && e.Is(buffer.Delivered) && len(e.Holds) == 0
		if dropped || consumed {
			released = append(released, e)
		}
		upgraded := b.upgradeDeadLetter(n, e)
		for _, bl := range b.backlogsOf(e) {
			b.count(bl, e)
			bl.inbox.push(e)
		}
		if upgraded {
			b.reportBuried(e, namedQueueID, buffer.CauseFailed)
		}
	}
	for _, e := range released {
		b.afterRelease(n, e)
		n.Store.Checkpoint()
	}
}

func (b *Broker) interests() (patterns []string) {
	for bl := range b.subscriptions {
		patterns = append(patterns, bl.pattern)
	}
	return patterns
}

func (b *Broker) declared(d Destination) error {
	names, key := b.options.Topics, "messages.topics"
	if d.Queue {
		names, key = b.options.Queues, "messages.queues"
	}
	reservedName := d.Name == DeadLetterQueue || strings.HasPrefix(d.Name, ReservedPrefix)
	builtIn := d.Queue && reservedName
	matches := func(name string) bool { return topic.Match(name, d.Name) || topic.Match(d.Name, name) }
	if !b.options.Strict || builtIn || slices.ContainsFunc(names, matches) {
		return nil
	}
	return fmt.Errorf("%w: %s is not declared, and this node is in strict mode; add it to %s", ErrUndeclared, d, key)
}
