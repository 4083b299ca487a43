package virtual

import (
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/broker"
)

func TestALateSubscriberIsNotShownTheRemainsOfASession(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/s.*"))
		outs := []broker.Outgoing{lasting(to("/topic/s.a"), time.Hour), lasting(to("/topic/s.b"), time.Minute)}
		must(alice.trySend(broker.Batch{Transaction: true}, outs, []string{"a1", "b1", "a2"}))
		a.meet(visit, alice, bob)
		bob.expect("a1", "b1", "a2")
		time.Sleep(time.Minute)
		for _, n := range []*node{alice, bob} {
			for _, late := range []struct {
				source string
				want   []string
			}{{"/topic/s.>", nil}, {"/topic/s.a", []string{"a1", "a2"}}} {
				before := len(n.bodies())
				n.subscribe(late.source)
				if time.Sleep(time.Second); !slices.Equal(n.bodies()[before:], late.want) {
					t.Errorf("on %s, %s got %q", n.name, late.source, n.bodies()[before:])
				}
			}
		}
	})
}
