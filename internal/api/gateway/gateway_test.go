package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
	"github.com/jims-mesh/jims/jms"
)

// site is a node with no network, whose provider is another daemon.
type site struct {
	t        *testing.T
	dir      string
	identity *identity.Identity
	core     *mesh.Core
	client   *broker.Client
	set      *Set
	stop     func()
}

func check[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newSite(t *testing.T) *site {
	s := &site{t: t, dir: t.TempDir(), identity: identity.New(), stop: func() {}}
	t.Cleanup(func() { s.stop() })
	return s
}

// start starts the node, or starts it again. A setting that begins with a dot is the gateway's.
func (s *site) start(address string, settings ...string) {
	s.stop()
	all := []string{
		"gateway.1.provider=other",
		"gateway.1.retry_interval=200ms",
		"gateway.1.addresses=tcp://" + address,
	}
	for _, setting := range settings {
		if strings.HasPrefix(setting, ".") {
			setting = "gateway.1" + setting
		}
		all = append(all, setting)
	}
	c := check(config.Load("/dev/null", all))
	log := slog.New(slog.DiscardHandler)
	board := health.NewBoard(log)
	s.core = check(mesh.Open(mesh.Options{
		Identity:    s.identity,
		BeginEpoch:  check(identity.OpenEpochs(s.dir)).Begin,
		Name:        "base",
		StoreDir:    filepath.Join(s.dir, "store"),
		Limit:       int64(c.Buffer.MaxSize),
		Policy:      c.Routing.Policy,
		Sociability: c.Sociability.Tracker(time.Second),
		Battery:     func() float64 { return 1 },
		Time:        new(clock.System),
		Health:      board,
		Log:         log,
	}))
	b := broker.New(s.core, broker.Options{DefaultTTL: time.Hour, MaxDeliveries: 2})
	s.client = check(b.Connect("test"))
	s.set = check(Open(Options{
		Settings:    c.Gateways,
		Broker:      b,
		Node:        s.core.ID(),
		Keys:        make([]identity.NetworkKey, 1),
		BufferLimit: int64(c.Buffer.MaxSize),
		Now:         time.Now,
		Health:      board,
		Log:         log,
	}))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- s.set.Run(ctx) }()
	s.stop = func() {
		cancel()
		if err := errors.Join(<-ended, s.core.Close()); err != nil {
			s.t.Error(err)
		}
	}
}

func (s *site) await(what string, holds func(controlapi.Gateway) bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(s.set.Report()[0]); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("waited for %s: %+v", what, s.set.Report()[0])
		}
	}
}

func (s *site) send(out broker.Outgoing, body string) message.ID {
	send := check(s.client.Prepare(out, strings.NewReader(body)))
	check(s.client.Apply(s.t.Context(), broker.Batch{Sends: []*broker.Send{send}}))
	return send.ID
}

func (s *site) expectState(id message.ID, want outbox.State) {
	s.t.Helper()
	if got := check(s.core.Sent(id)).State; got != want {
		s.t.Errorf("the message is %s, not %s", got, want)
	}
}

// take consumes messages and returns their bodies.
func (s *site) take(destination string, count int) (bodies []string) {
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	consumer := check(s.client.Subscribe(ctx, broker.Subscription{Destination: destination}))
	defer consumer.Close()
	for range count {
		d := check(consumer.Next(ctx))
		bodies = append(bodies, string(check(io.ReadAll(d.Body))))
		_ = d.Body.Close()
		check(s.client.Apply(ctx, broker.Batch{Acks: []broker.Ack{{Consumer: consumer, ID: d.ID}}}))
	}
	return bodies
}

func startProvider(t *testing.T, settings ...string) (*daemontest.Daemon, *jms.Connection) {
	provider := daemontest.Start(t, append(settings, "stomp.listen=127.0.0.1:0")...)
	office := check(jms.Dial(t.Context(), jms.Options{Address: provider.Socket}))
	t.Cleanup(func() { _ = office.Close() })
	return provider, office
}

func waiting(t *testing.T, office *jms.Connection, queue string) (bodies []string) {
	for _, m := range check(office.Browse(t.Context(), jms.Queue(queue), "", 1000)) {
		bodies = append(bodies, string(m.Body))
	}
	return bodies
}

// losing passes frames to and from a provider. For each of the first count frames that are chosen, it hangs up instead.
func losing(t *testing.T, count int, chosen func(stomp.Frame) bool, provider string) string {
	listener := check(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	var lost atomic.Int64
	pass := func(from, to net.Conn) {
		defer from.Close()
		defer to.Close()
		reader := stomp.NewReader(from, stomp.Limits{HeaderBytes: 1 << 16, Headers: 100, Body: 1 << 16})
		writer := stomp.NewWriter(to)
		for {
			f, err := reader.Next()
			if err != nil {
				break
			}
			if chosen(f) && lost.Add(1) <= int64(count) {
				break
			}
			_ = writer.Write(f, reader)
			_ = writer.Flush()
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", provider)
			if err != nil {
				return
			}
			go pass(near, far)
			go pass(far, near)
		}
	}()
	return listener.Addr().String()
}

func idle(g controlapi.Gateway) bool { return g.Backlog == 0 }

func TestLostReceipts(t *testing.T) {
	for name, c := range map[string]struct {
		header     string
		persistent bool
		copies     int
	}{
		"repeat a persistent message, and never dead-letter it": {"", true, 5},
		"repeat nothing where the provider detects it":          {"dedup-id", true, 1},
		"never repeat a non-persistent message":                 {"", false, 1},
	} {
		t.Run(name, func(t *testing.T) {
			provider, office := startProvider(t)
			s := newSite(t)
			confirmsASend := func(f stomp.Frame) bool { return f.Get(stomp.MessageID) != "" }
			lossy := losing(t, 4, confirmsASend, provider.TCP)
			s.start(lossy, ".heartbeat=10m", ".map.1.local=/queue/q", ".duplicate_header="+c.header)
			id := s.send(broker.Outgoing{Destination: "/queue/q", Persistent: c.persistent}, "x")
			s.await("the backlog to clear", idle)
			copies := check(office.Browse(t.Context(), jms.Queue("q"), "", 100))
			for i, m := range copies {
				resent := m.Properties[resentHeader].String() == "true"
				if m.Properties[idHeader].String() != id.String() || resent != (i > 0) {
					t.Errorf("copy %d has %v", i, m.Properties)
				}
			}
			if g := s.set.Report()[0]; len(copies) != c.copies || c.persistent && g.Resent != 4 || g.Refused != 0 {
				t.Errorf("%d copies; %+v", len(copies), g)
			}
		})
	}
}

func TestLostAcknowledgementsRepeatNothing(t *testing.T) {
	for _, remote := range []jms.Destination{jms.Queue("q"), jms.Topic("t")} {
		for persistent, repeats := range map[bool]uint64{true: 3, false: 0} {
			provider, office := startProvider(t, "messages.max_deliveries=100")
			s := newSite(t)
			isAck := func(f stomp.Frame) bool { return f.Command == stomp.Ack }
			lossy := losing(t, 3, isAck, provider.TCP)
			s.start(lossy, ".heartbeat=10m",
				".map.1.local=/queue/q", ".map.1.direction=in", ".map.1.remote="+string(remote))
			producer := office.Session(jms.AutoAck).Producer(remote)
			producer.Persistent = persistent
			check(producer.Send(t.Context(), &jms.Message{Body: []byte("once")}))
			s.await("the repeats", func(g controlapi.Gateway) bool {
				return g.Received == 1 && g.Duplicates == repeats && g.LastError != ""
			})
			check(office.Session(jms.AutoAck).Producer(remote).Send(t.Context(), &jms.Message{Body: []byte("end")}))
			if got := fmt.Sprint(s.take("/queue/q", 2)); got != "[once end]" {
				t.Errorf("from %s came %s", remote, got)
			}
		}
	}
}

func TestChangingAMappingKeepsItsBacklogAndRepeatsNothing(t *testing.T) {
	provider, office := startProvider(t)
	s := newSite(t)
	out := broker.Outgoing{Destination: "/topic/t", Persistent: true}
	s.start(provider.TCP, ".map.1.local=/topic/t", ".map.1.remote=/queue/old")
	s.send(out, "first")
	s.await("the first to go", idle)

	s.start(provider.TCP,
		".map.1.local=/topic/t", ".map.1.remote=/queue/old",
		".addresses=tls://"+provider.TCP, ".heartbeat=1s")
	second := s.send(out, "second")
	s.expectState(second, outbox.Queued)

	s.start(provider.TCP, ".map.1.local=/topic/t", ".map.1.remote=/queue/new")
	s.await("the second to go", idle)
	s.expectState(second, outbox.Delivered)
	if got := fmt.Sprint(waiting(t, office, "old"), waiting(t, office, "new")); got != "[first] [second]" {
		t.Errorf("the provider has %s", got)
	}
}

func TestRefusedMessagesAreNeverDeliveredAndBlockNothing(t *testing.T) {
	provider, office := startProvider(t, "messages.strict=true", "messages.queues=good", "messages.topics=jims.>")
	s := newSite(t)
	s.start(provider.TCP, ".map.1.local=/queue/good", ".map.2.local=/queue/bad")
	bad := s.send(broker.Outgoing{Destination: "/queue/bad", Persistent: true}, "bad")
	const forgedReply = "/queue/jims.gateway.main.AAAAAAAAAAAAL3F1ZXVlL2dvb2Q"
	forged := s.send(broker.Outgoing{Destination: forgedReply, Persistent: true}, "forged")
	good := s.send(broker.Outgoing{Destination: "/queue/good", Persistent: true}, "good")
	s.await("the backlog to clear", idle)
	if got := fmt.Sprint(waiting(t, office, "good"), s.take("/queue/DLQ", 2)); got != "[good] [bad forged]" {
		t.Errorf("the provider and the dead-letter queue have %s", got)
	}
	s.expectState(good, outbox.Delivered)
	s.expectState(bad, outbox.Expired)
	s.expectState(forged, outbox.Expired)
}

func TestARefusedMessageIsReportedEvenIfItIsNotPersistent(t *testing.T) {
	provider, _ := startProvider(t, "messages.strict=true", "messages.topics=jims.>")
	s := newSite(t)
	s.start(provider.TCP, ".map.1.local=/queue/bad")
	s.send(broker.Outgoing{Destination: "/queue/bad"}, "brief")
	s.await("the backlog to clear", idle)
	if g := s.set.Report()[0]; g.Refused != 1 || !strings.Contains(g.LastError, "cannot go out") {
		t.Errorf("%+v", g)
	}
}

func TestFullProviderIsNoRefusal(t *testing.T) {
	provider, office := startProvider(t, "buffer.max_size=64KiB")
	s := newSite(t)
	s.start(provider.TCP, ".map.1.local=/queue/q")
	send := func() {
		s.send(broker.Outgoing{Destination: "/queue/q", Persistent: true}, strings.Repeat("x", 40<<10))
	}
	send()
	s.await("the first to go", idle)
	send()
	s.await("several tries", func(g controlapi.Gateway) bool {
		return g.Resent > strikesOut && strings.Contains(g.LastError, "buffer full")
	})
	consumer := check(office.Session(jms.ClientAck).Consumer(t.Context(), jms.Queue("q"), jms.ConsumerOptions{}))
	if err := check(consumer.Receive(t.Context())).Ack(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.await("the second to go", func(g controlapi.Gateway) bool { return g.Sent == 2 && g.Refused == 0 })
}

func TestFullBufferSlowsTheIntakeAndLosesNothing(t *testing.T) {
	provider, office := startProvider(t)
	producer := office.Session(jms.AutoAck).Producer(jms.Queue("q"))
	owed := map[string]bool{}
	for i := range 60 {
		body := fmt.Sprint(i, strings.Repeat("x", 8<<10))
		if i%30 == 29 {
			body += strings.Repeat("long", 25<<10)
		}
		owed[body] = true
		check(producer.Send(t.Context(), &jms.Message{Body: []byte(body)}))
	}
	s := newSite(t)
	// The first mapping's node is unknown, which must hold up no other.
	s.start(provider.TCP, "buffer.max_size=256KiB",
		".map.1.local=/queue/far@nobody", ".map.1.direction=in",
		".map.2.local=/queue/q", ".map.2.direction=in")
	s.await("the buffer to fill", func(g controlapi.Gateway) bool { return g.State == controlapi.GatewayFull })
	for _, body := range s.take("/queue/q", len(owed)) {
		if !owed[body] {
			t.Fatalf("%.8s came twice", body)
		}
		delete(owed, body)
	}
}

func TestWhatTheBufferCouldNeverHoldStaysWithTheProviderAndBlocksNothing(t *testing.T) {
	for _, size := range []int{64<<10 - 100, 64 << 10, 1 << 20} {
		provider, office := startProvider(t)
		producer := office.Session(jms.AutoAck).Producer(jms.Queue("q"))
		for _, body := range [][]byte{make([]byte, size), make([]byte, size), []byte("after")} {
			check(producer.Send(t.Context(), &jms.Message{Body: body}))
		}
		s := newSite(t)
		s.start(provider.TCP, "buffer.max_size=64KiB", ".map.1.local=/queue/q", ".map.1.direction=in")
		got := s.take("/queue/q", 1)
		if g := s.set.Report()[0]; got[0] != "after" || !strings.Contains(g.LastError, "buffer.max_size") {
			t.Errorf("after two of %d bytes came %.8q; %+v", size, got, g)
		}
		s.start(provider.TCP, ".map.1.local=/queue/q", ".map.1.direction=in")
		for _, body := range s.take("/queue/q", 2) {
			if len(body) != size {
				t.Errorf("with a larger buffer, %d bytes came in place of %d", len(body), size)
			}
		}
	}
}

func TestAFullBufferPassesOverOneLongMessageAndThenStopsReading(t *testing.T) {
	provider, office := startProvider(t)
	producer := office.Session(jms.AutoAck).Producer(jms.Queue("q"))
	long := strings.Repeat("x", 150<<10)
	for _, body := range []string{"1" + long, "2" + long, "3", "4" + long, "5"} {
		check(producer.Send(t.Context(), &jms.Message{Body: []byte(body)}))
	}
	s := newSite(t)
	s.start(provider.TCP, "buffer.max_size=256KiB", ".retry_interval=1h",
		".map.1.local=/queue/q", ".map.1.direction=in")
	fullAfterTwo := func(g controlapi.Gateway) bool { return g.State == controlapi.GatewayFull && g.Received == 2 }
	s.await("it to stop", fullAfterTwo)
	s.start(provider.TCP, ".map.1.local=/queue/q", ".map.1.direction=in")
	if got := fmt.Sprintf("%.1s", s.take("/queue/q", 5)); got != "[1 3 2 4 5]" {
		t.Errorf("they came as %s", got)
	}
}

func TestALongBodyWaitsItsTurnBeforeItTakesRoom(t *testing.T) {
	for size, want := range map[int]int{1 << 10: 0, message.ChunkSize: 1, 1 << 20: 1} {
		waits := 0
		read := new(bytes.Buffer)
		body := newSizedBody(stomp.Frame{}, iotest.HalfReader(bytes.NewReader(make([]byte, size))), 0, func() {
			waits++
			if read.Len() > longBody {
				t.Errorf("it waited only after %d bytes", read.Len())
			}
		})
		check(read.ReadFrom(body))
		if waits != want || read.Len() != size {
			t.Errorf("%d of %d bytes were read, with %d waits", read.Len(), size, waits)
		}
	}
}

func TestABodyWithNoLengthIsMeasuredAsItComes(t *testing.T) {
	body := newSizedBody(stomp.Frame{}, bytes.NewReader(make([]byte, 1<<20)), 256<<10, func() {})
	if err := body.check(); err != nil {
		t.Error(err)
	}
	if n, err := io.Copy(io.Discard, body); !errors.Is(err, mesh.ErrTooLarge) || n >= 1<<20 || body.discard() != nil {
		t.Errorf("after %d bytes: %v", n, err)
	}
}

func TestWhatCameInNeverGoesOut(t *testing.T) {
	provider, office := startProvider(t)
	s := newSite(t)
	s.start(provider.TCP,
		".map.1.local=/queue/q", ".map.1.remote=/queue/in", ".map.1.direction=in",
		".map.2.local=/queue/q", ".map.2.remote=/queue/out")
	check(office.Session(jms.AutoAck).Producer(jms.Queue("in")).Send(t.Context(), &jms.Message{Body: []byte("theirs")}))
	s.await("it to come in", func(g controlapi.Gateway) bool { return g.Received == 1 })
	s.start(provider.TCP, ".map.1.local=/queue/q", ".map.1.remote=/queue/out")
	s.send(broker.Outgoing{Destination: "/queue/q", Persistent: true}, "ours")
	s.await("ours to go", idle)
	if got := fmt.Sprint(waiting(t, office, "out"), s.take("/queue/q", 1)); got != "[ours] [theirs]" {
		t.Errorf("the provider and the node have %s", got)
	}
}

func TestBadSettings(t *testing.T) {
	for setting, want := range map[string]string{
		"addresses=broker:61613":           "tcp://HOST:PORT",
		"addresses=tcp://me:secret@host:1": "tcp://HOST:PORT",
		"login=me":                         "password_file",
		"name=a.b":                         "letters",
		"map.1.local=jobs":                 "/topic/NAME",
		"map.1.local=/queue/jobs@ridge":    "only a queue on this node",
		"map.1.local=/queue/DLQ":           "dead-letter",
		"map.1.remote=/topic/a.>":          "wildcard",
		"map.1.remote=jobs":                "as the broker's STOMP does",
		"map.1.selector=a ==":              "gateway.1.map.1.selector",
		"map.1.selector=a = 1":             "RabbitMQ cannot select",
		"map.2.local=/queue/q":             "twice",
		"tls_ca=/dev/null":                 "no PEM certificate",
	} {
		c, err := config.Load("/dev/null", []string{
			"gateway.1.provider=rabbitmq",
			"gateway.1.addresses=tcp://127.0.0.1:1",
			"gateway.1.map.1.local=/queue/q",
			"gateway.1.map.1.direction=both",
			"gateway.1." + setting,
		})
		if err == nil {
			err = Check(c.Gateways)
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", setting, err)
		}
	}
}

func TestUnroutableArrivalsAreDeadLettered(t *testing.T) {
	provider, office := startProvider(t)
	s := newSite(t)
	s.start(provider.TCP, ".client_id=c", ".map.1.local=/topic/a.>", ".map.1.direction=in")
	s.await("the subscriptions", func(g controlapi.Gateway) bool { return g.State == controlapi.GatewayConnected })
	for _, name := range []string{"jims.reply.c.AAAAAAAAAAAAL3F1ZXVlL2dvb2Q", "a.b,c"} {
		check(office.Session(jms.AutoAck).Producer(jms.Topic(name)).Send(t.Context(), &jms.Message{Body: []byte("x")}))
	}
	s.await("both", func(g controlapi.Gateway) bool {
		return g.Received == 2 && strings.Contains(g.LastError, "cannot come in")
	})
	if dead := s.take("/queue/DLQ", 2); fmt.Sprint(dead) != "[x x]" {
		t.Errorf("the dead letters are %q", dead)
	}
}
