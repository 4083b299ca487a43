// Package antientropy is one exchange between two nodes over a reliable byte stream. Both give and take at once.
//
// The stream carries frames: a varint length, a type byte, and a MessagePack record (docs/formats.md).
//
//	both   hello    version, digests, and what the other needs to choose its offers
//	giver  offer    message numbers in ranges, by stream and rank; a long list is first cut down with a sketch
//	taker  answer   want, held or refused; later, stored, or damaged, which asks for the message again
//	giver  parcel   a message; the chunks of a long one follow when the taker says which it lacks
//
// Between nodes that have the abilities for it, parcels are tight (parcels.go), frames are compressed (packing.go), and
// on a slow link bodies go in slices (upload.go).
//
// Nothing counts as given until the taker says that it is on disk, so a cut at any point loses nothing.
//
// Its exported names take types from internal packages: they are for the node package, and not for other modules.
package antientropy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// Options pace an exchange.
type Options struct {
	// RetryFor is how long a message that arrives damaged is sent again, and how long the exchange may go without
	// progress.
	RetryFor time.Duration
	// Linger is how long to stay connected with nothing to do. Longer saves handshakes; shorter frees the slot.
	Linger time.Duration
	// KeepAlive is the longest silence while there is work, so that the peer can tell slow from gone.
	KeepAlive time.Duration
	// Called is set on the side that did not open the stream. It waits for the peer's hello, so that its own hello and
	// its first offers share a packet.
	Called bool
	// Yield, when closed, cuts the lingering short.
	Yield <-chan struct{}
	// Abilities are those that both sides have.
	Abilities wire.Abilities
	// Gauge is nil if nothing is known of the link's speed.
	Gauge Gauge
	// Contested is set if other peers may well hold the same messages, so that this one is asked only for what it can
	// send soon.
	Contested bool
	Remnants  *Remnants
}

// Gauge measures the link under a stream.
type Gauge interface {
	// Portion returns how many bytes the link takes in a small part of a second.
	Portion() int
	RoundTrip() time.Duration
}

// The bounds of a portion, and its size without a gauge.
const leastPortion, usualPortion, mostPortion = 512, 16 << 10, message.ChunkSize

// ErrIncompatible reports a peer with which no version of the exchange is shared.
var ErrIncompatible = errors.New("the peer's protocol is too old or too new")

var (
	errDone    = errors.New("nothing more to exchange")
	errStalled = errors.New("the peer makes no progress")
)

// version is the newest protocol that this code speaks, and oldestVersion the oldest.
const version, oldestVersion = 1, 1

// exchange is what three goroutines share. The reader reads and hashes, the taker verifies and stores, and the giver
// offers, sends and does all the writing.
// Only the reader ever waits for another, and only for the taker, so two exchanges cannot deadlock.
type exchange struct {
	holder  Holder
	options Options
	toTaker *mailbox[arrival]
	toGiver *mailbox[instruction]
	started time.Time
	// lastFrame is when the peer last sent any byte but a ping's, as time since started.
	lastFrame atomic.Int64
	// unanswered counts the frames that the taker will answer without touching the disk.
	unanswered atomic.Int32
}

// Run exchanges until neither side has had anything to give for a while, which is not an error. It closes the stream.
func Run(ctx context.Context, stream io.ReadWriteCloser, holder Holder, options Options) error {
	x := &exchange{
		holder:  holder,
		options: options,
		toTaker: newMailbox[arrival](),
		toGiver: newMailbox[instruction](),
		started: time.Now(),
	}
	live, stop := context.WithCancelCause(ctx)
	defer context.AfterFunc(live, func() { _ = stream.Close() })()
	g := newGiver(x, stream)
	var parts sync.WaitGroup
	parts.Go(func() { stop(x.read(live, stream)) })
	parts.Go(func() { stop(g.run(live)) })
	t := newTaker(x)
	stop(t.run(live))
	parts.Wait()
	_ = stream.Close()
	t.finish(context.WithoutCancel(ctx)) // what came before a cut is still stored
	g.closeUploads()
	// However the stream ended, it ended well if nothing was outstanding: the peer may have hung up first.
	// An offer that crossed our own hanging up is the peer's to make again.
	nothingOutstanding := g.settled() && len(t.groups) == 0
	if nothingOutstanding || errors.Is(context.Cause(live), errDone) {
		return nil
	}
	return context.Cause(live)
}

func (x *exchange) portion() int {
	if x.options.Gauge == nil {
		return usualPortion
	}
	return min(max(x.options.Gauge.Portion(), leastPortion), mostPortion)
}

func (x *exchange) roundTrip() time.Duration {
	if x.options.Gauge == nil {
		return 0
	}
	return x.options.Gauge.RoundTrip()
}

// timeFor estimates how long the link takes over some bytes. One that is not measured is taken to be slow.
func (x *exchange) timeFor(bytes int) time.Duration {
	const portionsInTrip, unmeasured = 4, time.Second
	trip := cmp.Or(x.roundTrip(), unmeasured)
	return trip * time.Duration(bytes) / time.Duration(portionsInTrip*x.portion())
}

func (x *exchange) noteProgress() { x.lastFrame.Store(int64(time.Since(x.started))) }

func (x *exchange) silence() time.Duration {
	return time.Since(x.started) - time.Duration(x.lastFrame.Load())
}
