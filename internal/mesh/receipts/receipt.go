package receipts

import (
	"cmp"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
)

// Subject is what a receipt is about: a stream, or else a page of the serials of a run.
type Subject struct {
	Stream message.StreamID
	Run    controlmsg.Run
	page   uint32
}

func streamOf(e *buffer.Entry) Subject { return Subject{Stream: e.Stream.ID} }

func pageOf(e *buffer.Entry) Subject {
	return Subject{Run: controlmsg.RunOf(&e.Stream.Route), page: e.Serial / message.PageSpan}
}

// IsPage reports whether the subject is a page.
func (s Subject) IsPage() bool { return s.Run != controlmsg.Run{} }

// receipt is all that one run of a node has signed for on one subject.
type receipt struct {
	subject Subject
	node    uint64     // its signer's key
	queue   bool       // its subject is a queue's stream
	numbers seqset.Set // in the stream; for a page, serials
	// disowned is set if its signer has lost the store in which the messages arrived.
	disowned bool
	source   *buffer.Entry // the latest message that says so
}

func (r *receipt) signer() identity.ID { return r.source.Stream.Origin }

func (r *receipt) signedIn() controlmsg.Run { return controlmsg.RunOf(&r.source.Stream.Route) }

// names reports whether the receipt lists a message of its subject.
func (r *receipt) names(e *buffer.Entry) bool {
	if r.subject.IsPage() {
		return r.numbers.Contains(e.Serial)
	}
	return r.numbers.Contains(e.Seq)
}

// effectOn returns what the receipt does to a message of its subject.
func (r *receipt) effectOn(e *buffer.Entry) routing.Effect {
	if !r.names(e) {
		return routing.Ignored
	}
	queue := e.Stream.Kind == message.KindQueue
	byQueueNode := queue && r.signer() == e.Stream.Node
	return routing.Receipt{Queue: queue, ByQueueNode: byQueueNode, Disowned: r.disowned}.Effect()
}

// absorb adds the numbers of another version of the receipt, which may name some that it has had to leave out.
// It returns those that the other lacks.
func (r *receipt) absorb(others []*receipt) (news seqset.Set) {
	news = r.numbers.Clone()
	for _, other := range others {
		if other.subject == r.subject {
			news.RemoveSet(other.numbers)
			r.numbers.AddSet(other.numbers)
		}
	}
	return news
}

// List is some receipts on one subject, in order of their signers' keys. It holds until the book's Revision changes.
type List []*receipt

// Covers reports whether any of them shows that its signer has a message of that subject.
func (l List) Covers(e *buffer.Entry) bool {
	for _, r := range l {
		if r.effectOn(e) != routing.Ignored {
			return true
		}
	}
	return false
}

// SignedBy returns the part that is one node's.
func (l List) SignedBy(node uint64) List {
	first, _ := slices.BinarySearchFunc(l, node, func(r *receipt, node uint64) int { return cmp.Compare(r.node, node) })
	end := first
	for end < len(l) && l[end].node == node {
		end++
	}
	return l[first:end]
}

// parseAll returns the receipts in a message of any of their kinds. One that is malformed has none.
func parseAll(m *message.Message) []*receipt {
	if m.Kind == message.KindReceiptSheet {
		return parseSheet(m)
	}
	if r := parse(m); r != nil {
		return []*receipt{r}
	}
	return nil
}

// parse reads a receipt for a stream or a page. It returns nil for one that is malformed.
func parse(m *message.Message) *receipt {
	signer := identity.ID(m.Origin)
	r := &receipt{node: signer.Key()}
	var spans []uint32
	if m.Kind == message.KindPageReceipt {
		var body message.PageReceipt
		_, err := body.UnmarshalMsg(m.Body)
		r.subject = Subject{Run: controlmsg.Run{Node: body.Origin, Epoch: identity.Epoch(body.Epoch)}, page: body.Page}
		if err != nil || !r.subject.IsPage() {
			return nil
		}
		spans = body.Spans
	} else {
		var body message.Receipt
		if _, err := body.UnmarshalMsg(m.Body); err != nil {
			return nil
		}
		r.subject.Stream = body.Stem
		r.queue = body.Queue
		spans = body.Spans
	}
	if r.queue {
		// A queue's stream is bound to its node, so a receipt by any other is about a stream that does not exist.
		r.subject.Stream = r.subject.Stream.At(signer)
	}
	var err error
	if r.numbers, err = seqset.FromSpans(spans); err != nil {
		return nil
	}
	return r
}
