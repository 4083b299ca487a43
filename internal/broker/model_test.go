package broker

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/sociability"
)

const (
	modelQueue = "/queue/q"
	modelTopic = "/topic/t"
	modelDead  = "/queue/" + DeadLetterQueue
)

// sent is what the model knows of a message.
type sent struct {
	colour     string
	persistent bool
	shown      int // to a program
	accepted   bool
	with       *reader // that has it and has yet to answer
}

// reader is a consumer and the messages that it has been given.
type reader struct {
	*Consumer
	colour   string
	prefetch int
	held     []message.ID
	kept     map[message.ID]bool
}

// model drives a real broker, with one queue, one durable subscription and the dead-letter queue.
type model struct {
	options mesh.Options
	core    *mesh.Core
	broker  *Broker
	client  *Client
	readers map[string]*reader // by slot
	sent    map[message.ID]*sent
}

func must(t *rapid.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (m *model) open(t *rapid.T) {
	var err error
	m.core, err = mesh.Open(m.options)
	must(t, err)
	m.broker = New(m.core, Options{DefaultTTL: 12 * time.Hour, MaxDeliveries: 2})
	m.readers = map[string]*reader{}
	m.client, err = m.broker.Connect("model")
	must(t, err)
}

func (m *model) send(t *rapid.T) {
	s := &sent{
		colour:     rapid.SampledFrom([]string{"red", "blue"}).Draw(t, "colour"),
		persistent: rapid.IntRange(0, 3).Draw(t, "persistent") > 0,
	}
	send, err := m.client.Prepare(Outgoing{
		Destination: rapid.SampledFrom([]string{modelQueue, modelQueue, modelTopic}).Draw(t, "destination"),
		Persistent:  s.persistent,
		Priority:    uint8(rapid.IntRange(3, 5).Draw(t, "priority")),
		Properties:  []message.Property{{Name: "colour", Value: s.colour}},
	}, strings.NewReader(s.colour))
	must(t, err)
	_, err = m.client.Apply(context.Background(), Batch{Sends: []*Send{send}})
	must(t, err)
	m.sent[send.ID] = s
}

func (m *model) attach(t *rapid.T, slot, colour string, prefetch int) *reader {
	s := Subscription{Destination: strings.TrimRight(slot, "12"), Prefetch: prefetch}
	if s.Destination == modelTopic {
		s.Durable = "d"
		colour = ""
	} else if colour != "" {
		s.Selector = "colour = '" + colour + "'"
	}
	consumer, err := m.client.Subscribe(context.Background(), s)
	must(t, err)
	m.readers[slot] = &reader{Consumer: consumer, colour: colour, prefetch: prefetch, kept: map[message.ID]bool{}}
	return m.readers[slot]
}

// pick returns one of the consumers, attaching it if need be.
func (m *model) pick(t *rapid.T) (string, *reader) {
	slots := []string{modelQueue + "1", modelQueue + "2", modelTopic, modelDead + "1", modelDead + "2"}
	slot := rapid.SampledFrom(slots).Draw(t, "slot")
	if m.readers[slot] == nil {
		colour := rapid.SampledFrom([]string{"", "red"}).Draw(t, "selector")
		prefetch := rapid.IntRange(1, 3).Draw(t, "prefetch")
		m.attach(t, slot, colour, prefetch)
	}
	return slot, m.readers[slot]
}

func (m *model) take(t *rapid.T, r *reader) bool {
	d, err := r.Poll()
	must(t, err)
	if d == nil {
		return false
	}
	body, err := io.ReadAll(d.Body)
	must(t, err)
	s := m.sent[d.ID]
	r.held = append(r.held, d.ID)
	switch {
	case s.accepted:
		t.Fatalf("%v came after its acknowledgement", d.ID)
	case s.with != nil:
		t.Fatalf("%v is with two consumers", d.ID)
	case !s.persistent && s.shown > 0:
		t.Fatalf("%v is not persistent and came twice", d.ID)
	case string(body) != s.colour, r.colour != "" && r.colour != s.colour:
		t.Fatalf("a consumer of %q got %q, sent as %q", r.colour, body, s.colour)
	case len(r.held)-len(r.kept) > r.prefetch:
		t.Fatalf("%d messages passed a prefetch of %d", len(r.held)-len(r.kept), r.prefetch)
	}
	s.shown++
	s.with = r
	return true
}

func (m *model) answer(t *rapid.T, r *reader, index int, verdict Verdict) {
	id := r.held[index]
	r.held = slices.Delete(r.held, index, index+1)
	delete(r.kept, id)
	_, err := m.client.Apply(context.Background(), Batch{Acks: []Ack{{r.Consumer, id, verdict}}})
	must(t, err)
	m.sent[id].with = nil
	m.sent[id].accepted = verdict == Accept
}

func (m *model) consume(t *rapid.T) {
	_, r := m.pick(t)
	m.take(t, r)
	if len(r.held) == 0 {
		return
	}
	index := rapid.IntRange(0, len(r.held)-1).Draw(t, "index")
	switch action := rapid.IntRange(0, 5).Draw(t, "action"); action {
	case int(Accept), int(Retry), int(Reject):
		m.answer(t, r, index, Verdict(action))
	case 3:
		r.Keep(r.held[index])
		r.kept[r.held[index]] = true
	}
}

func (m *model) detach(slot string, unread bool) {
	r := m.readers[slot]
	for _, id := range r.held {
		m.sent[id].with = nil
		if unread {
			m.sent[id].shown--
		}
	}
	delete(m.readers, slot)
	if unread {
		r.CloseUnread()
	} else {
		m.core.Do(func(n *mesh.Locked) { r.close(n, true) })
	}
}

func (m *model) detachAll() {
	for _, slot := range slices.Sorted(maps.Keys(m.readers)) {
		m.detach(slot, false)
	}
}

// wait lets every rest end.
func (m *model) wait(*rapid.T) {
	m.options.Time.(*clock.Fake).Sleep(longestRest)
	m.core.Tick()
}

// outlive lets every message's lifetime end, which makes dead letters of those that wait.
func (m *model) outlive(*rapid.T) {
	m.detachAll()
	m.options.Time.(*clock.Fake).Sleep(m.broker.options.DefaultTTL + time.Minute)
	m.core.Tick()
}

func (m *model) retry(t *rapid.T) {
	_, err := m.broker.Retry(context.Background(), nil)
	must(t, err)
}

func (m *model) drain(t *rapid.T) {
	m.detachAll()
	m.wait(t)
	for _, slot := range []string{modelQueue, modelTopic, modelDead} {
		for r := m.attach(t, slot, "", 1); m.take(t, r); {
			m.answer(t, r, 0, Accept)
		}
	}
	m.detachAll()
	for id, s := range m.sent {
		if s.persistent && !s.accepted {
			t.Fatalf("%v was lost", id)
		}
	}
	if queues, durables := m.broker.Backlogs(); len(queues) != 0 || len(durables) != 1 || durables[0].Messages != 0 {
		t.Fatalf("left over: %v, %v", queues, durables)
	}
}

func TestEachMessageIsAcknowledgedExactlyOnce(t *testing.T) {
	root := t.TempDir()
	runs := 0
	rapid.Check(t, func(t *rapid.T) {
		runs++
		dir := filepath.Join(root, strconv.Itoa(runs))
		log := slog.New(slog.DiscardHandler)
		must(t, os.Mkdir(dir, 0o700))
		defer os.RemoveAll(dir)
		epochs, err := identity.OpenEpochs(dir)
		must(t, err)
		m := &model{sent: map[message.ID]*sent{}, options: mesh.Options{
			Identity:    identity.FromSeed([32]byte{1}),
			BeginEpoch:  epochs.Begin,
			Name:        "here",
			StoreDir:    filepath.Join(dir, "store"),
			Limit:       1 << 20,
			Policy:      "direct",
			Sociability: sociability.DefaultConfig(),
			Battery:     func() float64 { return 1 },
			Time:        clock.NewFake(),
			Health:      health.NewBoard(log),
			Log:         log,
		}}
		m.open(t)
		defer func() { must(t, m.core.Close()) }()
		m.attach(t, modelTopic, "", 2)
		restarts := 0
		t.Repeat(map[string]func(*rapid.T){
			"send": m.send, "consume": m.consume, "consume more": m.consume, "wait": m.wait, "retry": m.retry,
			"outlive": m.outlive,
			"detach": func(t *rapid.T) {
				slot, _ := m.pick(t)
				m.detach(slot, rapid.Bool().Draw(t, "unread"))
			},
			"restart": func(t *rapid.T) {
				restarts++
				if restarts%8 == 0 { // opening a store is slow
					m.detachAll()
					must(t, m.core.Close())
					m.open(t)
				}
			},
		})
		m.drain(t)
	})
}
