package virtual

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
)

func faulty(n *node) { n.faults = new(disk.Faults) }

// problem returns one of the node's problems, and fails the test if it does not have it.
func (n *node) problem(code health.Code) health.Problem {
	n.air.t.Helper()
	problems := n.current.health.Problems()
	at := slices.IndexFunc(problems, func(p health.Problem) bool { return p.Code == code })
	if at < 0 {
		n.air.t.Fatalf("%s does not report %s, but %+v", n.name, code, problems)
	}
	return problems[at]
}

func (n *node) reason(id message.ID) string { return must(n.current.core.Trace(id)).Reason }

// pass lets time go by at once, and each node notice.
func (a *air) pass(d time.Duration) {
	for _, n := range a.nodes {
		n.clock.Sleep(d)
	}
	time.Sleep(2 * time.Second)
}

// fill sends until the node refuses, and returns the bodies that it confirmed.
func (n *node) fill(out broker.Outgoing, label string, most int) (confirmed []string) {
	for _, body := range numbered(label, most, 1000) {
		if _, err := n.trySend(broker.Batch{}, []broker.Outgoing{out}, []string{body}); err != nil {
			break
		}
		confirmed = append(confirmed, body)
	}
	return confirmed
}

// watch takes a topic's messages with a plain subscription, until it is closed.
func (n *node) watch(source string) *broker.Client { return n.watchSome(source, "") }

func (n *node) watchSome(source, selector string) *broker.Client {
	r := n.current
	client := must(r.broker.Connect(""))
	subscription := broker.Subscription{Destination: source, Selector: selector, FromStart: true}
	consumer := must(client.Subscribe(r.ctx, subscription))
	r.spawn(func() {
		for {
			d, err := consumer.Next(r.ctx)
			if err != nil {
				return
			}
			consumer.Written(d.ID)
		}
	})
	return client
}

func TestAPlainSubscriberReleasesTheBacklogOnlyOnceItHasLasted(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor := a.add("sensor", limit(64<<10))
		sensor.fill(to("/topic/t"), "backlog", 100)
		watcher := sensor.watch("/topic/t")
		a.pass(time.Minute)
		if more := sensor.fill(to("/topic/t"), "early", 10); len(more) > 0 {
			t.Errorf("a look at the backlog made room for %d more", len(more))
		}
		a.pass(5 * time.Minute)
		if more := sensor.fill(to("/topic/t"), "late", 200); len(more) != 200 {
			t.Errorf("with a lasting subscriber only %d of 200 were taken", len(more))
		}
		watcher.Close()
		if more := sensor.fill(to("/topic/t"), "after", 10); len(more) > 0 {
			t.Errorf("a subscriber that has gone made room for %d more", len(more))
		}
	})
}

func TestASubscriberThatHasBeenSilentForAMonthIsStillWaitedFor(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor, base := a.add("sensor", consuming("/topic/t")), a.add("base", consuming("/topic/t"))
		sensor.send(to("/topic/t"), "first")
		a.meet(visit, sensor, base)
		a.pass(31 * day)
		sensor.crash()
		sensor.start()
		id := sensor.send(to("/topic/t"), "second")[0]
		time.Sleep(time.Second)
		if state := sensor.state(id); state != outbox.Queued || !strings.Contains(sensor.reason(id), "base") {
			t.Errorf("it is %s: %s", state, sensor.reason(id))
		}
		a.meet(visit, sensor, a.add("base"))
		if state := sensor.state(id); state != outbox.Delivered {
			t.Errorf("once a node with no subscriber has taken the name, it is %s", state)
		}
	})
}

func TestExpiryIsReportedWithTheTimeBetweenContactsUntilItIsOld(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor := a.add("sensor")
		ranger := a.add("ranger")
		base := a.add("base")
		for range 2 {
			a.pass(7 * day)
			for range 12 { // a visit is many short contacts
				a.meet(visit, sensor, ranger)
				a.pass(2 * time.Minute)
			}
		}
		sensor.send(to("/queue/q@"+base.id()), "one", "two", "three")
		a.pass(day)
		sensor.crash()
		sensor.start()
		p := sensor.problem(health.ExpiredUndelivered)
		for _, want := range []string{"3 persistent messages", "never left", "TTL was 1d", "up to 7d", "21d"} {
			if !strings.Contains(p.Cause+p.Remedy, want) {
				t.Errorf("%q is not in %+v", want, p)
			}
		}
		a.pass(health.IncidentLife)
		if problems := sensor.current.health.Problems(); len(problems) > 0 {
			t.Errorf("a month later it still reports %+v", problems)
		}
	})
}

func TestAReadThatFailsForAWhileCostsNothing(t *testing.T) {
	for _, fault := range []struct {
		op  disk.Operation
		err error
	}{{disk.Open, syscall.EMFILE}, {disk.Read, syscall.ENOMEM}, {disk.Read, syscall.EIO}} {
		inVirtualTime(t, func(a *air) {
			alice, bob := a.add("alice", faulty), a.add("bob", consuming("/queue/q"))
			bodies := slices.Concat(numbered("long", 3, 100<<10), numbered("short", 3, 10))
			alice.send(to("/queue/q"), bodies...)
			alice.send(to("/queue/q@"+bob.id()), bodies...)
			alice.faults.Set(fault.op, fault.err)
			alice.subscribe("/queue/q")
			a.join(alice, bob)
			time.Sleep(visit)
			alice.problem(health.ReadFailing)
			alice.faults.Set(fault.op, nil)
			time.Sleep(time.Minute)
			bothHaveAll := len(alice.bodies()) == len(bodies) && len(bob.bodies()) == len(bodies)
			if !bothHaveAll || alice.current.health.Has(health.StoreDamaged) {
				t.Errorf("after %v, alice has %d and bob %d", fault.err, len(alice.bodies()), len(bob.bodies()))
			}
			if !errors.Is(fault.err, syscall.EIO) {
				alice.expect(bodies...)
			}
		})
	}
}

func TestASelectorMissesNothingThatCouldNotBeReadAtFirst(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", faulty)
		alice.send(urgent(to("/topic/t"), 9), "picked")
		alice.send(to("/topic/t"), "left")
		alice.faults.Set(disk.Read, syscall.EIO)
		r := alice.current
		urgentOnly := broker.Subscription{
			Destination: "/topic/t",
			Selector:    "JMSPriority = 9",
			Durable:     "d",
			FromStart:   true,
		}
		consumer := must(r.client.Subscribe(r.ctx, urgentOnly))
		alice.faults.Set(disk.Read, nil)
		time.Sleep(time.Second)
		first, second := must(consumer.Poll()), must(consumer.Poll())
		if first == nil || first.Priority != 9 || second != nil {
			t.Errorf("it got %+v and %+v", first, second)
		}
	})
}

func TestARefusedSendHasNoEffect(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice", faulty, consuming("/topic/t")), a.add("bob", consuming("/topic/t"))
		out := to("/topic/t")
		out.DedupID = "reading 1"
		time.Sleep(time.Second)
		alice.faults.Set(disk.Sync, syscall.EIO)
		ids, err := alice.trySend(broker.Batch{}, []broker.Outgoing{out}, []string{"refused"})
		if len(ids) > 0 || !errors.Is(err, buffer.ErrDisk) {
			t.Fatalf("it stored %v: %v", ids, err)
		}
		alice.faults.Set(disk.Sync, nil)
		time.Sleep(visit)
		alice.crash()
		alice.start()
		alice.send(out, "sent again")
		a.meet(visit, alice, bob)
		alice.expect("sent again")
		bob.expect("sent again")
	})
}

func TestARefusedTransactionKeepsWhatItAcknowledged(t *testing.T) {
	for _, restart := range []bool{false, true} {
		inVirtualTime(t, func(a *air) {
			alice := a.add("alice", faulty, consuming("/queue/results"), func(n *node) { n.maxDeliveries = 1 })
			alice.send(to("/queue/jobs"), "job")
			r := alice.current
			consumer := must(r.client.Subscribe(r.ctx, broker.Subscription{Destination: "/queue/jobs"}))
			ack := broker.Ack{Consumer: consumer, ID: must(consumer.Next(r.ctx)).ID}
			time.Sleep(visit)
			alice.faults.Set(disk.Sync, syscall.EIO)
			transaction := broker.Batch{Transaction: true, Acks: []broker.Ack{ack}}
			results := []broker.Outgoing{to("/queue/results")}
			if _, err := alice.trySend(transaction, results, []string{"result"}); err == nil {
				t.Fatal("the commit succeeded")
			}
			alice.faults.Set(disk.Sync, nil)
			// The program hands the job back, which is not its one try.
			ack.Verdict = broker.Retry
			must(r.client.Apply(context.Background(), broker.Batch{Acks: []broker.Ack{ack}}))
			consumer.Close()
			time.Sleep(visit)
			if restart {
				alice.crash()
				alice.start()
			}
			alice.subscribe("/queue/jobs")
			time.Sleep(visit)
			alice.expect("job")
		})
	}
}

func TestWhatIsAcceptedAsItExpiresIsNoDeadLetter(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		alice.send(lasting(to("/queue/q"), time.Minute), "slow job")
		r := alice.current
		consumer := must(r.client.Subscribe(r.ctx, broker.Subscription{Destination: "/queue/q"}))
		id := must(consumer.Next(r.ctx)).ID
		a.pass(time.Hour)
		alice.problem(health.DeadLetters)
		must(r.client.Apply(r.ctx, broker.Batch{Acks: []broker.Ack{{Consumer: consumer, ID: id}}}))
		if alice.held() != 0 || r.health.Has(health.DeadLetters) {
			t.Errorf("it holds %d, and reports %+v", alice.held(), r.health.Problems())
		}
	})
}

func TestADeadLetterIsNotCarriedAndItsEndIsReported(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice", policy("epidemic")), a.add("bob", consuming("/topic/t"))
		r := alice.current
		must(r.client.Subscribe(r.ctx, broker.Subscription{Destination: "/topic/t", Durable: "forgotten"})).Close()
		alice.send(to("/topic/t"), "m")
		a.pass(2 * day)
		alice.crash()
		alice.start()
		a.meet(visit, alice, bob)
		bob.expect()
		alice.problem(health.DeadLetters)
		a.pass(31 * day)
		alice.problem(health.DeadLettersDropped)
		if alice.held() != 0 || alice.current.health.Has(health.DeadLetters) {
			t.Errorf("it holds %d, and reports %+v", alice.held(), alice.current.health.Problems())
		}
	})
}

func TestEachFailureButTheFirstIsFollowedByALongerRest(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", func(n *node) { n.maxDeliveries = 6 })
		alice.send(to("/queue/q"), "poison")
		r := alice.current
		consumer := must(r.client.Subscribe(r.ctx, broker.Subscription{Destination: "/queue/q"}))
		var rests []time.Duration
		for range 6 {
			began := time.Now()
			id := must(consumer.Next(r.ctx)).ID
			rests = append(rests, time.Since(began))
			retry := broker.Ack{Consumer: consumer, ID: id, Verdict: broker.Retry}
			must(r.client.Apply(r.ctx, broker.Batch{Acks: []broker.Ack{retry}}))
		}
		if got := fmt.Sprint(rests[1:]); got != "[0s 1s 3s 9s 27s]" {
			t.Errorf("it rested for %s", got)
		}
		alice.problem(health.DeadLetters)
	})
}

func TestSubscribersThatComeAndGoOrTakeNothingCostNoReading(t *testing.T) {
	for _, selector := range []string{"", "JMSPriority = 9"} {
		inVirtualTime(t, func(a *air) {
			sensor, base := a.add("sensor", limit(256<<10)), a.add("base", consuming("/topic/t"))
			var confirmed []string
			for round := range 5 {
				client := sensor.watchSome("/topic/t", selector)
				confirmed = append(confirmed, sensor.fill(to("/topic/t"), fmt.Sprint("round", round), 60)...)
				client.Close()
				a.pass(time.Minute)
			}
			a.meet(visit, sensor, base)
			base.expect(confirmed...)
		})
	}
}

func TestANodeThatTalksToItselfGoesOnAtOnceAfterARestart(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor := a.add("sensor", limit(64<<10))
		for run := range 2 {
			sensor.watch("/topic/t")
			if confirmed := sensor.fill(to("/topic/t"), "m", 200); len(confirmed) != 200 {
				t.Errorf("in run %d only %d of 200 were taken", run, len(confirmed))
			}
			time.Sleep(visit)
			sensor.crash()
			sensor.start()
		}
	})
}

func TestARefusedTransactionKeepsAJobThatExpiredMeanwhile(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", faulty)
		alice.send(lasting(to("/queue/jobs"), time.Minute), "job")
		r := alice.current
		consumer := must(r.client.Subscribe(r.ctx, broker.Subscription{Destination: "/queue/jobs"}))
		transaction := broker.Batch{
			Transaction: true,
			Acks:        []broker.Ack{{Consumer: consumer, ID: must(consumer.Next(r.ctx)).ID}},
		}
		a.pass(time.Hour)
		alice.faults.Set(disk.Sync, syscall.EIO)
		results := []broker.Outgoing{to("/queue/results")}
		if _, err := alice.trySend(transaction, results, []string{"result"}); err == nil {
			t.Fatal("the commit succeeded")
		}
		alice.faults.Set(disk.Sync, nil)
		alice.subscribe("/queue/DLQ")
		time.Sleep(visit)
		alice.expect("job")
	})
}

func TestWhatWentBeforeTheBaseWasHeardOfIsCounted(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor, base := a.add("sensor", limit(64<<10)), a.add("base", consuming("/topic/t"))
		before := sensor.fill(to("/topic/t"), "before", 10)
		watcher := sensor.watch("/topic/t")
		during := sensor.fill(to("/topic/t"), "during", 200)
		watcher.Close()
		a.pass(time.Hour)
		sensor.crash()
		sensor.start()
		if problems := sensor.current.health.Problems(); len(problems) > 0 {
			t.Errorf("while it may only be talking to itself it reports %+v", problems)
		}
		a.meet(visit, sensor, base)
		missed := fmt.Sprint(len(before)+len(during)-len(base.bodies()), " messages")
		p := sensor.problem(health.SubscriberTooLate)
		if !strings.HasPrefix(p.Cause, missed) || !slices.Equal(base.bodies()[:10], before) {
			t.Errorf("the base has missed %s, and the sensor says %q", missed, p.Cause)
		}
	})
}

func TestWhatExpiredBeforeTheBaseWasHeardOfIsCounted(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		sensor, base := a.add("sensor", consuming("/topic/t")), a.add("base", consuming("/topic/t"))
		sensor.send(lasting(to("/topic/t"), day), "1", "2", "3")
		sensor.send(lasting(to("/topic/t"), 9*day), "4")
		time.Sleep(time.Second)
		a.pass(7 * day)
		a.meet(visit, sensor, base)
		base.expect("4")
		if p := sensor.problem(health.SubscriberTooLate); !strings.HasPrefix(p.Cause, "3 messages") {
			t.Error(p.Cause)
		}
	})
}
