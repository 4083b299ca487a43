package jms_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
	"github.com/jims-mesh/jims/jms"
)

var queue = jms.Queue("q")

// client is a connection whose helpers fail the test.
type client struct {
	*jms.Connection
	t   *testing.T
	ctx context.Context
}

func dial(t *testing.T, options jms.Options) client {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	conn, err := jms.Dial(ctx, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close(); cancel() })
	return client{conn, t, ctx}
}

func start(t *testing.T, settings ...string) (*daemontest.Daemon, client) {
	d := daemontest.Start(t, settings...)
	return d, dial(t, jms.Options{Address: d.Socket, ClientID: "test"})
}

func (c client) ok(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c client) fails(err, want error) {
	c.t.Helper()
	if !errors.Is(err, want) {
		c.t.Errorf("got %v, want %v", err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func text(body string) *jms.Message { return &jms.Message{Body: []byte(body)} }

func (c client) send(destination jms.Destination, bodies ...string) (lastID string) {
	c.t.Helper()
	for _, body := range bodies {
		var err error
		lastID, err = c.Session(jms.AutoAck).Producer(destination).Send(c.ctx, text(body))
		c.ok(err)
	}
	return lastID
}

func (c client) consumer(s *jms.Session, destination jms.Destination, options jms.ConsumerOptions) *jms.Consumer {
	c.t.Helper()
	consumer, err := s.Consumer(c.ctx, destination, options)
	c.ok(err)
	return consumer
}

// expect receives the bodies in order, and returns the last message.
func (c client) expect(consumer *jms.Consumer, bodies ...string) (m *jms.Message) {
	c.t.Helper()
	for _, want := range bodies {
		var err error
		m, err = consumer.Receive(c.ctx)
		c.ok(err)
		if string(m.Body) != want {
			c.t.Fatalf("received %.40q, want %.40q", m.Body, want)
		}
	}
	return m
}

func (c client) expectWaiting(destination jms.Destination, want ...string) {
	c.t.Helper()
	messages, err := c.Browse(c.ctx, destination, "", 10000)
	c.ok(err)
	var got []string
	for _, m := range messages {
		got = append(got, string(m.Body))
	}
	if !slices.Equal(got, want) {
		c.t.Errorf("%s holds %.300s, want %.300s", destination, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func TestEverythingAboutAMessageArrives(t *testing.T) {
	_, c := start(t)
	sent := jms.Message{
		Body: []byte("\x00\xff"), ContentType: "x/y", Type: "t", CorrelationID: "c:\n", ReplyTo: jms.Queue("r"),
		Properties: map[string]jms.Value{
			"n":   jms.Int(-5),
			"f":   jms.Float(0.1),
			"s":   jms.String("7"),
			"b":   jms.Bool(true),
			"u,=": jms.Untyped(""),
		},
	}
	s := c.Session(jms.AutoAck)
	consumer := c.consumer(s, queue, jms.ConsumerOptions{Selector: "n < 0 AND f = 0.1 AND b AND s = '7' AND NOT s = 7"})
	producer := s.Producer(queue)
	producer.Priority = 0
	producer.TTL = time.Hour
	producer.Persistent = false
	id, err := producer.Send(c.ctx, &sent)
	c.ok(err)
	m := c.expect(consumer, "\x00\xff")
	got := jms.Message{
		Body: m.Body, ContentType: m.ContentType, Type: m.Type, CorrelationID: m.CorrelationID, ReplyTo: m.ReplyTo,
		Properties: m.Properties,
	}
	if !reflect.DeepEqual(got, sent) {
		t.Errorf("got %+v", got)
	}
	n, errN := m.Properties["n"].Int()
	f, errF := m.Properties["f"].Float()
	b, errB := m.Properties["b"].Bool()
	if err := errors.Join(errN, errF, errB); err != nil || n != -5 || f != 0.1 || !b {
		t.Error(n, f, b, err)
	}
	if m.ID != id || m.Origin != "here" || m.Destination != queue || m.Priority != 0 || m.Persistent ||
		m.Expires.Sub(m.Timestamp).Round(time.Hour) != time.Hour {
		t.Errorf("got %+v", m)
	}
}

func TestRefusalsAreRecognisableAndSpareTheConnection(t *testing.T) {
	d, c := start(t, "messages.strict=true", "messages.queues=q", "buffer.max_size=1MiB")
	s := c.Session(jms.AutoAck)
	c.fails(errorOf(s.Producer(jms.Topic("t")).Send(c.ctx, text(""))), jms.ErrUnknownDestination)
	c.fails(errorOf(s.Producer(jms.Queue("q@nobody")).Send(c.ctx, text(""))), jms.ErrUnknownNode)
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, &jms.Message{Body: make([]byte, 2<<20)})), jms.ErrBufferFull)
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, &jms.Message{Type: strings.Repeat(":", 30<<10)})), jms.ErrLimit)
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, &jms.Message{Type: "\xff"})), jms.ErrInvalid)
	withProperty := func(name string) *jms.Message {
		return &jms.Message{Properties: map[string]jms.Value{name: jms.Int(1)}}
	}
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, withProperty("receipt"))), jms.ErrInvalid)
	c.fails(errorOf(s.Consumer(c.ctx, queue, jms.ConsumerOptions{Selector: "a ="})), jms.ErrBadSelector)
	c.fails(errorOf(s.Consumer(c.ctx, jms.Topic("t"), jms.ConsumerOptions{})), jms.ErrUnknownDestination)
	c.fails(errorOf(s.Consumer(c.ctx, jms.Queue("other"), jms.ConsumerOptions{})), jms.ErrUnknownDestination)
	c.fails(errorOf(s.Producer(jms.Queue("other")).Send(c.ctx, text(""))), jms.ErrUnknownDestination)
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, withProperty("a=b"))), jms.ErrInvalid)
	c.fails(errorOf(jms.Dial(c.ctx, jms.Options{Address: "unix://" + d.Socket})), jms.ErrInvalid)
	c.fails(errorOf(jms.Dial(c.ctx, jms.Options{Address: d.Socket, Password: "from a file\n"})), jms.ErrInvalid)
	c.fails(errorOf(s.Commit(c.ctx)), jms.ErrInvalid)
	c.fails(c.Unsubscribe(c.ctx, "absent"), jms.ErrNotFound)
	c.fails(errorOf(jms.Dial(c.ctx, jms.Options{Address: d.Socket, ClientID: "test"})), jms.ErrInUse)
	c.fails(errorOf(jms.Dial(c.ctx, jms.Options{Address: filepath.Join(t.TempDir(), "absent")})), jms.ErrUnreachable)
	c.send(queue, "fine")
	consumer := c.consumer(s, queue, jms.ConsumerOptions{})
	c.expect(consumer, "fine")
	c.ok(c.Close())
	c.fails(errorOf(consumer.Receive(c.ctx)), jms.ErrClosed)
	c.fails(errorOf(s.Producer(queue).Send(c.ctx, text(""))), jms.ErrClosed)
}

func TestAcknowledgementModes(t *testing.T) {
	for mode, left := range map[jms.Mode][]string{
		jms.AutoAck:       {"d"},
		jms.ClientAck:     {"d"},
		jms.IndividualAck: {"a", "c", "d"},
		jms.Transacted:    {"a", "b", "c", "d"},
	} {
		_, c := start(t)
		c.send(queue, "a", "b", "c", "d")
		s := c.Session(mode)
		consumer := c.consumer(s, queue, jms.ConsumerOptions{Prefetch: 1})
		b := c.expect(consumer, "a", "b")
		c.expect(consumer, "c")
		c.ok(b.Ack(c.ctx))
		c.ok(s.Close())
		c.expectWaiting(queue, left...)
	}
}

func TestTransactions(t *testing.T) {
	_, c := start(t)
	c.send(queue, "job")
	s, out := c.Session(jms.Transacted), jms.Queue("out")
	consumer := c.consumer(s, queue, jms.ConsumerOptions{})
	work := func(destination jms.Destination) *jms.Message {
		m := c.expect(consumer, "job")
		c.ok(errorOf(s.Producer(out).Send(c.ctx, text("one"))))
		c.ok(errorOf(s.Producer(destination).Send(c.ctx, text("two"))))
		return m
	}
	work(out)
	c.ok(s.Rollback(c.ctx))
	if !work(jms.Queue("out@nobody")).Redelivered {
		t.Error("not marked as redelivered")
	}
	_, err := s.Commit(c.ctx)
	c.fails(err, jms.ErrRolledBack)
	c.fails(err, jms.ErrUnknownNode)
	work(out)
	c.ok(consumer.Close())
	c.fails(errorOf(s.Commit(c.ctx)), jms.ErrRolledBack)
	c.expectWaiting(out)

	consumer = c.consumer(s, queue, jms.ConsumerOptions{})
	work(out)
	if ids, err := s.Commit(c.ctx); err != nil || len(ids) != 2 {
		t.Fatal(ids, err)
	}
	c.ok(s.Close())
	c.expectWaiting(queue)
	c.expectWaiting(out, "one", "two")
}

func TestListenHandsBackWhatFails(t *testing.T) {
	_, c := start(t, "messages.max_deliveries=2")
	c.send(queue, "bad", "good")
	consumer := c.consumer(c.Session(jms.AutoAck), queue, jms.ConsumerOptions{Prefetch: 1})
	ctx, stop := context.WithCancel(c.ctx)
	defer stop()
	seen := ""
	c.fails(consumer.Listen(ctx, func(m *jms.Message) error {
		seen += string(m.Body) + " "
		if string(m.Body) == "bad" {
			return errors.New("no")
		}
		stop()
		return nil
	}), context.Canceled)
	c.ok(consumer.Close())
	if seen != "bad bad good " {
		t.Error(seen)
	}
	c.expectWaiting(queue)
	deadLetters := c.consumer(c.Session(jms.AutoAck), jms.Queue("DLQ"), jms.ConsumerOptions{})
	if dead := c.expect(deadLetters, "bad"); dead.OriginalDestination != queue {
		t.Errorf("the dead letter was sent to %q", dead.OriginalDestination)
	}
}

func TestDedupID(t *testing.T) {
	d, c := start(t)
	m := &jms.Message{Body: []byte("once"), DedupID: "mine"}
	first, err := c.Session(jms.AutoAck).Producer(queue).Send(c.ctx, m)
	c.ok(err)
	d.Restart(t)
	if again, err := c.Session(jms.AutoAck).Producer(queue).Send(c.ctx, m); err != nil || again != first {
		t.Error(first, again, err)
	}
	c.expectWaiting(queue, "once")
}

func TestOutbox(t *testing.T) {
	_, c := start(t)
	far := jms.Queue("q@" + identity.New().ID().String())
	id := c.send(far, "a", "b")
	sent, err := c.Outbox(c.ctx, 10)
	c.ok(err)
	if len(sent) != 2 || sent[1].ID != id || sent[1].State != jms.Queued || sent[1].Destination != far {
		t.Errorf("%+v", sent)
	}
	brief, cancel := context.WithTimeout(c.ctx, 50*time.Millisecond)
	defer cancel()
	c.fails(c.Wait(brief, id), context.DeadlineExceeded)
	c.ok(c.Cancel(c.ctx, id))
	c.fails(c.Wait(c.ctx, id), jms.ErrUndelivered)
	if pending, err := c.Pending(c.ctx); pending != 1 || err != nil {
		t.Error(pending, err)
	}
	producer := c.Session(jms.AutoAck).Producer(queue)
	producer.TTL = math.MaxInt64
	id, err = producer.SendAndWait(c.ctx, text("local"))
	c.ok(err)
	c.fails(c.Cancel(c.ctx, id), jms.ErrTooLate)
	c.fails(errorOf(c.State(c.ctx, strings.Repeat("0", 24)+"-1")), jms.ErrNotFound)
	producer = c.Session(jms.AutoAck).Producer(far)
	producer.TTL = 20 * time.Millisecond
	c.fails(errorOf(producer.SendAndWait(c.ctx, text("brief"))), jms.ErrUndelivered)
}

// giveUpOncePending returns a context that ends when the node has a message to send.
func (c client) giveUpOncePending() context.Context {
	ctx, giveUp := context.WithCancel(c.ctx)
	go func() {
		defer giveUp()
		for pending, err := 0, error(nil); pending == 0 && err == nil; time.Sleep(time.Millisecond) {
			pending, err = c.Pending(c.ctx)
		}
	}()
	return ctx
}

func TestAWaitThatIsGivenUpLeavesTheMessageToBeCancelled(t *testing.T) {
	for _, persistent := range []bool{true, false} {
		_, c := start(t)
		producer := c.Session(jms.AutoAck).Producer(jms.Queue("q@" + identity.New().ID().String()))
		m := &jms.Message{DedupID: "d"}
		producer.Persistent = persistent
		c.fails(errorOf(producer.SendAndWait(c.giveUpOncePending(), m)), context.Canceled)
		id, err := producer.Send(c.ctx, m)
		c.ok(err)
		before, errBefore := c.State(c.ctx, id)
		c.ok(c.Cancel(c.ctx, id))
		after, errAfter := c.State(c.ctx, id)
		pending, err := c.Pending(c.ctx)
		c.ok(errors.Join(errBefore, errAfter, err))
		if before != jms.Queued || after != jms.Cancelled || pending != 0 {
			t.Errorf("it was %s and then %s, with %d pending", before, after, pending)
		}
	}
}

func TestARepeatedRequestTakesTheFirstsReply(t *testing.T) {
	_, c := start(t)
	s, question := c.Session(jms.AutoAck), &jms.Message{Body: []byte("ping"), DedupID: "d"}
	requests := c.consumer(s, queue, jms.ConsumerOptions{})
	first, giveUp := context.WithCancel(c.ctx)
	defer giveUp()
	ended := make(chan error, 1)
	go func() { ended <- errorOf(s.Producer(queue).Request(first, question)) }()
	request := c.expect(requests, "ping")
	giveUp()
	c.fails(<-ended, context.Canceled)
	c.ok(errorOf(s.Reply(c.ctx, request, text("pong"))))
	if reply, err := s.Producer(queue).Request(c.ctx, question); err != nil || string(reply.Body) != "pong" {
		t.Error(reply, err)
	}
}

func TestOverTLS(t *testing.T) {
	settings, trusting := daemontest.Secure(t, "ann", "otter")
	d, local := start(t, settings...)
	address := "tls://" + d.TCP
	_, err := jms.Dial(local.ctx, jms.Options{Address: address})
	if !errors.As(err, new(*tls.CertificateVerificationError)) {
		t.Errorf("with the system's roots: %v", err)
	}
	wrongPassword := jms.Options{Address: address, TLS: trusting, Login: "ann", Password: "stoat"}
	local.fails(errorOf(jms.Dial(local.ctx, wrongPassword)), jms.ErrUnauthorised)
	c := dial(t, jms.Options{Address: address, TLS: trusting, Login: "ann", Password: "otter"})
	producer := c.Session(jms.AutoAck).Producer(queue)
	c.fails(errorOf(producer.SendAndWait(c.ctx, text("cannot be followed"))), jms.ErrInvalid)
	c.send(queue, "private")
	local.expectWaiting(queue, "private")
}

func TestDurableAndNoLocal(t *testing.T) {
	d, c := start(t, "stomp.listen=127.0.0.1:0")
	other, news := dial(t, jms.Options{Address: "tcp://" + d.TCP}), jms.Topic("news")
	options := jms.ConsumerOptions{Durable: "d", NoLocal: true, Start: jms.StartNew}
	other.send(news, "old")
	c.ok(c.consumer(c.Session(jms.AutoAck), news, options).Close())
	c.send(news, "mine")
	other.send(news, "theirs", "unread")
	consumer := c.consumer(c.Session(jms.AutoAck), news, options)
	c.expect(consumer, "theirs")
	c.ok(consumer.Close())
	c.ok(c.Unsubscribe(c.ctx, "d"))
	consumer = c.consumer(c.Session(jms.AutoAck), news, options)
	other.send(news, "fresh")
	c.expect(consumer, "fresh")
}

func TestNackAndRecoverDeliverAgain(t *testing.T) {
	_, c := start(t)
	c.send(queue, "job")
	s := c.Session(jms.IndividualAck)
	consumer := c.consumer(s, queue, jms.ConsumerOptions{})
	c.ok(c.expect(consumer, "job").Nack(c.ctx))
	afterNack := c.expect(consumer, "job")
	c.ok(s.Recover(c.ctx))
	afterRecover := c.expect(consumer, "job")
	if !afterNack.Redelivered || !afterRecover.Redelivered ||
		afterNack.DeliveryCount != 2 || afterRecover.DeliveryCount != 3 {
		t.Errorf("came again as %+v and %+v", afterNack, afterRecover)
	}
	c.ok(afterRecover.Ack(c.ctx))
	c.ok(s.Close())
	c.expectWaiting(queue)
}
