package virtual

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/contact"
	"github.com/jims-mesh/jims/internal/identity"
)

func TestAFullNeighbourTableMakesWayForOneThatAnswers(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
		alice.send(to("/topic/t"), "m")
		for i := range 2 * contact.MaxNeighbours {
			alice.current.contacts.Heard(contact.Sighting{
				Node: identity.ID{byte(i), byte(i >> 8), 1}, Path: contact.Path{Transport: alice.current, Via: "air", Address: "nowhere"}, Interval: time.Hour,
			})
		}
		if neighbours, _ := alice.current.contacts.Neighbours(); len(neighbours) != contact.MaxNeighbours {
			t.Errorf("the table has %d neighbours", len(neighbours))
		}
		a.join(alice, bob)
		a.await(time.Minute, "the real neighbour to be served", func() bool { return len(bob.bodies()) == 1 })
	})
}
