package virtual

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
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
				time.Sleep(time.Second)
				if !slices.Equal(n.bodies()[before:], late.want) {
					t.Errorf("on %s, %s got %q", n.name, late.source, n.bodies()[before:])
				}
			}
		}
	})
}

func TestASessionWhoseSenderHasGoneMakesWay(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.setRate(100 << 10)
		gone := a.add("gone")
		second := a.add("second")
		bob := a.add("bob", limit(400<<10), consuming("/queue/q"))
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
		a.setRate(30 << 10)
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

// cutShort parts two nodes when one has given the other some of a session.
func (a *air) cutShort(from, to *node) {
	a.setRate(100 << 10)
	a.join(from, to)
	a.await(time.Minute, "part of the session", func() bool { return to.held() >= 5 })
	a.part(from, to)
	time.Sleep(7 * time.Second)
	a.setRate(1 << 20)
}

func TestASenderThatNeverMeetsTheReceiverIsToldOfARollback(t *testing.T) {
	for source, destination := range map[string]string{"/queue/q": "/queue/q@bob", "/topic/t": "/topic/t"} {
		inVirtualTime(t, func(a *air) {
			alice, carrier := a.add("alice", policy("epidemic"), limit(400<<10)), a.add("carrier", policy("epidemic"))
			bob := a.add("bob", consuming(source))
			a.meet(visit, alice, bob)
			out := lasting(to(destination), 21*day)
			session := broker.Batch{Transaction: true, SessionTimeout: time.Hour}
			ids := must(alice.trySend(session, []broker.Outgoing{out}, numbered("first", 30, 10<<10)))
			a.cutShort(alice, carrier)
			a.meet(visit, carrier, bob)
			a.pass(2 * time.Hour)
			bob.problem(health.SessionTimedOut)

			a.meet(visit, carrier, bob)
			a.meet(visit, alice, carrier)
			alice.crash()
			alice.start()
			p := alice.problem(health.SessionTimedOut)
			if !strings.HasPrefix(p.Cause, "1 session") || !strings.Contains(p.Cause, "bob") {
				t.Error(p.Cause)
			}
			if sent := must(alice.current.core.Sent(ids[29])); sent.State != outbox.Expired || alice.pending() != 0 {
				t.Errorf("its last member is %s, and %d are pending", sent.State, alice.pending())
			}

			// It no longer takes the room that is needed to send it again.
			again := numbered("again", 30, 10<<10)
			must(alice.trySend(session, []broker.Outgoing{out}, again))
			a.meet(visit, alice, bob)
			bob.expect(again...)
			for _, id := range ids {
				if reason := alice.reason(id); !strings.Contains(reason, "timed out incomplete at bob") {
					t.Fatal(reason)
				}
			}
			a.pass(21 * day)
			if problems := alice.current.health.Problems(); len(problems) != 1 {
				t.Errorf("one loss is reported as %+v", problems)
			}
		})
	}
}

func TestASessionThatOneSubscriberRolledBackIsKeptForAnother(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", policy("direct"), limit(400<<10))
		bob, carol := a.add("bob", consuming("/topic/t")), a.add("carol", consuming("/topic/t"))
		a.meet(visit, alice, bob, carol)
		bodies := numbered("m", 30, 10<<10)
		out := lasting(to("/topic/t"), 21*day)
		must(alice.trySend(broker.Batch{Transaction: true, SessionTimeout: time.Hour}, []broker.Outgoing{out}, bodies))
		a.cutShort(alice, bob)
		a.pass(2 * time.Hour)
		a.meet(visit, alice, bob)
		alice.problem(health.SessionTimedOut)
		alice.fill(lasting(to("/queue/q@carol"), 21*day), "filler", 400)
		a.meet(visit, alice, carol)
		bob.expect()
		carol.expect(bodies...)
	})
}

func TestASessionThatExpiredHalfWayArrivesIfItsSenderWasSwitchedOff(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		inVirtualTime(t, func(a *air) {
			alice, bob := a.add("alice"), a.add("bob", consuming("/queue/q"))
			bodies := numbered("m", 30, 10<<10)
			out := lasting(to("/queue/q@"+bob.id()), 9*day)
			must(alice.trySend(broker.Batch{Transaction: true}, []broker.Outgoing{out}, bodies))
			a.cutShort(alice, bob)
			alice.crash()
			if restarts {
				bob.stop()
				bob.clock.Sleep(30 * day)
				bob.start()
			} else {
				bob.clock.Sleep(30 * day)
			}
			time.Sleep(2 * time.Second)
			if bob.held() != 0 {
				t.Fatalf("bob still holds %d", bob.held())
			}
			alice.clock.Reboot(0)
			alice.start()
			a.meet(visit, alice, bob)
			bob.expect(bodies...)
		})
	}
}
