package virtual

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

func TestAFullNeighbourTableMakesWayForOneThatAnswers(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
		alice.send(to("/topic/t"), "m")
		for i := range 2 * contact.MaxNeighbours {
			alice.current.contacts.Heard(contact.Sighting{
				Node:     identity.ID{byte(i), byte(i >> 8), 1},
				Path:     contact.Path{Transport: alice.current, Via: "air", Address: "nowhere"},
				Interval: time.Hour,
			})
		}
		if neighbours, _ := alice.current.contacts.Neighbours(); len(neighbours) != contact.MaxNeighbours {
			t.Errorf("the table has %d neighbours", len(neighbours))
		}
		a.join(alice, bob)
		a.await(time.Minute, "the real neighbour to be served", func() bool { return len(bob.bodies()) == 1 })
	})
}

func TestInACrowdAMessageGoesRoundBeforeItsReceipts(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		for i := range 24 {
			a.add(fmt.Sprint("n", i), consuming("/topic/t"))
		}
		origin, others := a.nodes[0], a.nodes[1:]
		contacts := func() (count int) {
			for _, n := range others {
				_, totals := n.current.contacts.Neighbours()
				count += totals.Contacts
			}
			return count
		}
		a.join(a.nodes...)
		time.Sleep(time.Minute) // for the introductions
		before := contacts()
		id := origin.send(to("/topic/t"), "m")[0]
		a.await(time.Second, "all to have it", func() bool {
			return !slices.ContainsFunc(others, func(n *node) bool { return len(n.deliveries()) == 0 })
		})
		if made := contacts() - before; made != len(others) {
			t.Errorf("it took %d contacts to reach %d nodes", made, len(others))
		}
		lacksReceipts := func(n *node) bool { return len(must(n.current.core.Trace(id)).Receipts) < len(others) }
		a.await(time.Minute, "all to have every receipt", func() bool {
			return !slices.ContainsFunc(a.nodes, lacksReceipts)
		})
	})
}
