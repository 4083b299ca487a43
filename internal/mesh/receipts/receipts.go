// Package receipts knows who has received what, and signs for what this node receives.
//
// A receipt is cumulative, and replaces the last that its signer made in that run on the same subject. The subject is a
// stream or, where streams are many, a page of an origin's serials. Those for several streams may share a sheet.
package receipts

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/mapx"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Options are the parts of the node that the book uses.
type Options struct {
	Self      identity.ID
	Store     *buffer.Store
	Directory *directory.Directory
	Publish   controlmsg.Publisher
	Events    *events.Log
	Health    *health.Board
}

// Book is the receipts that a node holds, and those that it owes.
type Book struct {
	options Options

	bySubject map[Subject][]*receipt
	// bySource finds receipts by the stream of the messages that carry them: one, or a sheet's lines.
	bySource map[message.StreamID][]*receipt
	// pages counts the receipts whose subject is a page, and ownStreams this node's whose subject is a stream.
	pages, ownStreams int
	// queues has the held streams of queue messages, so that a receipt by page finds them without a search.
	queues map[queueRoute]map[*buffer.Stream]struct{}

	owed   map[Subject]*owedReceipt
	paged  map[message.StreamID]*paged
	own    ownRuns
	sheets []*sheet

	revision, withdrawals uint64
}

// Open returns a book that knows what earlier runs signed. BeginRun comes next, and receipts are added as they are
// read.
func Open(options Options) *Book {
	b := &Book{
		options:   options,
		bySubject: map[Subject][]*receipt{},
		bySource:  map[message.StreamID][]*receipt{},
		queues:    map[queueRoute]map[*buffer.Stream]struct{}{},
		owed:      map[Subject]*owedReceipt{},
		paged:     map[message.StreamID]*paged{},
	}
	b.loadReceipted()
	return b
}

// Revision rises with every change to the receipts.
func (b *Book) Revision() uint64 { return b.revision }

// Withdrawals rises when receipts may have been disowned, so that a message may have gained a target.
func (b *Book) Withdrawals() uint64 { return b.withdrawals }

// OnStream returns the receipts whose subject is a stream.
func (b *Book) OnStream(stream message.StreamID) List { return b.bySubject[Subject{Stream: stream}] }

// OnPageOf returns the receipts whose subject is a message's page.
func (b *Book) OnPageOf(e *buffer.Entry) List {
	if b.pages == 0 {
		return nil
	}
	return b.bySubject[pageOf(e)]
}

// SubjectOf returns what a held message is a receipt for, if it is one for a single subject.
func (b *Book) SubjectOf(e *buffer.Entry) (subject Subject, isReceipt bool) {
	if carried := b.bySource[e.Stream.ID]; len(carried) == 1 {
		return carried[0].subject, true
	}
	return Subject{}, false
}

// Reached reports whether any node is known to have received a message.
func (b *Book) Reached(e *buffer.Entry) bool {
	return b.OnStream(e.Stream.ID).Covers(e) || b.OnPageOf(e).Covers(e)
}

// signedHere reports whether one of this node's receipts covers a message.
func (b *Book) signedHere(e *buffer.Entry) bool {
	self := b.options.Self.Key()
	return b.OnStream(e.Stream.ID).SignedBy(self).Covers(e) || b.OnPageOf(e).SignedBy(self).Covers(e)
}

// Receivers returns the nodes that are known to have received a message, whether or not it is still held.
func (b *Book) Receivers(id message.ID) (nodes []identity.ID) {
	e := b.options.Store.Get(id)
	candidates := b.OnStream(id.Stream)
	if e != nil {
		candidates = slices.Concat(candidates, b.OnPageOf(e))
	}
	for _, r := range candidates {
		received := r.numbers.Contains(id.Seq)
		if e != nil {
			received = List{r}.Covers(e)
		}
		if received && !slices.Contains(nodes, r.signer()) {
			nodes = append(nodes, r.signer())
		}
	}
	return nodes
}

// Learn takes in a receipt or a sheet that has been stored, and deletes the copies that it finishes.
func (b *Book) Learn(e *buffer.Entry, m *message.Message) {
	latest := parseAll(m)
	if len(latest) == 0 {
		return
	}
	own := m.Origin == b.options.Self
	if own && !b.remembers(e) {
		b.disown(e.Stream.Epoch)
	}
	earlier := b.bySource[e.Stream.ID]
	news := make([]seqset.Set, len(latest))
	for i, r := range latest {
		r.source = e
		r.disowned = b.isDisowned(r.signedIn())
		news[i] = r.absorb(earlier)
	}
	if len(earlier) > 0 && earlier[0].source.Seq > e.Seq {
		for _, r := range earlier {
			r.absorb(latest)
		}
		b.revision++
	} else {
		b.replace(earlier, latest)
	}
	for i, r := range latest {
		switch {
		case own:
		case r.subject.IsPage():
			b.applyPage(r, news[i])
		default:
			b.applyStream(r, news[i])
		}
	}
}

// replace puts the receipts of one message in the place of those of the one before it in its stream.
func (b *Book) replace(earlier, latest []*receipt) {
	if len(earlier) > 0 {
		b.Forget(earlier[0].source)
	}
	b.bySource[latest[0].source.Stream.ID] = latest
	for _, r := range latest {
		list := b.bySubject[r.subject]
		at, _ := slices.BinarySearchFunc(list, r, func(a, b *receipt) int { return cmp.Compare(a.node, b.node) })
		b.bySubject[r.subject] = slices.Insert(list, at, r)
		b.count(r, +1)
	}
}

// Forget drops the receipts whose latest message has left the buffer.
func (b *Book) Forget(e *buffer.Entry) {
	carried := b.bySource[e.Stream.ID]
	if len(carried) == 0 || carried[0].source != e {
		return
	}
	delete(b.bySource, e.Stream.ID)
	for _, gone := range carried {
		b.count(gone, -1)
		mapx.DeleteListed(b.bySubject, gone.subject, func(r *receipt) bool { return r == gone })
	}
}

// all yields every receipt.
func (b *Book) all(yield func(*receipt) bool) {
	for _, carried := range b.bySource {
		for _, r := range carried {
			if !yield(r) {
				return
			}
		}
	}
}

func (b *Book) count(r *receipt, change int) {
	b.revision++
	if r.subject.IsPage() {
		b.pages += change
	} else if r.source.Is(buffer.Own) && r.source.Stream.Kind == message.KindReceipt {
		b.ownStreams += change
	}
}

// Tidy gives back the memory that a busy spell took.
func (b *Book) Tidy(now time.Duration) {
	b.forgetPaged(now)
	b.paged = mapx.Refitted(b.paged)
	b.owed = mapx.Refitted(b.owed)
	b.bySubject = mapx.Refitted(b.bySubject)
	b.bySource = mapx.Refitted(b.bySource)
}
