package virtual

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// valley is villages in a row, with a ferry between each pair. The last village consumes.
type valley struct {
	*air
	villages, ferries []*node
	first, last       *node
}

func newValley(a *air, villages int, tune ...func(*node)) *valley {
	v := &valley{air: a}
	for i := range villages {
		v.villages = append(v.villages, a.add(fmt.Sprint("village", i), tune...))
		if i > 0 {
			v.ferries = append(v.ferries, a.add(fmt.Sprint("ferry", i), tune...))
		}
	}
	v.first, v.last = v.villages[0], v.villages[villages-1]
	v.last.subscribe("/topic/readings")
	v.last.subscribe("/queue/q")
	return v
}

// roundTrips has all the ferries go there and back together, so that a message gets one village further each time.
func (v *valley) roundTrips(count int, each time.Duration) {
	for leg := range 2 * count {
		for _, n := range v.nodes {
			n.clock.Sleep(each / 2)
		}
		for _, inRange := range []bool{true, false} {
			for i, ferry := range v.ferries {
				v.set(inRange, ferry, v.villages[i+leg%2])
			}
			time.Sleep(7 * time.Second)
		}
	}
}

func (n *node) expectStates(want outbox.State, ids ...message.ID) {
	n.air.t.Helper()
	for _, id := range ids {
		if got := n.state(id); got != want {
			n.air.t.Fatalf("%s has %s as %v, want %v", n.name, id, got, want)
		}
	}
}

func TestMessagesCrossAValleyAsFastAsItsFerriesAndReceiptsComeBack(t *testing.T) {
	for _, villages := range []int{6, 8} {
		for _, daysBefore := range []int{1, 20} { // the origin has heard of the subscriber only in the second case
			inVirtualTime(t, func(a *air) {
				v := newValley(a, villages)
				v.roundTrips(daysBefore, day)
				readings, letters := numbered("reading", 100, 100), numbered("letter", 100, 100)
				ids := slices.Concat(
					v.first.send(lasting(to("/topic/readings"), 20*day), readings...),
					v.first.send(lasting(to("/queue/q@"+v.last.id()), 20*day), letters...),
				)
				v.roundTrips(villages-1, day)
				got, want := slices.Sorted(slices.Values(v.last.bodies())), slices.Concat(readings, letters)
				slices.Sort(want)
				if !slices.Equal(got, want) {
					t.Fatalf("%d of %d crossed %d villages", len(got), len(want), villages)
				}
				v.roundTrips(villages, day)
				v.first.expectStates(outbox.Delivered, ids...)
			})
		}
	}
}

func TestAReceiptOutlivesAMessageThatArrivedAtTheLastMoment(t *testing.T) {
	for _, destination := range []string{"/topic/readings", "/queue/q@village5"} {
		inVirtualTime(t, func(a *air) {
			v := newValley(a, 6)
			v.roundTrips(7, day)
			id := v.first.send(lasting(to(destination), 6*day), "late")[0]
			v.roundTrips(7, day)
			v.last.expect("late")
			v.first.expectStates(outbox.Expired, id)
			v.roundTrips(4, day)
			v.first.expectStates(outbox.Delivered, id)
		})
	}
}

func TestALateReceiptFromOneOfTwoSubscribersChangesNothing(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		v := newValley(a, 4)
		absent := a.add("absent", consuming("/topic/readings"))
		a.meet(visit, v.first, absent)
		id := v.first.send(lasting(to("/topic/readings"), 4*day), "late")[0]
		v.roundTrips(8, day)
		v.last.expect("late")
		v.first.expectStates(outbox.Expired, id)
	})
}

func TestANameIsKnownAsFarAwayAsAMessageCanGo(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		const week = 7 * day
		v := newValley(a, 7, func(n *node) { n.defaultTTL = 8 * week })
		v.roundTrips(8, week)
		// The send fails if the name has been forgotten between one announcement and the next.
		for range 12 {
			v.first.send(to("/queue/q@village6"), "by name")
			v.roundTrips(1, week)
		}
		if got := len(v.last.bodies()); got != 7 {
			t.Errorf("%d have arrived", got)
		}
	})
}

func TestAMessageGoesRoundAFullNodeOnItsPath(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		origin, target := a.add("origin"), a.add("target", consuming("/queue/q"))
		full := a.add("full", limit(64<<10))
		west, east := a.add("west"), a.add("east")
		a.join(origin, full)
		a.join(full, target)
		time.Sleep(time.Minute)
		a.join(origin, west)
		a.join(west, east)
		a.join(east, target)
		time.Sleep(time.Minute)

		photo := numbered("photo", 1, 100<<10)
		origin.send(to("/queue/q@target"), photo...)
		time.Sleep(9 * time.Minute)
		if west.held() > 0 {
			t.Error("a copy left the path before it was overdue")
		}
		a.await(time.Hour, "the way round", func() bool { return len(target.bodies()) > 0 })
		target.expect(photo...)
	})
}

// giveLongShots leaves a ranger with messages that it has handed on often enough for more copies to be long shots.
func giveLongShots(a *air, ranger *node, count int) {
	ranger.clock.Sleep(10 * day)
	ranger.send(to("/queue/q@"+identity.New().ID().String()), numbered("carried", count, 10<<10)...)
	for i := range 12 {
		a.meet(visit, ranger, a.add(fmt.Sprint("passed", i)))
	}
}

func TestLongShotsWaitWhileThePeerHasBetterToSend(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		const carried, readings = 50, 50
		ranger := a.add("ranger", consuming("/queue/q"))
		giveLongShots(a, ranger, carried)
		logger := a.add("logger")
		logger.send(to("/queue/q@"+ranger.id()), numbered("reading", readings, 10<<10)...)
		a.setRate(50 << 10)
		a.join(ranger, logger)
		taken := func() int { return int(logger.current.core.Status().Counters.Received) }
		a.await(time.Minute, "most readings", func() bool { return len(ranger.bodies()) >= readings*9/10 })
		if taken() > carried/10 {
			t.Errorf("%d long shots went meanwhile", taken())
		}
		a.await(time.Minute, "the long shots", func() bool { return taken() == carried })
	})
}

func TestALowBatteryStopsLongShotsButNotANodesOwnMessages(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		ranger := a.add("ranger")
		giveLongShots(a, ranger, 5)
		logger := a.add("logger", func(n *node) { n.charge = 0.1 })
		logger.send(to("/topic/readings"), "reading")
		time.Sleep(2 * time.Second)
		a.meet(visit, ranger, logger)
		if logger.held() != 1 || ranger.held() != 6 {
			t.Errorf("the logger holds %d, and the ranger %d", logger.held(), ranger.held())
		}
	})
}

func (n *node) contactCount() int {
	_, totals := n.current.contacts.Neighbours()
	return totals.Contacts
}

func TestANeighbourThatComesBackIsCalledOnlyIfEitherHasChanged(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", consuming("/topic/t"))
		// Alice has a message that Bob is never offered, so their digests always differ.
		reader := a.add("reader", consuming("/topic/other"))
		alice.send(to("/topic/other"), "spare")
		a.meet(visit, alice, reader)
		alice.send(to("/topic/nobodys"), "carried")
		a.meet(visit, alice, bob)

		before := alice.contactCount()
		for range 5 {
			a.meet(visit, alice, bob)
		}
		if calls := alice.contactCount() - before; calls > 0 || bob.held() != 1 {
			t.Errorf("%d calls, and Bob holds %d", calls, bob.held())
		}
		alice.send(to("/topic/t"), "new")
		a.meet(visit, alice, bob)
		bob.expect("new")
	})
}

func TestAMessageCountsAsHandedOnceACarrierWhoseAnswerWasLostIsMetAgain(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, carrier := a.add("alice"), a.add("carrier")
		a.meet(visit, alice, carrier)
		id := alice.send(to("/topic/t"), "m")[0]
		a.setRate(500)
		a.join(alice, carrier)
		a.await(10*time.Second, "the copy", func() bool { return carrier.held() == 1 })
		a.part(alice, carrier)
		time.Sleep(time.Minute)
		alice.expectStates(outbox.Queued, id)
		a.meet(visit, alice, carrier)
		alice.expectStates(outbox.Handed, id)
	})
}
