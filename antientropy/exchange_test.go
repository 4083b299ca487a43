package antientropy_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
	"github.com/jims-mesh/jims/sociability"
)

var options = antientropy.Options{RetryFor: 10 * time.Second, Linger: time.Second, KeepAlive: time.Second}

var radio = mesh.Link{Shared: true}

type node struct {
	*mesh.Core
	t        testing.TB
	identity *identity.Identity
	client   *broker.Client
	options  antientropy.Options
}

func newNode(t testing.TB, seed byte) *node {
	log := slog.New(slog.DiscardHandler)
	dir := t.TempDir()
	n := &node{t: t, options: options, identity: identity.FromSeed([32]byte{seed})}
	var err error
	if n.Core, err = mesh.Open(mesh.Options{
		Identity:    n.identity,
		BeginEpoch:  identity.History{}.Next,
		Name:        fmt.Sprint("n", seed),
		StoreDir:    dir,
		Limit:       8 << 20,
		Policy:      "epidemic",
		Sociability: sociability.DefaultConfig(),
		Battery:     func() float64 { return 1 },
		Time:        clock.NewFake(),
		Health:      health.NewBoard(log),
		Log:         log,
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = n.Close() })
	n.client, _ = broker.New(n.Core, broker.Options{DefaultTTL: time.Hour, MaxDeliveries: 6}).Connect("")
	return n
}

func (n *node) send(destination string, bodies ...string) (last message.ID) {
	for _, body := range bodies {
		out := broker.Outgoing{Destination: destination, Persistent: true}
		send, err := n.client.Prepare(out, strings.NewReader(body))
		if err == nil {
			_, err = n.client.Apply(context.Background(), broker.Batch{Sends: []*broker.Send{send}})
		}
		if err != nil {
			n.t.Fatal(err)
		}
		last = send.ID
	}
	return last
}

func (n *node) read(destination string) (bodies []string) {
	subscription := broker.Subscription{Destination: destination, FromStart: true}
	consumer, err := n.client.Subscribe(context.Background(), subscription)
	if err != nil {
		n.t.Fatal(err)
	}
	defer consumer.Close()
	for {
		synctest.Wait()
		d, _ := consumer.Poll()
		if d == nil {
			return bodies
		}
		body, _ := io.ReadAll(d.Body)
		bodies = append(bodies, string(body))
		_ = d.Body.Close()
	}
}

// wrapper puts something between an exchange and its node, so that a test can make the node misbehave.
type wrapper = func(antientropy.Holder) antientropy.Holder

func (n *node) run(peer identity.ID, stream io.ReadWriteCloser, wrap wrapper) error {
	p := n.Meet(peer, radio)
	defer p.Leave()
	contact := p.Open(1, n.options.Abilities, nil)
	defer contact.Close()
	return antientropy.Run(context.Background(), stream, wrap(contact), n.options)
}

func honest(h antientropy.Holder) antientropy.Holder { return h }

// recording keeps what is written to a stream.
type recording struct {
	net.Conn
	written bytes.Buffer
}

func (r *recording) Write(b []byte) (int, error) {
	r.written.Write(b)
	return r.Conn.Write(b)
}

// exchange returns what the giver wrote.
func exchange(giver, taker *node, wrap func(antientropy.Holder) antientropy.Holder) []byte {
	synctest.Wait()
	near, far := net.Pipe()
	stream := &recording{Conn: near}
	var sides sync.WaitGroup
	var errs [2]error
	sides.Go(func() { errs[0] = giver.run(taker.ID(), stream, wrap) })
	sides.Go(func() { errs[1] = taker.run(giver.ID(), far, honest) })
	sides.Wait()
	if errors.Join(errs[:]...) != nil {
		giver.t.Error(errs)
	}
	return stream.written.Bytes()
}

// tampering alters the first few parcels and chunks that it sends.
type tampering struct {
	antientropy.Holder
	parcels, chunks int
}

func (h *tampering) Load(id message.ID) (antientropy.Parcel, antientropy.Chunks, bool) {
	parcel, chunks, ok := h.Holder.Load(id)
	if ok && parcel.Kind == message.KindTopic && h.parcels > 0 {
		h.parcels--
		parcel.Body[0] ^= 1
	}
	if chunks != nil {
		chunks = tamperedChunks{chunks, h}
	}
	return parcel, chunks, ok
}

type tamperedChunks struct {
	antientropy.Chunks
	by *tampering
}

func (c tamperedChunks) ReadChunk(index int, into []byte) ([]byte, error) {
	chunk, err := c.Chunks.ReadChunk(index, into)
	if err == nil && c.by.chunks > 0 {
		c.by.chunks--
		chunk[0] ^= 1
	}
	return chunk, err
}

func TestWhatComesDamagedIsSentAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newNode(t, 1), newNode(t, 2)
		bodies := []string{"short", strings.Repeat("long", 50000), "last"}
		a.send("/topic/t", bodies...)
		faults := &tampering{parcels: 5, chunks: 3}
		exchange(a, b, func(h antientropy.Holder) antientropy.Holder {
			faults.Holder = h
			return faults
		})
		if got := b.read("/topic/t"); !slices.Equal(got, bodies) || faults.parcels+faults.chunks != 0 {
			t.Errorf("got %.10q, with faults left: %+v", got, faults)
		}
	})
}

func TestACarrierCannotAlterAMessageAndGivesUpInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := newNode(t, 1)
		carrier := newNode(t, 2)
		b := newNode(t, 3)
		origin.send("/topic/t", "genuine")
		exchange(origin, carrier, honest)
		started := time.Now()
		alterAll := func(h antientropy.Holder) antientropy.Holder { return &tampering{Holder: h, parcels: 1e9} }
		exchange(carrier, b, alterAll)
		took := time.Since(started)
		if b.Status().Usage.Messages != 0 || took < options.RetryFor || took > options.RetryFor+2*options.Linger {
			t.Errorf("the altered message was kept, or was repeated for %v", took)
		}
		exchange(origin, b, honest)
		if !slices.Equal(b.read("/topic/t"), []string{"genuine"}) {
			t.Error("the forgery shut the genuine message out")
		}
	})
}

func TestOnlyAQueuesNodeCanReceiptItsMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := newNode(t, 1)
		carrier := identity.New()
		target := identity.New()
		id := origin.send("/queue/q@"+target.ID().String(), "m")
		sent, _ := origin.Sent(id)
		for seq, claim := range []struct {
			signer  *identity.Identity
			receipt message.Receipt
			want    outbox.State
		}{
			{carrier, message.Receipt{Stem: sent.Route.Stem(), Queue: true}, outbox.Queued},
			{carrier, message.Receipt{Stem: id.Stream, Queue: true}, outbox.Queued},
			{carrier, message.Receipt{Stem: id.Stream}, outbox.Queued},
			{target, message.Receipt{Stem: sent.Route.Stem(), Queue: true}, outbox.Delivered},
		} {
			claim.receipt.Spans = []uint32{1, 0}
			body, _ := claim.receipt.MarshalMsg(nil)
			header := message.Header{
				Kind: message.KindReceipt,
				Seq:  uint32(seq + 1),
				TTL:  60000,
				Size: uint32(len(body)),
			}
			m := &message.Message{Header: header, Envelope: message.Envelope{Body: body}}
			message.NewSigner(claim.signer).Sign(m)
			contact := origin.Meet(carrier.ID(), radio).Open(1, 0, nil)
			verdicts := contact.Take(context.Background(), []antientropy.Parcel{{Message: m}})
			if got, _ := origin.Sent(id); got.State != claim.want || verdicts[0] != wire.Stored {
				t.Errorf("after receipt %d (%v) the message is %s", seq, verdicts, got.State)
			}
		}
	})
}

// replay is a peer that says what was recorded, a frame at a time, and listens to nothing.
type replay struct {
	unread []byte
	pause  time.Duration
}

func (r *replay) Read(into []byte) (int, error) {
	time.Sleep(r.pause)
	if len(r.unread) == 0 {
		return 0, io.EOF
	}
	n := copy(into[:1], r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (*replay) Write(b []byte) (int, error) { return len(b), nil }
func (*replay) Close() error                { return nil }

func TestTheFirstReleasesExchangeIsUnderstood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		giver := newNode(t, 1)
		giver.send("/topic/t", "one", "two")
		giver.send("/queue/q@"+identity.FromSeed([32]byte{2}).ID().String(), "sealed")
		recorded := golden.Read(t, "giver", exchange(giver, newNode(t, 2), honest))
		// A frame of a type from the future is skipped.
		recorded = slices.Insert(recorded, 1+int(recorded[0]), 3, 200, 1, 2)
		taker := newNode(t, 2)
		// It ends early, having no answer to our own offer.
		_ = taker.run(giver.ID(), &replay{recorded, time.Millisecond}, honest)
		got := append(taker.read("/topic/t"), taker.read("/queue/q")...)
		if !slices.Equal(got, []string{"one", "two", "sealed"}) || len(taker.Nodes()) != 1 {
			t.Errorf("got %q, and knows %v", got, taker.Nodes())
		}
	})
}

func TestAPeerWithNoCommonVersionIsNamedAsSuch(t *testing.T) {
	hello, _ := (&wire.Hello{Version: 9, Oldest: 8}).MarshalMsg([]byte{0, 1})
	hello[0] = byte(len(hello) - 1)
	err := newNode(t, 1).run(identity.New().ID(), &replay{unread: hello}, honest)
	if !errors.Is(err, antientropy.ErrIncompatible) {
		t.Error(err)
	}
}

func FuzzExchange(f *testing.F) {
	recorded := golden.Read(f, "giver", nil)
	f.Add(recorded)
	for kind, record := range map[byte]interface{ MarshalMsg([]byte) ([]byte, error) }{
		4: &wire.Answer{Items: []wire.Item{
			{Verdict: wire.Want, Spans: []uint32{1, 1}},
			{Group: 1, Verdict: wire.Want, Spans: []uint32{1, 1}},
		}},
		5:  &wire.Answer{Items: []wire.Item{{Verdict: wire.Gone, Spans: []uint32{1, 1}}}},
		7:  &wire.ChunkRequest{Group: 1, Seq: 2, Spans: []uint32{0, 1}},
		8:  &wire.Chunk{Data: []byte("x")},
		9:  &wire.SketchRequest{To: 9},
		10: &wire.Sketch{Symbols: make([]byte, 9)},
	} {
		frame, _ := record.MarshalMsg([]byte{0, kind})
		frame[0] = byte(len(frame) - 1)
		f.Add(slices.Concat(recorded, frame))
	}
	n := newNode(f, 2)
	peer := identity.FromSeed([32]byte{1}).ID()
	n.send("/topic/own", "short", strings.Repeat("long", 20000))
	f.Fuzz(func(t *testing.T, stream []byte) {
		_ = n.run(peer, &replay{unread: stream}, honest)
		if held := n.Status().Usage.Messages; held > 2+3 {
			t.Fatalf("%d messages are held, so one was forged", held)
		}
	})
}
