package jms_test

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/testkit/daemontest"
	"github.com/jims-mesh/jims/jms"
)

// flaky relays to the daemon, and cuts each connection after a random number of bytes in either direction.
func flaky(t *testing.T, d *daemontest.Daemon) string {
	address := d.Socket + "-flaky"
	listener, err := net.Listen("unix", address)
	if err != nil {
		t.Fatal(err)
	}
	var relays sync.WaitGroup
	t.Cleanup(func() { listener.Close(); relays.Wait() })
	relays.Go(func() {
		for random := rand.New(rand.NewPCG(1, 2)); ; {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("unix", d.Socket)
			if err != nil {
				t.Error(err)
				return
			}
			for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
				allowance := 300 + random.Int64N(8000)
				relays.Go(func() {
					_, _ = io.CopyN(ends[0], ends[1], allowance)
					near.Close()
					far.Close()
				})
			}
		}
	})
	return address
}

func numbers(n int) (bodies []string) {
	for i := range n {
		bodies = append(bodies, strconv.Itoa(i))
	}
	return bodies
}

func TestSendsSurviveCutsOnceAndInOrder(t *testing.T) {
	d, steady := start(t)
	c, bodies := dial(t, jms.Options{Address: flaky(t, d)}), numbers(200)
	producer := c.Session(jms.AutoAck).Producer(queue)
	for _, body := range bodies {
		c.ok(errorOf(producer.SendAsync(c.ctx, text(body))))
	}
	c.ok(errorOf(producer.Send(c.ctx, text("end"))))
	steady.expectWaiting(queue, append(bodies, "end")...)
}

func TestConsumersSurviveCutsWithoutRepeats(t *testing.T) {
	for name, kind := range map[string]struct {
		destination jms.Destination
		mode        jms.Mode
		options     jms.ConsumerOptions
	}{
		"queue":   {queue, jms.AutoAck, jms.ConsumerOptions{Prefetch: 5}},
		"acked":   {queue, jms.IndividualAck, jms.ConsumerOptions{Prefetch: 5}},
		"durable": {jms.Topic("t"), jms.ClientAck, jms.ConsumerOptions{Durable: "d", Prefetch: 5}},
	} {
		t.Run(name, func(t *testing.T) {
			d, steady := start(t, "messages.max_deliveries=1000")
			bodies := numbers(100)
			steady.send(kind.destination, bodies...)
			c := dial(t, jms.Options{Address: flaky(t, d), ClientID: "flaky"})
			consumer := c.consumer(c.Session(kind.mode), kind.destination, kind.options)
			for _, body := range bodies {
				c.ok(c.expect(consumer, body).Ack(c.ctx))
			}
			steady.send(kind.destination, "end")
			c.ok(c.expect(consumer, "end").Ack(c.ctx))
			c.ok(c.Close())
			steady.expectWaiting(queue)
		})
	}
}

func TestTransactionsSurviveCutsWhole(t *testing.T) {
	d, steady := start(t, "messages.max_deliveries=1000")
	bodies, out := numbers(60), jms.Queue("out")
	steady.send(queue, bodies...)
	c := dial(t, jms.Options{Address: flaky(t, d)})
	s := c.Session(jms.Transacted)
	consumer := c.consumer(s, queue, jms.ConsumerOptions{Prefetch: 2})
	for i, body := range bodies {
		c.expect(consumer, body)
		c.ok(errorOf(s.Producer(out).Send(c.ctx, text(body))))
		if i%3 == 2 {
			c.ok(errorOf(s.Commit(c.ctx)))
		}
	}
	c.ok(c.Close())
	steady.expectWaiting(queue)
	steady.expectWaiting(out, bodies...)
}

func TestARestartRepeatsNothingFromATopic(t *testing.T) {
	d := daemontest.Start(t)
	states := make(chan error, 2)
	c := dial(t, jms.Options{Address: d.Socket, OnStateChange: func(lost error) { states <- lost }})
	news := jms.Topic("news")
	c.send(news, "a", "b")
	consumer := c.consumer(c.Session(jms.AutoAck), news, jms.ConsumerOptions{Start: jms.StartAll})
	c.expect(consumer, "a", "b")
	c.ok(d.Stop())
	if <-states == nil {
		t.Error("the loss was reported without a cause")
	}
	brief, cancel := context.WithTimeout(c.ctx, 20*time.Millisecond)
	defer cancel()
	producer := c.Session(jms.AutoAck).Producer(news)
	c.fails(errorOf(producer.Send(brief, text("given up"))), context.DeadlineExceeded)
	c.ok(errorOf(producer.SendAsync(c.ctx, text("c"))))
	c.ok(errors.Join(d.Start(), <-states))
	c.expect(consumer, "c")
}
