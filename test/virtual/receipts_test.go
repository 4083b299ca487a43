package virtual

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
)

func TestAnOriginThatWasOffForMonthsStillLearnsOfDelivery(t *testing.T) {
	for _, size := range []int{100, 100 << 10} {
		inVirtualTime(t, func(a *air) {
			alice := a.add("alice", policy("epidemic"))
			carrier := a.add("carrier", policy("epidemic"))
			bob := a.add("bob", consuming("/queue/q", "/topic/t"))
			a.meet(visit, alice, bob)
			queued, published := numbered("q", 3, size), numbered("t", 3, size)
			ids := append(alice.send(to("/queue/q@bob"), queued...), alice.send(to("/topic/t"), published...)...)
			ids = append(ids, alice.send(urgent(to("/queue/q@bob"), 9), "overtakes the others")...)
			a.meet(visit, alice, carrier)
			alice.stop()
			a.meet(visit, carrier, bob)
			carrier.clock.Sleep(90 * day)
			bob.clock.Sleep(90 * day)
			time.Sleep(2 * time.Second) // in which they expire what they hold
			alice.clock.Reboot(90 * day)
			alice.start()
			before := len(bob.deliveries())
			a.meet(visit, alice, bob)
			for _, id := range ids {
				if sent := must(alice.current.core.Sent(id)); sent.State != outbox.Delivered {
					t.Errorf("alice sees her message to %s as %s", sent.Route.Name, sent.State)
				}
			}
			if after := len(bob.deliveries()); before != len(ids) || after != before {
				t.Errorf("bob had %d deliveries, and then %d", before, after)
			}
		})
	}
}

func TestARestoredSubscriberIsSentOnlyWhatItsBackupLacksEvenByCarrier(t *testing.T) {
	// With many topics the receipts are by page.
	for _, topics := range []int{1, 600} {
		inVirtualTime(t, func(a *air) {
			alice, bob := a.add("alice", policy("epidemic")), a.add("bob", consuming("/topic/t.>"))
			var outs []broker.Outgoing
			for i := range topics {
				outs = append(outs, to(fmt.Sprint("/topic/t.", i)))
			}
			a.meet(visit, alice, bob)
			must(alice.trySend(broker.Batch{}, outs, numbered("before", 600, 10)))
			a.meet(visit, alice, bob)
			backup := bob.image() // while it runs
			after := numbered("after", 600, 10)
			must(alice.trySend(broker.Batch{}, outs, after))
			a.meet(visit, alice, bob)
			bob.stop()
			bob.dir, bob.received = backup, nil
			bob.start()

			carrier := a.add("carrier", policy("epidemic"))
			for _, end := range []*node{alice, bob, alice, bob, alice} {
				a.meet(visit, end, carrier)
			}
			got := bob.deliveries()
			unmarked := slices.ContainsFunc(got, func(d delivery) bool {
				return !d.redelivered || !slices.Contains(after, string(d.body))
			})
			if len(got) != len(after) || unmarked || alice.pending() != 0 {
				t.Errorf("on %d topics bob got %d (some unmarked or old: %v), and %d are pending",
					topics, len(got), unmarked, alice.pending())
			}
			bob.problem(health.StoreLost)
		})
	}
}

func TestTwinsDoNotDisownEachOthersReceiptsForEver(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		original, alice := a.add("card", consuming("/topic/t")), a.add("alice")
		card := original.image()
		twin := a.add("copy", func(n *node) { n.dir = card }, consuming("/topic/t"))
		a.join(original, alice)
		a.join(twin, alice)
		for i := range 5 {
			alice.send(to("/topic/t"), fmt.Sprint(i))
			time.Sleep(10 * time.Second)
		}
		_, before := alice.current.contacts.Neighbours()
		time.Sleep(time.Minute)
		_, after := alice.current.contacts.Neighbours()
		sent := after.BytesSent - before.BytesSent
		if sent != 0 || alice.pending() != 0 {
			t.Errorf("%d bytes were sent in an idle minute, and %d are pending", sent, alice.pending())
		}
	})
}

func TestAnOriginThatWasOffLearnsOfOldDeliveriesBesideNewOnesWhereReceiptsAreByPage(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", policy("epidemic"))
		carrier := a.add("carrier")
		bob := a.add("bob", consuming("/queue/q", "/topic/t.>"))
		busy := a.add("busy")
		out := lasting(to("/queue/q@"+bob.id()), 10*day)
		alice.send(out, numbered("early", 3, 10)...)
		a.meet(visit, alice, carrier)
		a.meet(visit, carrier, bob)
		alice.send(urgent(out, 9), "overtakes them")
		alice.stop()
		a.pass(30 * day)
		var outs []broker.Outgoing
		for i := range 600 {
			outs = append(outs, to(fmt.Sprint("/topic/t.", i)))
		}
		a.meet(visit, busy, bob)
		must(busy.trySend(broker.Batch{}, outs, numbered("m", 600, 10)))
		a.meet(visit, busy, bob)
		alice.clock.Reboot(0)
		alice.start()
		a.meet(visit, alice, carrier)
		a.meet(visit, alice, bob)
		if alice.pending() != 0 || len(bob.bodies()) != 604 {
			t.Errorf("%d are pending, and bob has had %d", alice.pending(), len(bob.bodies()))
		}
	})
}
