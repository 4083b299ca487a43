// Package author numbers and signs the messages that a node publishes. It knows the node's runs, and so can tell when
// another device is using the same identity.
package author

import (
	"math"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// maxStreams bounds the counters of one epoch. Past it the node begins another.
const maxStreams = 1 << 15

// Options are the parts of the node that an author uses.
type Options struct {
	Identity *identity.Identity
	// BeginEpoch starts a new epoch and returns the node's history.
	BeginEpoch func() identity.History
	Time       clock.Source
	Store      *buffer.Store
	Receipts   *receipts.Book
	Health     *health.Board
}

// Author is a node as the origin of messages.
type Author struct {
	options Options
	history identity.History
	runs    []identity.Epoch // as the store has them

	// The numbers and the signer of the current epoch.
	lastSeq    map[message.Route]uint32
	lastSerial uint32
	signer     *message.Signer

	twin     identity.Epoch                            // see NoteTwin
	reported *cache.LRU[identity.Epoch, time.Duration] // when each foreign epoch was last reported
}

// Open begins an epoch.
func Open(options Options) *Author {
	a := &Author{options: options, reported: cache.New[identity.Epoch, time.Duration](runsKept)}
	a.loadRuns()
	a.beginEpoch()
	return a
}

// Epoch returns the current epoch.
func (a *Author) Epoch() identity.Epoch { return a.history.Current() }

func (a *Author) beginEpoch() {
	a.history = a.options.BeginEpoch()
	a.lastSeq = map[message.Route]uint32{}
	a.lastSerial = 0
	a.signer = message.NewSigner(a.options.Identity)
	a.recordRun()
}

// Number makes messages this node's next.
func (a *Author) Number(messages []*message.Message) {
	serialsRunOut := uint64(a.lastSerial)+uint64(len(messages)) > math.MaxUint32
	if serialsRunOut || len(a.lastSeq) >= maxStreams {
		a.beginEpoch()
	}
	wall, _ := a.options.Time.Wall()
	self := a.options.Identity.ID()
	for _, m := range messages {
		m.Origin = self
		m.Epoch = uint64(a.Epoch())
		m.Timestamp = wall.UnixMilli()
		route := m.Route()
		a.lastSeq[route]++
		a.lastSerial++
		m.Seq = a.lastSeq[route]
		m.Serial = a.lastSerial
	}
}

// Sign signs numbered messages, whose headers must not change afterwards.
func (a *Author) Sign(messages []*message.Message) { a.signer.Sign(messages...) }
