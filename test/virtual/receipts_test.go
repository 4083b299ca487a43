package virtual

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
)

func TestAnOriginThatWasOffForMonthsStillLearnsOfDelivery(t *testing.T) {
	for _, size := range []int{100, 100 << 10} {
		inVirtualTime(t, func(a *air) {
			alice, carrier, bob := a.add("alice", policy("epidemic")), a.add("carrier", policy("epidemic")), a.add("bob", consuming("/queue/q", "/topic/t"))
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
				if sent := must(alice.current.core.Sent(id)); sent.State != mesh.Delivered {
					t.Errorf("alice sees her message to %s as %s", sent.Route.Name, sent.State)
				}
			}
			if after := len(bob.deliveries()); before != len(ids) || after != before {
				t.Errorf("bob had %d deliveries, and then %d", before, after)
			}
		})
	}
}
