package jms_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/jims-mesh/jims/internal/testkit/daemontest"
	"github.com/jims-mesh/jims/jms"
)

// watched is a connection that reports each loss and return of the daemon.
func watched(t *testing.T, d *daemontest.Daemon) (client, <-chan error) {
	states := make(chan error, 16)
	options := jms.Options{Address: d.Socket, ClientID: "watched", OnStateChange: func(lost error) { states <- lost }}
	return dial(t, options), states
}

func TestRollbackAndRecoverStartAgainInOrder(t *testing.T) {
	for name, kind := range map[string]struct {
		destination jms.Destination
		mode        jms.Mode
		durable     string
		ordered     bool
	}{
		"queue":   {queue, jms.Transacted, "", true},
		"durable": {jms.Topic("t"), jms.ClientAck, "d", true},
		"topic":   {jms.Topic("t"), jms.Transacted, "", false},
	} {
		t.Run(name, func(t *testing.T) {
			_, c := start(t)
			s, bodies := c.Session(kind.mode), []string{"a", "b", "c", "d"}
			consumer := c.consumer(s, kind.destination, jms.ConsumerOptions{Durable: kind.durable})
			c.send(kind.destination, bodies...)
			c.expect(consumer, "a", "b")
			c.ok(s.Recover(c.ctx))
			var got []string
			for range bodies {
				m, err := consumer.Receive(c.ctx)
				c.ok(err)
				got = append(got, string(m.Body))
				if m.Redelivered != (string(m.Body) < "c") {
					t.Errorf("%s has Redelivered %t", m.Body, m.Redelivered)
				}
			}
			if !kind.ordered {
				slices.Sort(got)
			}
			if !slices.Equal(got, bodies) {
				t.Errorf("then came %s", got)
			}
		})
	}
}

func TestRollbacksSurviveCutsInOrder(t *testing.T) {
	d, steady := start(t, "messages.max_deliveries=1000")
	bodies := numbers(30)
	steady.send(queue, bodies...)
	c := dial(t, jms.Options{Address: flaky(t, d)})
	s := c.Session(jms.Transacted)
	consumer := c.consumer(s, queue, jms.ConsumerOptions{Prefetch: 3})
	for _, body := range bodies {
		c.expect(consumer, body)
		c.ok(s.Rollback(c.ctx))
		c.expect(consumer, body)
		c.ok(errorOf(s.Commit(c.ctx)))
	}
	c.ok(c.Close())
	steady.expectWaiting(queue)
}

func TestAHandlerMayCloseItsConsumer(t *testing.T) {
	_, c := start(t)
	c.send(queue, "handled", "left")
	consumer := c.consumer(c.Session(jms.AutoAck), queue, jms.ConsumerOptions{})
	c.fails(consumer.Listen(c.ctx, func(*jms.Message) error { return consumer.Close() }), jms.ErrClosed)
	c.ok(consumer.Close())
	c.expectWaiting(queue, "left")
}

func TestClosingDuringReceiveRepeatsNothing(t *testing.T) {
	_, c := start(t)
	bodies := numbers(3000)
	producer := c.Session(jms.AutoAck).Producer(queue)
	for _, body := range bodies {
		c.ok(errorOf(producer.SendAsync(c.ctx, text(body))))
	}
	received := map[string]int{}
	for len(received) < len(bodies) {
		consumer := c.consumer(c.Session(jms.AutoAck), queue, jms.ConsumerOptions{Prefetch: 50})
		var closing sync.WaitGroup
		for first := true; ; first = false {
			m, err := consumer.Receive(c.ctx)
			if errors.Is(err, jms.ErrClosed) {
				break
			}
			c.ok(err)
			received[m.ID]++
			if received[m.ID] > 1 {
				t.Fatalf("%s came twice", m.Body)
			}
			if first {
				closing.Go(func() { _ = consumer.Close() })
			}
		}
		closing.Wait()
	}
	c.expectWaiting(queue)
}

// entered is a context that tells when a call first waits on it.
type entered struct {
	context.Context
	tell func()
}

func (e entered) Done() <-chan struct{} {
	e.tell()
	return e.Context.Done()
}

func TestASessionMayBeClosedDuringItsCommit(t *testing.T) {
	d := daemontest.Start(t)
	c, states := watched(t, d)
	s := c.Session(jms.Transacted)
	c.ok(errorOf(s.Producer(queue).Send(c.ctx, text("a"))))
	c.ok(d.Stop())
	if <-states == nil {
		t.Fatal("the daemon was not missed")
	}
	c.ok(errorOf(s.Commit(entered{c.ctx, sync.OnceFunc(func() { c.ok(errors.Join(s.Close(), d.Start())) })})))
	c.expectWaiting(queue, "a")
}

func TestClosingWithdrawsWhatIsNotCommitted(t *testing.T) {
	d, other := start(t)
	other.send(queue, "job")
	for _, end := range []func(client, *jms.Session) error{
		func(_ client, s *jms.Session) error { return s.Close() },
		func(c client, _ *jms.Session) error { return c.Close() },
	} {
		c := dial(t, jms.Options{Address: d.Socket})
		s := c.Session(jms.Transacted)
		c.expect(c.consumer(s, queue, jms.ConsumerOptions{}), "job")
		c.ok(errorOf(s.Producer(queue).Send(c.ctx, text("result"))))
		c.ok(end(c, s))
		c.fails(errorOf(s.Commit(c.ctx)), jms.ErrClosed)
		other.expectWaiting(queue, "job")
	}
}

func TestAMessageHandedBackCannotBeAcknowledged(t *testing.T) {
	_, c := start(t)
	c.send(queue, "job")
	consumer := c.consumer(c.Session(jms.IndividualAck), queue, jms.ConsumerOptions{})
	m := c.expect(consumer, "job")
	c.ok(m.Nack(c.ctx))
	c.fails(m.Ack(c.ctx), jms.ErrInvalid)
	m = c.expect(consumer, "job")
	c.ok(m.Ack(c.ctx))
	c.ok(m.Ack(c.ctx))
}

func TestALostSubscriptionSparesTheConnection(t *testing.T) {
	d := daemontest.Start(t)
	c, _ := watched(t, d)
	c.send(queue, "a", "b")
	s := c.Session(jms.ClientAck)
	consumer := c.consumer(s, queue, jms.ConsumerOptions{})
	c.expect(consumer, "a", "b")
	d.Restart(t, "messages.strict=true", "messages.queues=other")
	c.fails(errorOf(consumer.Receive(c.ctx)), jms.ErrUnknownDestination)
	c.fails(s.Recover(c.ctx), jms.ErrNotFound)
	c.send(jms.Queue("other"), "still connected")
}

func TestASubscriptionInUseCannotBeRemoved(t *testing.T) {
	_, c := start(t)
	consumer := c.consumer(c.Session(jms.AutoAck), jms.Topic("t"), jms.ConsumerOptions{Durable: "d"})
	c.fails(c.Unsubscribe(c.ctx, "d"), jms.ErrInUse)
	c.send(jms.Topic("t"), "a")
	c.expect(consumer, "a")
}
