package buffer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

// owner keeps its own messages and lets the rest go.
type owner struct{}

func (owner) Appraise(_ time.Duration, e *Entry) (float32, bool, bool) {
	return 1, false, !e.Is(Own) && !e.Owed()
}
func (owner) Removed(*Entry, Reason) {}

type fixture struct {
	*Store
	t       rapid.TB
	options Options
	machine *clock.Fake
}

// open returns a store with its lock held.
func open(t rapid.TB, dir string, limit int64) *fixture {
	f := &fixture{t: t, machine: clock.NewFake()}
	f.options = Options{
		Dir:    dir,
		Limit:  limit,
		Time:   f.machine,
		Health: health.NewBoard(slog.New(slog.DiscardHandler)),
		Lock:   new(sync.Mutex),
		Keeper: owner{},
	}
	f.open()
	return f
}

func (f *fixture) open() {
	var err error
	if f.Store, err = Open(f.options); err != nil {
		f.t.Fatal(err)
	}
	f.options.Lock.Lock()
}

func (f *fixture) close() {
	f.options.Lock.Unlock()
	if err := f.Close(); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) commit() {
	commit := f.Commit(nil)
	f.options.Lock.Unlock()
	defer f.options.Lock.Lock()
	if err := commit.Wait(context.Background()); err != nil {
		f.t.Fatal(err)
	}
}

func signed(name string, seq uint32, priority uint8, ttl time.Duration, size int) *message.Message {
	m := &message.Message{
		Header: message.Header{
			Kind:     message.KindTopic,
			Name:     name,
			Seq:      seq,
			Priority: priority,
			TTL:      uint64(ttl.Milliseconds()),
			Size:     uint32(size),
		},
		Envelope: message.Envelope{Body: bytes.Repeat([]byte{byte(seq)}, size)},
	}
	message.NewSigner(identity.FromSeed([32]byte{1})).Sign(m)
	return m
}

func (f *fixture) offer(m *message.Message, flags Flags) *Entry {
	if !f.Admit(m, evict.Value(m.Priority, m.Lifetime(), 1), false) {
		return nil
	}
	e, err := f.Add(Addition{Message: m, Deadline: f.Now() + m.Lifetime(), Flags: flags})
	if err != nil {
		f.t.Fatal(err)
	}
	return e
}

func TestTheStoreAgreesWithAModelAcrossRestarts(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		f := open(rt, t.TempDir(), 64<<20)
		defer func() { f.close() }()
		held := map[message.ID]*message.Message{}
		fates := map[message.ID]Fate{}
		for range rapid.IntRange(1, 60).Draw(rt, "steps") {
			seq := rapid.SampledFrom([]uint32{1, 2, 3, 255, 256, 257, 4095, 4096, 1<<32 - 1}).Draw(rt, "seq")
			topic := rapid.SampledFrom([]string{"a", "b"}).Draw(rt, "topic")
			bodySize := rapid.SampledFrom([]int{0, 100, message.ChunkSize}).Draw(rt, "size")
			m := signed(topic, seq, 4, time.Hour, bodySize)
			switch step := rapid.IntRange(0, 59).Draw(rt, "step"); {
			case step == 37:
				f.close()
				f.open()
			case held[m.ID] != nil && step%2 == 0:
				f.Remove(f.Get(m.ID), Consumed)
				delete(held, m.ID)
				fates[m.ID] = FateDelivered
			case held[m.ID] != nil:
				f.Remove(f.Get(m.ID), Evicted)
				delete(held, m.ID)
			case fates[m.ID] == NoFate:
				f.offer(m, 0)
				held[m.ID] = m
			}
		}
		f.close()
		f.open()
		var size int64
		for e := range f.Entries() {
			m, err := f.Read(e)
			want := held[e.ID()]
			intact := err == nil && want != nil && bytes.Equal(m.Body, want.Body)
			if !intact || f.Fate(e.ID()) != NoFate || e.Size() > SizeOf(m) {
				rt.Fatalf("%s: %v", e.ID(), err)
			}
			size += e.Size()
		}
		for id, fate := range fates {
			if f.Fate(id) != fate {
				rt.Fatalf("the fate of %s is forgotten", id)
			}
		}
		if usage := f.Usage(); usage.Messages != len(held) || usage.Bytes != size {
			rt.Fatalf("usage %+v, with %d messages of %d bytes", usage, len(held), size)
		}
	})
}

func TestExactlyWhatWasSentIsKnownAfterARestart(t *testing.T) {
	f := open(t, t.TempDir(), 64<<20)
	defer func() { f.close() }()
	const count = 2*maxSentRanges + 100
	for seq := uint32(1); seq <= count; seq++ {
		f.offer(signed("t", seq, 4, time.Hour, 0), Own)
	}
	f.commit()
	for e := range f.Entries() {
		if e.Seq%2 == 0 {
			f.MarkSent(e)
		}
	}
	if rewritten := len(f.changes.entries); rewritten != count/2-maxSentRanges {
		t.Errorf("%d entries are rewritten", rewritten)
	}
	f.close()
	f.open()
	for e := range f.Entries() {
		if e.Is(Sent) != (e.Seq%2 == 0) {
			t.Fatalf("message %d has the flags %b", e.Seq, e.Flags)
		}
	}
}

func TestAStreamsRecordKeepsItsBytes(t *testing.T) {
	route := message.Route{Kind: message.KindQueue, Origin: identity.ID{1}, Epoch: 2, Name: "q", Node: identity.ID{3}}
	want := Stream{Route: route}
	want.sent.Add(4)
	golden.Check(t, "stream", encodeStream(&want))
	var got Stream
	if err := got.decode(encodeStream(&want)); err != nil || got.Route != want.Route || !got.sent.Contains(4) {
		t.Errorf("it read back as %+v, %v", got, err)
	}
}

func TestEvictionFollowsPriorityAndLifetimeAndSparesPromises(t *testing.T) {
	f := open(t, t.TempDir(), 44<<10)
	defer f.close()
	f.offer(signed("t", 1, 0, time.Minute, 10<<10), Own)
	f.offer(signed("t", 2, 0, time.Minute, 10<<10), 0).Holds = []Hold{{}}
	f.offer(signed("t", 3, 4, time.Hour, 10<<10), 0)
	f.offer(signed("t", 4, 4, 3*time.Hour, 10<<10), 0)
	refused := f.offer(signed("t", 5, 3, time.Hour, 10<<10), 0)
	f.offer(signed("t", 6, 5, time.Hour, 10<<10), 0)
	var left []uint32
	for e := range f.Entries() {
		left = append(left, e.Seq)
	}
	if refused != nil || !slices.Equal(left, []uint32{1, 2, 4, 6}) {
		t.Errorf("left %v", left)
	}
	if err := f.MakeRoom(30 << 10); !errors.Is(err, ErrFull) || f.Usage().Messages != 4 {
		t.Errorf("asking for more than is evictable gave %v and left %d", err, f.Usage().Messages)
	}
}

func TestExpiryGoesByAgeAndIsRemembered(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer func() { f.close() }()
	brief, lasting := signed("t", 1, 9, time.Hour, 1), signed("t", 2, 0, 3*time.Hour, 1)
	f.offer(brief, 0)
	f.offer(lasting, 0)
	f.close()
	f.machine.Sleep(2 * time.Hour)
	f.open()
	f.Tick()
	if f.Get(brief.ID) != nil || f.Fate(brief.ID) != FateExpired || f.Get(lasting.ID) == nil {
		t.Error("the wrong messages expired")
	}
}

func TestTheHistoryIsBoundedAndForgetsDeliveriesLast(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer f.close()
	delivered := f.offer(signed("t", 1, 4, time.Hour, 1), Delivered)
	f.Remove(delivered, Consumed)
	for i := range maxHistories + 10 {
		f.SetFate(message.ID{Stream: message.StreamID{byte(i), byte(i >> 8), byte(i >> 16)}, Seq: 1}, FateExpired)
		f.Checkpoint()
	}
	f.Tick()
	if len(f.histories) > maxHistories || f.Fate(delivered.ID()) != FateDelivered {
		t.Errorf("%d histories; the delivery's fate is %v", len(f.histories), f.Fate(delivered.ID()))
	}
}

func TestControlMessagesAreTrimmedFromTheOriginThatMadeMost(t *testing.T) {
	f := open(t, t.TempDir(), 64<<10)
	defer f.close()
	add := func(origin byte, name string, ttl uint64) *Entry {
		m := &message.Message{
			Header:   message.Header{Kind: message.KindReceipt, Name: name, Seq: 1, TTL: ttl, Size: 60000},
			Envelope: message.Envelope{Body: make([]byte, 60000)},
		}
		message.NewSigner(identity.FromSeed([32]byte{origin})).Sign(m)
		return f.offer(m, 0)
	}
	quiet := add(1, "one", 60000)
	for i := range 200 {
		add(2, fmt.Sprint(i), 600000)
	}
	f.Tick()
	if f.Usage().ControlBytes > controlAllowance || quiet.Is(Gone) {
		t.Errorf("usage %+v; the quiet origin's is gone: %v", f.Usage(), quiet.Is(Gone))
	}
}

// A child process has a copy of each of its parent's descriptors until it runs its own program.
func TestAStoreOpensAgainWhileAChildProcessHasTheDescriptorOfItsLock(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	inherited, err := syscall.Dup(int(f.dirLock.Fd()))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Close(inherited) }()
	f.close()
	f.open()
	f.close()
}

func TestStateRecordsAndTheLock(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer func() { f.close() }()
	f.PutState("a/1", []byte("kept"))
	f.PutState("a/2", []byte("deleted"))
	f.PutState("a/2", nil)
	f.commit()
	if _, err := Open(f.options); err == nil {
		t.Error("the store was opened twice")
	}
	f.close()
	f.open()
	if got := f.TakeState("a/"); !maps.EqualFunc(got, map[string][]byte{"1": []byte("kept")}, bytes.Equal) {
		t.Errorf("got %q", got)
	}
}

func FuzzStoredRecords(f *testing.F) {
	record := encodeRecord(nil, signed("t", 1, 4, time.Hour, 10).Envelope, 1, 2)
	f.Add(record)
	f.Add(record[recordHeaderSize:])
	f.Add(encodeEntry(&Entry{Holds: []Hold{{Holder: 1, Tries: 2, Shown: true, Cause: CauseExpired, overtime: 3}}}))
	h := &history{own: &message.Route{Name: "t"}}
	h.fates[0].Add(1)
	f.Add(h.encodePage(0))
	file, err := os.CreateTemp(f.TempDir(), "segment")
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := decodeEntry(data); err == nil && e.Priority > message.MaxPriority {
			t.Fatal("a priority out of range")
		}
		_ = new(history).decodePage(data)
		// With a right checksum, so that the fuzzer gets past it.
		record := frameRecord(append(make([]byte, recordHeaderSize), data...))
		if m, _, err := decodeRecord(record); err == nil && m.Seq == 0 {
			t.Fatal("a malformed message was read")
		}
		if _, err := file.WriteAt(data, 0); err != nil {
			t.Fatal(err)
		}
		for at, found := range recordsIn(1, &segment{file: file, size: int64(len(data))}) {
			if !bytes.Equal(found, data[at.offset:][:at.length]) {
				t.Fatal("a record is not where it was said to be")
			}
		}
	})
}
