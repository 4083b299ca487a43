package antientropy_test

import (
	"context"
	"encoding/binary"
	"math"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

func TestAnOriginThatUsesANumberTwiceGetsOneEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(t, 1)
		origin := identity.New()
		header := message.Header{Kind: message.KindTopic, Name: "t", Seq: 1, TTL: 60000}
		short, long := &message.Message{Header: header}, &message.Message{Header: header}
		long.Size = 2 * message.ChunkSize
		long.Body = message.AppendChunkHash(message.AppendChunkHash(nil, nil), nil)
		message.NewSigner(origin).Sign(short, long)
		contact := n.Meet(origin.ID(), radio).Open(1, 0, nil)
		defer contact.Close()
		download, _ := contact.Begin(antientropy.Parcel{Message: long})
		download.Abandon()
		verdicts := contact.Take(context.Background(), []antientropy.Parcel{{Message: short}})
		if held := n.Status().Usage.Messages; held != 1 || !slices.Equal(verdicts, []wire.Verdict{wire.Refused}) {
			t.Errorf("%d entries share a number; verdicts %v", held, verdicts)
		}
	})
}

func TestACarrierDropsAMessageThatItsOriginSignedWrongly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		carrier := newNode(t, 1)
		b := newNode(t, 2)
		origin := identity.New()
		m := &message.Message{Header: message.Header{Kind: message.KindTopic, Name: "t", Seq: 1, TTL: 60000}}
		message.NewSigner(origin).Sign(m)
		clear(m.Proof)
		contact := carrier.Meet(origin.ID(), radio).Open(1, 0, nil)
		// It is taken unchecked, as if a later message's signature had covered it.
		verdicts := contact.Take(context.Background(), []antientropy.Parcel{{Message: m}})
		contact.Close()
		started := time.Now()
		exchange(carrier, b, honest)
		held := carrier.Status().Usage.Messages + b.Status().Usage.Messages
		if verdicts[0] != wire.Stored || held != 0 || time.Since(started) >= options.RetryFor {
			t.Errorf("it was %v; after %v there are %d copies", verdicts, time.Since(started), held)
		}
	})
}

// slowCard takes a while over each commit that messages must wait for.
type slowCard struct {
	antientropy.Holder
	until time.Time
	early *bool
}

func (h *slowCard) Lend(batches []antientropy.Batch) <-chan struct{} {
	h.Holder.Lend(batches)
	done := make(chan struct{})
	time.AfterFunc(time.Until(h.until), func() { close(done) })
	return done
}

func (h *slowCard) Load(id message.ID) (antientropy.Parcel, antientropy.Chunks, bool) {
	*h.early = *h.early || time.Now().Before(h.until)
	return h.Holder.Load(id)
}

func TestANodeWithASlowCardKeepsTalking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newNode(t, 1)
		b := newNode(t, 2)
		early := false
		a.send("/topic/t", "m")
		const stall = 5 // keep-alives
		written := exchange(a, b, func(h antientropy.Holder) antientropy.Holder {
			return &slowCard{h, time.Now().Add(stall * options.KeepAlive), &early}
		})
		pings := 0
		for len(written) > 0 {
			length, n := binary.Uvarint(written)
			written = written[n+int(length):]
			if length == 1 {
				pings++
			}
		}
		if got := b.read("/topic/t"); early || pings < stall-1 || !slices.Equal(got, []string{"m"}) {
			t.Errorf("got %q after %d pings; it left before its commit: %v", got, pings, early)
		}
	})
}

// boasting offers every number of a stream, and judges those that it is offered one at a time.
type boasting struct {
	antientropy.Holder
	judged func()
}

func (boasting) Candidates() ([]antientropy.Batch, bool) {
	var all seqset.Set
	all.AddRange(seqset.Range{First: 1, Last: math.MaxUint32})
	return []antientropy.Batch{{Seqs: all}}, false
}

func (h boasting) Judge(_ message.StreamID, offered seqset.Set, _ int) map[wire.Verdict]*seqset.Set {
	h.judged()
	first := offered.Within(seqset.Range{Last: offered.Ranges()[0].First})
	return map[wire.Verdict]*seqset.Set{wire.Held: &first}
}

func TestAnEndlessOfferDoesNotHoldUpAStop(t *testing.T) {
	a, b := newNode(t, 1), newNode(t, 2)
	near, far := net.Pipe()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var sides sync.WaitGroup
	for n, stream := range map[*node]net.Conn{a: near, b: far} {
		calls := 0
		holder := boasting{n.Meet(identity.New().ID(), radio).Open(1, 0, nil), func() {
			calls++
			if calls > 1 {
				panic("it goes on judging after the stop")
			}
			stop()
		}}
		sides.Go(func() { _ = antientropy.Run(ctx, stream, holder, options) })
	}
	sides.Wait()
}
