// Package receipts knows who has received what, and signs for what this node receives.
//
// A receipt is cumulative, and replaces the last that its signer made in that run on the same subject. The subject is a
// stream or, where streams are many, a page of an origin's serials.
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
	// bySource finds a receipt by the stream of the messages that carry it.
	bySource map[message.StreamID]*receipt
	// pages counts the receipts whose subject is a page, and ownStreams this node's whose subject is a stream.
	pages, ownStreams int
	// queues has the held streams of queue messages, so that a receipt by page finds them without a search.
	queues map[queueRoute]map[*buffer.Stream]struct{}

	owed  map[Subject]*owedReceipt
	paged map[message.StreamID]*paged
	own   ownRuns

	revision, withdrawals uint64
}

// Open returns a book that knows what earlier runs signed. BeginRun comes next, and receipts are added as they are
// read.
func Open(options Options) *Book {
	b := &Book{
		options:   options,
		bySubject: map[Subject][]*receipt{},
		bySource:  map[message.StreamID]*receipt{},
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

// SubjectOf returns what a held message is a receipt for, if it is one.
func (b *Book) SubjectOf(e *buffer.Entry) (subject Subject, isReceipt bool) {
	if r := b.bySource[e.Stream.ID]; r != nil {
		return r.subject, true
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

// Learn takes in a receipt that has been stored, and deletes the copies that it finishes.
func (b *Book) Learn(e *buffer.Entry, m *message.Message) {
	r := parse(m)
	if r == nil {
		return
	}
	r.source = e
	own := m.Origin == b.options.Self
	if own && !b.remembers(e) {
		b.disown(e.Stream.Epoch)
	}
	r.disowned = b.isDisowned(r.signedIn())
	news := b.merge(r)
	switch {
	case own:
	case r.subject.IsPage():
		b.applyPage(r, news)
	default:
		b.applyStream(r, news)
	}
}

// merge adds a receipt to the one that it replaces, which may name numbers that it has had to leave out.
// It returns the numbers that are news.
func (b *Book) merge(latest *receipt) (news seqset.Set) {
	news = latest.numbers.Clone()
	earlier := b.bySource[latest.source.Stream.ID]
	if earlier != nil {
		b.Forget(earlier.source)
	}
	if earlier != nil && earlier.subject == latest.subject {
		news.RemoveSet(earlier.numbers)
		latest.numbers.AddSet(earlier.numbers)
		if earlier.source.Seq > latest.source.Seq {
			latest.source = earlier.source
		}
	}
	list := b.bySubject[latest.subject]
	at, _ := slices.BinarySearchFunc(list, latest, func(a, b *receipt) int { return cmp.Compare(a.node, b.node) })
	b.bySubject[latest.subject] = slices.Insert(list, at, latest)
	b.bySource[latest.source.Stream.ID] = latest
	b.count(latest, +1)
	return news
}

// Forget drops the receipt whose latest message has left the buffer.
func (b *Book) Forget(e *buffer.Entry) {
	gone := b.bySource[e.Stream.ID]
	if gone == nil || gone.source != e {
		return
	}
	delete(b.bySource, e.Stream.ID)
	b.count(gone, -1)
	mapx.DeleteListed(b.bySubject, gone.subject, func(r *receipt) bool { return r == gone })
}

func (b *Book) count(r *receipt, change int) {
	b.revision++
	if r.subject.IsPage() {
		b.pages += change
	} else if r.source.Is(buffer.Own) {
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
