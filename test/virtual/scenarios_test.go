package virtual

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
	// visit is long enough for any small exchange.
	visit = 3 * time.Second
)

func numbered(label string, count, size int) (bodies []string) {
	for i := range count {
		head := fmt.Sprint(label, i, " ")
		bodies = append(bodies, head+strings.Repeat("x", max(0, size-len(head))))
	}
	return bodies
}

func lasting(out broker.Outgoing, ttl time.Duration) broker.Outgoing {
	out.TTL = ttl
	return out
}
func urgent(out broker.Outgoing, priority uint8) broker.Outgoing {
	out.Priority = priority
	return out
}

func (n *node) state(id message.ID) outbox.State { return must(n.current.core.Sent(id)).State }

func TestTheSenderSeesEachState(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		carrier := a.add("carrier")
		bob := a.add("bob", consuming("/queue/q"))
		ids := alice.send(to("/queue/q@"+bob.id()), "kept", "cancelled")
		brief := alice.send(lasting(to("/queue/q@"+bob.id()), time.Second), "expired")[0]
		must(alice.current.core.Cancel(context.Background(), ids[1]))
		time.Sleep(3 * time.Second)
		states := []outbox.State{alice.state(ids[0])}
		a.meet(visit, alice, carrier)
		states = append(states, alice.state(ids[0]))
		if _, err := alice.current.core.Cancel(context.Background(), ids[0]); !errors.Is(err, outbox.ErrTooLate) {
			t.Errorf("cancelling a message that has left: %v", err)
		}
		a.meet(visit, carrier, bob)
		a.meet(visit, alice, carrier)
		alice.crash()
		alice.start()
		states = append(states, alice.state(ids[0]), alice.state(ids[1]), alice.state(brief))
		want := []outbox.State{outbox.Queued, outbox.Handed, outbox.Delivered, outbox.Cancelled, outbox.Expired}
		if !slices.Equal(states, want) {
			t.Errorf("states %v, want %v", states, want)
		}
		bob.expect("kept")
		if alice.held()+carrier.held()+bob.held() != 0 {
			t.Error("copies are left after the receipt")
		}
	})
}

func TestAShortContactCarriesWhatThePeerWantsFirstThenByPriority(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.setRate(50 << 10)
		alice, bob := a.add("alice", policy("epidemic")), a.add("bob", consuming("/topic/wanted"))
		alice.send(urgent(to("/topic/relayed.low"), 1), numbered("low", 20, 10<<10)...)
		alice.send(urgent(to("/topic/relayed.high"), 9), numbered("high", 20, 10<<10)...)
		wanted := numbered("wanted", 20, 10<<10)
		alice.send(urgent(to("/topic/wanted"), 0), wanted...)
		a.join(alice, bob)
		a.await(time.Minute, "thirty messages", func() bool { return bob.held() >= 30 })
		a.part(alice, bob)
		time.Sleep(time.Second)
		bob.expect(wanted...)
		for _, holding := range bob.current.core.Holdings() {
			if holding.Name == "relayed.low" {
				t.Errorf("%d of low priority went early", holding.Messages)
			}
		}
	})
}

func TestShortAndLongMessagesKeepTheirOrderOnASoundLink(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/queue/q"))
		var bodies []string
		sizes := []int{
			10, 200 << 10, 0, 64 << 10, 64<<10 - 16, 64<<10 - 15,
			70 << 10, 70 << 10, 70 << 10, 70 << 10, 2 * (64<<10 - 16), 5,
		}
		for i, size := range sizes {
			bodies = append(bodies, numbered(fmt.Sprint(i, "-"), 1, size)[0][:size])
		}
		alice.send(to("/queue/q@"+bob.id()), bodies...)
		a.meet(5*time.Second, alice, bob)
		bob.expect(bodies...)
	})
}

func TestAnOriginKeepsWhatItPromisedAndSaysWhenItIsFull(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice", limit(100<<10)), a.add("bob", consuming("/topic/t"))
		bodies := numbered("m", 12, 10<<10)
		ids, err := alice.trySend(broker.Batch{}, []broker.Outgoing{to("/topic/t")}, bodies)
		if !errors.Is(err, buffer.ErrFull) || len(ids) != 9 {
			t.Fatalf("%d stored: %v", len(ids), err)
		}
		a.meet(visit, alice, bob)
		alice.send(to("/topic/t"), bodies[9:]...) // every subscriber has the others, so they may go
		a.meet(visit, alice, bob)
		bob.expect(bodies...)
	})
}

func TestAFullDestinationLeavesCopiesWithTheCarrier(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(100<<10))
		bodies := numbered("m", 30, 10<<10)
		alice.send(to("/queue/q@"+bob.id()), bodies...)
		a.join(alice, bob)
		time.Sleep(10 * time.Second)
		if bob.held() != 9 || alice.pending() != 21 {
			t.Fatalf("bob holds %d and alice %d", bob.held(), alice.pending())
		}
		bob.subscribe("/queue/q")
		a.await(3*time.Minute, "the rest", func() bool { return alice.pending() == 0 })
		if got := bob.bodies(); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(bodies))) {
			t.Errorf("bob got %d", len(got))
		}
	})
}

func TestANonPersistentMessageIsDroppedByItsOriginAfterHalfItsLife(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		out := lasting(to("/topic/t"), time.Minute)
		out.Persistent = false
		alice.send(out, "m")
		time.Sleep(28 * time.Second)
		before := alice.held()
		time.Sleep(4 * time.Second)
		if before != 1 || alice.held() != 0 {
			t.Errorf("held %d and then %d", before, alice.held())
		}
	})
}

func TestASubscriberToSomeOfASessionsTopicsGetsThoseWhole(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", policy("direct"))
		some := a.add("some", consuming("/topic/s.a"))
		all := a.add("all", consuming("/topic/s.*"))
		outs := []broker.Outgoing{urgent(to("/topic/s.a"), 1), urgent(to("/topic/s.b"), 8)}
		must(alice.trySend(broker.Batch{Transaction: true}, outs, []string{"a1", "b1", "a2", "b2"}))
		a.meet(visit, alice, some, all)
		some.expect("a1", "a2")
		all.expect("a1", "b1", "a2", "b2")
	})
}

func TestAFloodAtTopPriorityStarvesNoOtherOrigin(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		epidemic := policy("epidemic")
		flooder := a.add("flooder", epidemic)
		quiet := a.add("quiet", epidemic)
		carrier := a.add("carrier", epidemic, limit(2<<20))
		bob := a.add("bob", consuming("/topic/*"))
		flooder.send(urgent(lasting(to("/topic/flood"), year), 9), numbered("flood", 3000, 600)...)
		a.meet(10*time.Second, flooder, carrier)
		quiet.send(urgent(lasting(to("/topic/quiet"), time.Hour), 0), "quiet")
		a.meet(visit, quiet, carrier)
		flooder.send(urgent(lasting(to("/topic/flood"), year), 9), numbered("more", 1000, 600)...)
		a.meet(10*time.Second, flooder, carrier)
		a.join(carrier, bob)
		a.await(time.Minute, "the quiet origin's message", func() bool {
			return slices.Contains(bob.bodies(), "quiet")
		})
		if at := slices.Index(bob.bodies(), "quiet"); at > carrier.held()/2 {
			t.Errorf("it came after %d of the %d", at, carrier.held())
		}
	})
}

func TestClocksDecideNothing(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		carrier := a.add("carrier")
		bob := a.add("bob", consuming("/topic/t"))
		alice.clock.Jump(-30*year, false) // 1970
		bob.clock.Jump(10*year, true)
		alice.send(lasting(to("/topic/t"), time.Hour), "an hour")
		alice.send(lasting(to("/topic/t"), 3*day), "three days")
		alice.send(lasting(to("/topic/t"), 20*day), "twenty days")
		for _, jump := range []time.Duration{year, -2 * year} {
			alice.clock.Jump(jump, true)
			time.Sleep(2 * time.Second)
		}
		a.meet(visit, alice, carrier)
		carrier.crash()
		carrier.clock.Reboot(time.Minute)
		carrier.clock.Jump(year, false)
		carrier.start()
		if carrier.held() != 3 {
			t.Fatalf("a wrong date left %d of 3", carrier.held())
		}
		carrier.clock.Sleep(2 * time.Hour) // a suspend counts
		carrier.clock.Jump(0, true)
		time.Sleep(2 * time.Second)
		carrier.stop()
		// So does time switched off between two synchronised dates, even when the second is learned late.
		carrier.clock.Reboot(5 * day)
		carrier.clock.Jump(0, false)
		carrier.start()
		carrier.send(lasting(to("/topic/t"), time.Hour), "since the reboot")
		carrier.clock.Jump(0, true)
		time.Sleep(2 * time.Second)
		a.meet(visit, carrier, bob)
		got := slices.Sorted(slices.Values(bob.bodies()))
		if !slices.Equal(got, []string{"since the reboot", "twenty days"}) {
			t.Errorf("bob got %q", got)
		}
	})
}

func TestAMessageAgesOnANodeThatKeepsLosingPower(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		alice.send(lasting(to("/topic/t"), 3*time.Minute), "m")
		for range 7 {
			alice.crash()
			alice.clock.Reboot(time.Hour)
			alice.clock.Sleep(30 * time.Second) // booting takes time, and the uptime proves it
			alice.start()
			time.Sleep(time.Second)
		}
		if alice.held() != 0 {
			t.Error("the message is immortal")
		}
	})
}

func TestACarrierBackAfterMonthsCausesNoSecondDelivery(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice")
		carrier := a.add("carrier")
		bob := a.add("bob", consuming("/topic/t", "/queue/q"))
		alice.send(to("/topic/t"), "topic")
		a.meet(visit, alice, bob)
		alice.send(to("/queue/q@bob"), "queue")
		carrier.policy, alice.policy = "epidemic", "epidemic"
		for _, n := range []*node{alice, carrier} {
			n.stop()
			n.start()
		}
		alice.send(to("/topic/t"), "later")
		a.meet(visit, alice, carrier)
		carrier.crash()
		a.meet(visit, alice, bob)
		bob.clock.Sleep(200 * day)
		time.Sleep(2 * time.Second)
		bob.crash()
		bob.start()
		carrier.clock.Reboot(200 * day)
		carrier.start()
		if carrier.held() < 2 || bob.held() != 0 {
			t.Fatalf("the carrier holds %d and bob %d", carrier.held(), bob.held())
		}
		a.meet(visit, carrier, bob)
		if got := slices.Sorted(slices.Values(bob.bodies())); !slices.Equal(got, []string{"later", "queue", "topic"}) {
			t.Errorf("bob got %q", got)
		}
	})
}

func TestClonesAreReportedAndLoseNothing(t *testing.T) {
	for _, directly := range []bool{true, false} {
		inVirtualTime(t, func(a *air) {
			original, bob := a.add("card"), a.add("bob", consuming("/topic/t"))
			original.send(to("/topic/t"), "before")
			card := original.image()
			clone := a.add("copy", func(n *node) { n.dir = card }, consuming("/topic/for-copy"))
			original.subscribe("/topic/for-original")
			original.send(to("/topic/t"), "original")
			clone.send(to("/topic/t"), "copy")
			bob.send(to("/topic/for-copy"), "for copy")
			bob.send(to("/topic/for-original"), "for original")
			if directly {
				a.meet(visit, original, clone)
			}
			for range 2 {
				a.meet(visit, original, bob)
				a.meet(visit, clone, bob)
			}
			got := slices.Sorted(slices.Values(bob.bodies()))
			if !slices.Equal(got, []string{"before", "copy", "original"}) {
				t.Errorf("bob got %q", got)
			}
			original.expect("for original")
			clone.expect("for copy")
			// The copy's history includes the run that the original is still in, so the copy can tell only if they
			// meet.
			noticed := func(n *node) bool { return n.current.health.Has(health.ClonedIdentity) }
			if !noticed(original) || (directly && !noticed(clone)) {
				t.Error("the clone was not reported")
			}
		})
	}
}

func TestARestoredNodeIsReportedAndLosesNothing(t *testing.T) {
	// After a restart its announcement outranks the forgotten one, which bob then drops.
	for restarts := range 2 {
		inVirtualTime(t, func(a *air) {
			alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
			alice.stop()
			backup := alice.image()
			alice.start()
			alice.subscribe("/topic/old")
			alice.send(to("/topic/t"), "first")
			a.meet(visit, alice, bob)
			alice.stop()
			alice.dir, alice.sources = backup, nil
			for range restarts {
				alice.start()
				alice.stop()
			}
			alice.start()
			alice.subscribe("/topic/new")
			alice.send(to("/topic/t"), "second")
			a.meet(visit, alice, bob)
			bob.expect("first", "second")
			if !alice.current.health.Has(health.ClonedIdentity) {
				t.Errorf("after %d restarts the restore was not reported", restarts)
			}
			if nodes := bob.current.core.Nodes(); !slices.Contains(nodes[0].Interests, "new") {
				t.Errorf("after %d restarts bob knows alice as %+v", restarts, nodes)
			}
		})
	}
}

func TestARunThatTheFileOfEpochsMissedIsNotTakenForAClone(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
		alice.stop()
		before := must(os.ReadFile(filepath.Join(alice.dir, "epochs")))
		alice.start()
		alice.send(to("/topic/t"), "m")
		a.meet(visit, alice, bob)
		alice.crash()
		if err := os.WriteFile(filepath.Join(alice.dir, "epochs"), before, 0o600); err != nil {
			t.Fatal(err)
		}
		alice.start()
		alice.send(to("/topic/t"), "n")
		a.meet(visit, alice, bob)
		bob.expect("m", "n")
		if alice.current.health.Has(health.ClonedIdentity) {
			t.Error("a clone was reported")
		}
	})
}

func TestTheIdentitySurvivesALostStore(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
		id := alice.id()
		alice.send(to("/topic/t"), "first")
		a.meet(visit, alice, bob)
		alice.stop()
		storeErr := os.RemoveAll(filepath.Join(alice.dir, "store"))
		epochsErr := os.Remove(filepath.Join(alice.dir, "epochs"))
		if err := errors.Join(storeErr, epochsErr); err != nil {
			t.Fatal(err)
		}
		alice.start()
		alice.send(to("/topic/t"), "second")
		a.meet(visit, alice, bob)
		bob.expect("first", "second")
		if alice.id() != id {
			t.Error("the ID changed")
		}
	})
}

func TestADeniedNodeIsShutOutEvenThroughCarriers(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		lost, carrier := a.add("lost", consuming("/topic/secrets")), a.add("carrier")
		bob := a.add("bob", consuming("/topic/t"), func(n *node) { n.denied = []identity.ID{lost.current.core.ID()} })
		lost.send(to("/topic/t"), "from the lost device")
		carrier.send(to("/topic/t"), "from the carrier")
		bob.send(to("/topic/secrets"), "secret")
		a.meet(visit, lost, carrier)
		a.meet(visit, lost, bob)
		a.meet(visit, carrier, bob)
		bob.expect("from the carrier")
		lost.expect()
	})
}

func TestNeighboursWithNothingNewOpenNoConnection(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		nodes := []*node{a.add("a"), a.add("b", consuming("/topic/t")), a.add("c"), a.add("d", limit(64<<10))}
		a.join(nodes...)
		nodes[0].send(to("/topic/t"), "m")
		nodes[0].send(to("/queue/q@"+identity.New().ID().String()), "to nobody")
		time.Sleep(6 * time.Minute) // they compare once more after a change
		contacts := func() (count int) {
			for _, n := range nodes {
				count += n.contactCount()
			}
			return count
		}
		before := contacts()
		time.Sleep(time.Hour)
		if contacts() != before {
			t.Errorf("%d connections in an idle hour", (contacts()-before)/2)
		}
	})
}
