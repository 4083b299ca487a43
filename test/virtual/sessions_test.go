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

func TestASessionWhoseSenderHasGoneMakesWay(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.rate = 100 << 10
		gone, second, bob := a.add("gone"), a.add("second"), a.add("bob", limit(400<<10), consuming("/queue/q"))
		outs := []broker.Outgoing{to("/queue/q@" + bob.id())}
		first, other := numbered("first", 30, 10<<10), numbered("second", 30, 10<<10)
		must(gone.trySend(broker.Batch{Transaction: true}, outs, first))
		must(second.trySend(broker.Batch{Transaction: true}, outs, other))
		a.join(gone, bob)
		a.await(time.Minute, "most of the first", func() bool { return bob.held() >= 20 })
		a.part(gone, bob)
		a.meet(30*time.Second, second, bob)
		bob.expect(other...)
		a.meet(30*time.Second, gone, bob)
		bob.expect(slices.Concat(other, first)...)
	})
}

func TestTwoSessionsThatComeInSmallPartsByTurnsBothArrive(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.rate = 30 << 10
		bob := a.add("bob", limit(400<<10), consuming("/queue/q"))
		senders := []*node{a.add("one"), a.add("two")}
		for _, n := range senders {
			queue := lasting(to("/queue/q@"+bob.id()), year)
			must(n.trySend(broker.Batch{Transaction: true}, []broker.Outgoing{queue}, numbered(n.name, 30, 10<<10)))
		}
		for turn := 0; turn < 40 && len(bob.bodies()) < 60; turn++ {
			a.meet(visit, senders[turn%2], bob)
			a.pass(day)
		}
		if got := len(bob.bodies()); got != 60 {
			t.Errorf("bob got %d of 60", got)
		}
	})
}

func TestAWiderSubscriptionGetsAllOfASessionWhenTheRestComesAfterARestart(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice", policy("direct")), a.add("bob", consuming("/topic/s.debit"))
		topics := []broker.Outgoing{to("/topic/s.debit"), to("/topic/s.credit")}
		must(alice.trySend(broker.Batch{Transaction: true}, topics, []string{"debit", "credit"}))
		a.meet(visit, alice, bob)
		bob.subscribe("/topic/s.>")
		time.Sleep(time.Second)
		bob.expect("debit")
		bob.crash()
		bob.start()
		a.meet(visit, alice, bob)
		bob.expect("debit", "debit", "credit")
	})
}

func TestASessionLargerThanItsCarrierCrossesInTwoTrips(t *testing.T) {
	for _, routing := range []string{"adaptive", "epidemic"} {
		inVirtualTime(t, func(a *air) {
			alice, carrier := a.add("alice", policy(routing)), a.add("carrier", policy(routing), limit(512<<10))
			bob := a.add("bob", policy(routing), consuming("/queue/q"))
			bodies := numbered("m", 30, 20<<10)
			must(alice.trySend(broker.Batch{Transaction: true}, []broker.Outgoing{to("/queue/q@" + bob.id())}, bodies))
			for _, end := range []*node{alice, bob, alice, bob} {
				a.meet(visit, end, carrier)
				a.pass(time.Hour)
			}
			bob.expect(bodies...)
		})
	}
}
