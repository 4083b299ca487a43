// Package broker gives local programs the JMS model over a node's buffer: topics, queues, durable subscriptions,
// acknowledgement and transactions. It knows no wire protocol.
//
// A message is stored once. Each queue or durable subscription that is owed it has a hold in its entry, and each
// plain subscription a pin; either keeps it from eviction.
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
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/selector"
	"github.com/jims-mesh/jims/internal/stored"
	"github.com/jims-mesh/jims/internal/topic"
)

// DeadLetterQueue is the name of the queue that takes messages which consumers keep refusing.
const DeadLetterQueue = "DLQ"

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

// Broker serves one node's programs. It is safe for concurrent use; the core's lock guards it.
type Broker struct {
	core    *mesh.Core
	store   *buffer.Store
	options Options

	queues        map[string]*holder
	durables      map[durableName]*holder
	byID          map[uint32]*holder // the durables
	subscriptions map[*holder]struct{}
	matching      map[string][]*holder // a cache of the subscriptions for each topic
	waking        map[*holder]struct{} // have entries that are not yet on disk
	clientIDs     map[string]*Client
	nextHolder    uint32
	consumers     int
	selectorBytes int
	pings         []*buffer.Entry
	publisher     *Client // whose messages are being claimed
	dedup         dedup
	imports       imports
	prepared      atomic.Int64 // bytes
}

// New takes up the queues and durable subscriptions in a core's buffer, and attaches to the core.
func New(core *mesh.Core, options Options) *Broker {
	b := &Broker{
		core: core, store: core.Store(), options: options, nextHolder: firstDurableID,
		queues: map[string]*holder{}, durables: map[durableName]*holder{}, byID: map[uint32]*holder{}, subscriptions: map[*holder]struct{}{},
		matching: map[string][]*holder{}, waking: map[*holder]struct{}{}, clientIDs: map[string]*Client{},
	}
	core.Lock()
	defer core.Unlock()
	b.dedup.load(b.store)
	b.imports.load(b.store)
	b.loadDurables()
	b.loadHolds()
	core.Attach(consumers{b}, b.interests())
	return b
}

func (b *Broker) loadDurables() {
	for key, value := range b.store.TakeState(durablePrefix) {
		var record stored.Holder
		id, idErr := strconv.ParseUint(key, 10, 32)
		_, recordErr := record.UnmarshalMsg(value)
		filter, selectorErr := selector.Parse(record.Selector)
		if errors.Join(idErr, recordErr, selectorErr) == nil {
			b.addSubscription(&holder{
				id: uint32(id), durable: durableName{record.ClientID, record.Name}, pattern: record.Pattern, selector: filter, noLocal: record.NoLocal,
			})
			b.nextHolder = max(b.nextHolder, uint32(id)+1)
		}
	}
}

// loadHolds drops the holds of subscriptions that were being made or removed at a crash, and those on non-persistent
// messages, which a consumer may have seen.
func (b *Broker) loadHolds() {
	var changed []*buffer.Entry
	for e := range b.store.Entries() {
		before := len(e.Holds)
		e.Holds = slices.DeleteFunc(e.Holds, func(hold buffer.Hold) bool {
			b.nextHolder = max(b.nextHolder, hold.Holder+1)
			return e.Is(buffer.Transient) || hold.Holder >= firstDurableID && b.byID[hold.Holder] == nil
		})
		if len(e.Holds) != before {
			changed = append(changed, e)
		}
		for _, hold := range e.Holds {
			b.holderOf(e, hold.Holder).enqueue(e)
		}
	}
	for _, e := range changed {
		b.afterRelease(e)
		b.store.Checkpoint()
	}
}

func (b *Broker) interests() (patterns []string) {
	for h := range b.subscriptions {
		patterns = append(patterns, h.pattern)
	}
	return patterns
}

func (b *Broker) declared(d Destination) error {
	names, key := b.options.Topics, "messages.topics"
	if d.Queue {
		names, key = b.options.Queues, "messages.queues"
	}
	if !b.options.Strict || d.Queue && (d.Name == DeadLetterQueue || strings.HasPrefix(d.Name, ReservedPrefix)) ||
		slices.ContainsFunc(names, func(name string) bool { return topic.Match(name, d.Name) || topic.Match(d.Name, name) }) {
		return nil
	}
	return fmt.Errorf("%w: %s is not declared, and this node is in strict mode; add it to %s", ErrUndeclared, d, key)
}

// consumers is the broker as the core sees it.
type consumers struct{ *Broker }

func (b consumers) Claim(e *buffer.Entry, m *message.Message) {
	fields := &fields{broker: b.Broker, entry: e, message: m}
	if e.Is(buffer.Imported) && !b.admitImport(fields) {
		return
	}
	if e.Stream.Kind == message.KindQueue && e.Stream.Name == topic.PingQueue {
		b.pings = append(b.pings, e)
		return
	}
	if e.Stream.Kind == message.KindQueue {
		name := queueOf(e.Stream.Name)
		if b.declared(Destination{Queue: true, Name: name}) != nil {
			name = DeadLetterQueue
		}
		b.claim(b.queue(name), fields)
		return
	}
	for _, h := range b.subscriptionsTo(e.Stream.Name) {
		if (!h.noLocal || !h.belongsTo(b.publisher)) && fields.match(h.selector) {
			b.claim(h, fields)
		}
	}
}

func (b consumers) Revealed() {
	for _, e := range b.pings {
		b.store.Remove(e, buffer.Consumed) // its receipt is all the answer that there is
	}
	b.pings = nil
	waking := b.waking
	b.waking = map[*holder]struct{}{}
	for h := range waking {
		b.dispatch(h)
	}
}

func (b consumers) Removed(e *buffer.Entry) {
	for _, hold := range e.Holds {
		h := b.holderOf(e, hold.Holder)
		h.owed--
		b.tidy(h)
	}
	if e.Pins > 0 {
		for _, h := range b.subscriptionsTo(e.Stream.Name) {
			h.inbox.noteStale(h.waiting)
		}
	}
}
