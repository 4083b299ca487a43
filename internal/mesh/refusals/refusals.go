// Package refusals signs and reads word that a destination has no room for messages, or has rolled a session back.
//
// A refusal travels as a receipt does, because the sender may never meet the destination, and would otherwise not know
// why its messages do not arrive. A node reads only those that are by it or for it.
package refusals

import (
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/mapx"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Every node must store each refusal, so they are limited.
const (
	// putOffGap spaces those that tell one run to wait for room.
	putOffGap = 10 * time.Minute
	// One that was signed in mid-transfer would leave the rest untold for that long. So it waits until no message has
	// been put off for lull, but for no more than longestBurst.
	lull, longestBurst = 200 * time.Millisecond, 5 * time.Second
	// These bound this node's living refusals of the other two kinds.
	maxNeverFits = 64
	maxRollbacks = 64

	maxBarredStreams = 1024
)

// Options are the parts of the node that the book uses.
type Options struct {
	Self      identity.ID
	Store     *buffer.Store
	Directory *directory.Directory
	Publish   controlmsg.Publisher
	Health    *health.Board
}

// Book is the refusals that are by or for a node, and those that it owes.
type Book struct {
	options  Options
	bySource map[message.StreamID]*Refusal
	owed     map[controlmsg.Run]*owedRefusal
	// bars saves fetching what has been refused for good. A restart forgets them, since the buffer may then be larger.
	bars map[message.StreamID][]*bar
}

type owedRefusal struct {
	serials  seqset.Range
	deadline time.Duration
	// When the first and the latest of its messages were put off.
	first, latest time.Duration
}

// bar is messages that this node has refused for good, until they expire.
type bar struct {
	runs   Runs
	routes []message.Route // of all the parts that were too large together
	until  time.Duration
}

// New returns an empty book. Refusals are added as they are read.
func New(options Options) *Book {
	return &Book{
		options:  options,
		bySource: map[message.StreamID]*Refusal{},
		owed:     map[controlmsg.Run]*owedRefusal{},
		bars:     map[message.StreamID][]*bar{},
	}
}

// Learn takes in a refusal that has been stored. It returns it if it is about this node's own messages.
func (b *Book) Learn(e *buffer.Entry, m *message.Message) *Refusal {
	r := parse(m)
	if r == nil {
		return nil
	}
	r.source = e
	if b.isForUs(r) || b.isOurs(r) {
		b.bySource[e.Stream.ID] = r
	}
	if !b.isForUs(r) {
		return nil
	}
	return r
}

// Forget drops the refusal whose message has left the buffer.
func (b *Book) Forget(e *buffer.Entry) {
	if known := b.bySource[e.Stream.ID]; known != nil && known.source == e {
		delete(b.bySource, e.Stream.ID)
	}
}

func (b *Book) isForUs(r *Refusal) bool { return r.about.Node == b.options.Self }
func (b *Book) isOurs(r *Refusal) bool  { return r.Signer() == b.options.Self }

// Find returns a refusal of this node's own messages that passes a test, or nil.
func (b *Book) Find(matches func(*Refusal) bool) *Refusal {
	for _, r := range b.bySource {
		if b.isForUs(r) && matches(r) {
			return r
		}
	}
	return nil
}

// RollbackOf returns a destination's word that it has rolled back the session of one of this node's messages, or nil.
func (b *Book) RollbackOf(id message.ID) *Refusal {
	return b.Find(func(r *Refusal) bool { return r.RolledBack.Include(id) })
}

// signed returns this node's living refusals that pass a test.
func (b *Book) signed(matches func(*Refusal) bool) (list []*Refusal) {
	for _, r := range b.bySource {
		if b.isOurs(r) && matches(r) {
			list = append(list, r)
		}
	}
	return list
}

// publish reports whether a refusal was stored.
func (b *Book) publish(about controlmsg.Run, name string, life time.Duration, body message.Refusal) bool {
	body.Origin = about.Node
	body.Epoch = uint64(about.Epoch)
	encoded, _ := body.MarshalMsg(nil)
	return b.options.Publish(controlmsg.New(message.KindRefusal, name, life, encoded)) > 0
}

// PutOff makes a message part of the next refusal that tells its run to wait for room.
func (b *Book) PutOff(e *buffer.Entry) {
	about := controlmsg.RunOf(&e.Stream.Route)
	now := b.options.Store.Now()
	owed := b.owed[about]
	if owed == nil {
		owed = &owedRefusal{serials: seqset.Range{First: e.Serial, Last: e.Serial}, first: now}
		b.owed[about] = owed
	}
	owed.latest = now
	owed.serials.First = min(owed.serials.First, e.Serial)
	owed.serials.Last = max(owed.serials.Last, e.Serial)
	owed.deadline = max(owed.deadline, e.Deadline+controlmsg.Grace)
}

// Tick signs the refusals that are owed and due, and lifts the bars on what has expired.
func (b *Book) Tick(now time.Duration) {
	for about, owed := range b.owed {
		if b.issue(now, about, owed) {
			delete(b.owed, about)
		}
	}
	for stream := range b.bars {
		mapx.DeleteListed(b.bars, stream, func(each *bar) bool { return each.until <= now })
	}
}

// issue reports whether an owed refusal was due, and has been stored. It covers what the last one did too.
func (b *Book) issue(now time.Duration, about controlmsg.Run, owed *owedRefusal) bool {
	if now-owed.latest < lull && now-owed.first < longestBurst {
		return false
	}
	earlier := b.signed(func(r *Refusal) bool { return r.about == about && !r.serials.Empty() })
	if len(earlier) > 0 {
		last := earlier[0]
		if now-last.source.Arrived < putOffGap {
			return false
		}
		owed.serials.First = min(owed.serials.First, last.serials.Ranges()[0].First)
		owed.deadline = max(owed.deadline, last.source.Deadline)
	}
	var serials seqset.Set
	serials.AddRange(owed.serials)
	return b.publish(about, about.Name(), owed.deadline-now, message.Refusal{Spans: serials.Spans()})
}

// RollBack tells an origin that its session has timed out here, while such refusals are few. One that is not told
// reports the expiry later.
func (b *Book) RollBack(about controlmsg.Run, members Runs, life time.Duration) {
	living := b.signed(func(r *Refusal) bool { return len(r.RolledBack) > 0 })
	if len(living) < maxRollbacks {
		b.publish(about, members.First().String(), life+controlmsg.Grace, message.Refusal{RolledBack: members})
	}
}

// Oversize is a message, or the part of a session that this node wants, which is larger than the buffer.
type Oversize struct {
	Runs Runs
	// Routes has the route of each run.
	Routes []message.Route
	// Size is the least that they take.
	Size     int64
	Deadline time.Duration
}

// Bar refuses messages for good. It tells the user here and, while such refusals are few, the origin. Neither is told
// twice.
func (b *Book) Bar(o Oversize) {
	for _, run := range o.Runs {
		bars := b.bars[run.Stream]
		if len(b.bars) < maxBarredStreams && len(bars) < maxNeverFits {
			b.bars[run.Stream] = append(bars, &bar{runs: Runs{run}, routes: o.Routes, until: o.Deadline})
		}
	}
	first := o.Runs.First()
	limit := b.options.Store.Usage().Limit
	living := b.signed(func(r *Refusal) bool { return len(r.Never) > 0 })
	if slices.ContainsFunc(living, func(r *Refusal) bool { return r.Never.Include(first) && r.Limit == limit }) {
		return
	}
	about := controlmsg.RunOf(&o.Routes[0])
	which := fmt.Sprintf("%s from %s", first, b.options.Directory.Label(about.Node))
	b.reportNeverFits(which, o.Size, limit, b.options.Self, "have its sender send it in smaller parts")
	if len(living) < maxNeverFits {
		life := o.Deadline + controlmsg.Grace - b.options.Store.Now()
		body := message.Refusal{Never: o.Runs, Size: uint64(o.Size), Limit: uint64(limit)}
		b.publish(about, first.String(), life, body)
	}
}

// Barred reports whether this node has refused a message for good, and still wants all that made it too large.
func (b *Book) Barred(id message.ID) bool {
	unwanted := func(route message.Route) bool { return !b.options.Directory.WantedHere(&route) }
	return slices.ContainsFunc(b.bars[id.Stream], func(each *bar) bool {
		return each.runs.Include(id) && !slices.ContainsFunc(each.routes, unwanted)
	})
}

// ReportBarredThere tells the user that a destination can never hold what begins with one of this node's messages.
func (b *Book) ReportBarredThere(r *Refusal, first *buffer.Entry) {
	which := fmt.Sprintf("%s to %s", first.ID(), b.options.Directory.DestinationOf(&first.Stream.Route))
	withdraw := "withdraw it with `jims cancel " + first.ID().String() + "`, and send it again in smaller parts"
	b.reportNeverFits(which, r.Size, r.Limit, r.Signer(), withdraw)
}

func (b *Book) reportNeverFits(which string, size, limit int64, destination identity.ID, otherRemedy string) {
	where := b.options.Directory.Label(destination)
	b.options.Health.Tally(health.SessionRefused, 1, func(total uint64) string {
		return fmt.Sprintf("a session or message can never fit its destination (%d in all): "+
			"the one that begins with %s takes %s or more, and the buffer of %s has %s",
			total, which, units.FormatSize(size), where, units.FormatSize(limit))
	}, "raise buffer.max_size on "+where+" before it expires; or "+otherRemedy)
}
