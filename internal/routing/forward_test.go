package routing

import (
	"math"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/routing/evict"
)

// The nodes of a crowd.
const (
	holder     = 0
	friend     = 1 // alone meets the target
	target     = 2
	idler      = 3 // is like all the rest
	crowdSize  = 12
	stranger   = crowdSize
	beyond     = crowdSize + 1
	neverHeard = crowdSize + 2
)

// crowd has everyone but the target meet everyone else, and the friend meet the target.
func crowd(t *testing.T) *mesh {
	m := newMesh(t, crowdSize+2)
	for range 3 {
		for a := range crowdSize {
			for b := range a {
				if a != target && b != target {
					m.meet(a, b, nil)
				}
			}
		}
		m.meet(friend, target, nil)
	}
	m.meet(holder, friend, nil)
	return m
}

// widelyHeld is a message that the friend and twenty others have had.
func widelyHeld(targets ...int) *Message {
	m := messageTo(targets...)
	m.Remaining = time.Hour
	m.Copy = Copy{Handed: 5, Holders: 1<<21 - 1}
	m.Copy.raiseBest(m.bestShift(key(target)), levelOf(0.3))
	return m
}

func (m *mesh) expectUse(from, to int, message *Message, want Use) {
	if _, got := m.nodes[from].Offer(m.now, key(to), message); got != want {
		m.t.Fatalf("node %d finds use %d at node %d, want %d, for %+v", from, got, to, want, message)
	}
}

func TestACrowdStopsSpreadingWhatEnoughOfItHolds(t *testing.T) {
	m := crowd(t)
	m.meet(holder, idler, func() {
		m.expectUse(holder, idler, messageTo(target), GoodUse)
		m.expectUse(holder, idler, widelyHeld(target), NoUse)
	})
	m.meet(friend, target, nil)
	m.meet(holder, friend, func() {
		message := widelyHeld(target)
		m.expectUse(holder, friend, message, GoodUse)
		if m.nodes[holder].PeerScale(m.now, key(friend), message) <= m.nodes[holder].Scale(m.now, message) {
			t.Error("it is worth no more with the target's friend")
		}
	})
}

func TestANeighbourThatLeadsSomewhereNewIsGivenEverything(t *testing.T) {
	m := crowd(t)
	m.meet(holder, stranger, func() {
		for _, message := range []*Message{widelyHeld(target), widelyHeld(neverHeard), widelyHeld()} {
			m.expectUse(holder, stranger, message, LongShot)
			message.Copy.Handed = firstCarriers - 1
			m.expectUse(holder, stranger, message, GoodUse)
		}
		expiring := widelyHeld(target)
		expiring.Age = 2 * lastMoments * expiring.Remaining
		m.expectUse(holder, stranger, expiring, NoUse)

		given := m.nodes[holder].Give(m.now, key(stranger), widelyHeld(target))
		if given.holders() > 2 || given.Tickets > 0 {
			t.Errorf("it goes with %+v", given)
		}
	})
}

func TestAWayOutIsGivenWhatMustLeaveTheCrowd(t *testing.T) {
	m := crowd(t)
	m.meet(holder, idler, func() { m.expectUse(holder, idler, widelyHeld(neverHeard), NoUse) })
	m.meet(idler, stranger, nil)
	m.now += rememberFor
	m.meet(holder, idler, func() {
		m.expectUse(holder, idler, widelyHeld(neverHeard), LongShot)
		m.expectUse(holder, idler, widelyHeld(), LongShot)
		m.expectUse(holder, idler, widelyHeld(target), NoUse)
	})
}

func TestTheWholeCrowdIsGivenWhatNoneOfItIsLikelyToDeliver(t *testing.T) {
	m := crowd(t)
	m.meet(stranger, beyond, nil)
	m.meet(holder, stranger, nil)
	m.meet(holder, idler, func() {
		message := widelyHeld(beyond)
		message.Remaining = 5 * time.Hour
		message.Copy = Copy{Handed: 5, Holders: math.MaxUint64}
		m.expectUse(holder, idler, message, LongShot)
		message.Remaining = time.Hour // and nobody has met the target for longer than that
		m.expectUse(holder, idler, message, NoUse)
	})
}

func TestOnlyAQueueMessageMakesItsLastHopWithoutItsHolders(t *testing.T) {
	m := crowd(t)
	m.meet(friend, target, func() {
		message := widelyHeld(target)
		if given := m.nodes[friend].Give(m.now, key(target), message); given != (Copy{Hops: 1}) {
			t.Errorf("a queue message goes with %+v", given)
		}
		message.Topic = "readings"
		if given := m.nodes[friend].Give(m.now, key(target), message); given.Holders == 0 || given.Best == 0 {
			t.Errorf("a topic message goes with %+v", given)
		}
	})
}

func TestNoTargetAlwaysHidesAnother(t *testing.T) {
	for other := 1; other < 50; other++ {
		hidden := 0
		for m := (Message{}); m.Key < 1000; m.Key++ {
			if m.bestShift(key(0)) == m.bestShift(key(other)) {
				hidden++
			}
		}
		if hidden > 200 {
			t.Errorf("node %d shares a group with node 0 in %d messages of 1000", other, hidden)
		}
	}
}

func TestAFerryDoesNotTakeAVillageForItsOwnCrowd(t *testing.T) {
	const ferry, villagers = 5, 5
	m := newMesh(t, villagers+1)
	for a := range villagers {
		for b := range a {
			m.link(a, b, true)
		}
	}
	for stop := range 2 * villagers {
		m.now += rememberFor
		m.run(time.Second)
		m.meet(ferry, stop%villagers, func() {
			villager := stop % villagers
			ashore, aboard := m.nodes[ferry].neighbours[key(villager)], m.nodes[villager].neighbours[key(ferry)]
			if !ashore.leadsElsewhere || !aboard.leadsElsewhere {
				t.Errorf("at stop %d", stop)
			}
		})
	}
}

func TestALowBatteryOnEitherSideEndsLongShots(t *testing.T) {
	for _, low := range []int{holder, stranger} {
		m := crowd(t)
		m.meet(holder, stranger, func() {
			before := m.nodes[holder].Generation(key(stranger))
			m.nodes[low].Tick(m.now, Self{LowBattery: true})
			m.run(time.Second)
			m.expectUse(holder, stranger, widelyHeld(target), NoUse)
			m.expectUse(holder, stranger, messageTo(neverHeard), GoodUse)

			m.nodes[low].Tick(m.now, Self{})
			m.run(time.Second)
			m.expectUse(holder, stranger, widelyHeld(target), LongShot)
			if m.nodes[holder].Generation(key(stranger)) == before {
				t.Error("nothing is asked about again")
			}
		})
	}
}

func TestPriorityAndAFreshSightingBuyCopies(t *testing.T) {
	m := crowd(t)
	mostHolders := func(message *Message) (holders int) {
		for ; holders < 64; holders++ {
			message.Copy.Holders = 1<<(holders+1) - 1
			if _, use := m.nodes[holder].Offer(m.now, key(idler), message); use == NoUse {
				break
			}
		}
		return holders
	}
	m.meet(holder, idler, func() {
		usual := widelyHeld(target)
		urgent, patient := widelyHeld(target), widelyHeld(target)
		patient.Remaining = 300 * 24 * time.Hour
		urgent.Priority = topPriority
		if few := mostHolders(usual); few >= mostHolders(urgent) || few >= mostHolders(patient) {
			t.Errorf("%d, %d and %d holders", few, mostHolders(urgent), mostHolders(patient))
		}
	})
}

func TestOnlyThePathIsUsedUntilAMessageIsOverdue(t *testing.T) {
	m := chain(t, 4, 0)
	message := messageTo(3)
	message.Held = time.Hour
	m.expectUse(1, 0, message, NoUse) // the path is new

	before := m.nodes[1].Generation(key(0))
	m.run(overdueAfter)
	m.expectUse(1, 0, message, GoodUse)
	m.expectUse(1, 0, messageTo(3), NoUse) // the message is new
	if !m.routed(1, 3) || m.nodes[1].Generation(key(0)) == before {
		t.Error("the path was given up, or nothing is asked about again")
	}
}

func TestNothingSpreadsWhileALastingNetworkLearnsItsPathsAgain(t *testing.T) {
	m := chain(t, 5, 1)
	m.run(settledAfter)
	m.link(1, 5, true)
	m.run(5 * time.Second)
	m.link(3, 4, false)
	m.deaf = true
	m.run(5 * time.Second)
	m.expectUse(1, 0, messageTo(3), NoUse)
	m.expectUse(1, 0, messageTo(4), NoUse)
	m.expectUse(1, 5, messageTo(4), GoodUse) // it may be gone before that is known

	m.deaf = false
	m.run(relearnWithin)
	before := m.nodes[1].Generation(key(0))
	m.nodes[1].Tick(m.now, Self{})
	m.expectUse(1, 0, messageTo(3), NoUse)
	m.expectUse(1, 0, messageTo(4), GoodUse)
	if m.nodes[1].Generation(key(0)) == before {
		t.Error("nothing is asked about again")
	}
}

func TestASpareCopyGoesOnOnlyIfNoNewsReachesItsOrigin(t *testing.T) {
	m := newMesh(t, 2)
	m.meet(0, 1, func() {
		for ttl, want := range map[time.Duration]Use{m.now / 2: LongShot, 2 * m.now: NoUse} {
			published := &Message{Ours: true, Remaining: ttl}
			carried := &Message{Spare: true, Copy: m.nodes[0].Give(m.now, key(1), published).Received()}
			m.expectUse(1, 0, carried, want)
		}
	})
}

func TestACopyIsWorthLessOnceItHasBeenHandedOnOrItsTargetFallsSilent(t *testing.T) {
	m := crowd(t)
	carrier, message := m.nodes[holder], messageTo(target)
	fresh := carrier.Scale(m.now, message)
	if silent := carrier.Scale(m.now+3*message.Remaining, message); silent >= fresh {
		t.Errorf("%v after a silence, and %v before", silent, fresh)
	}
	m.meet(holder, friend, func() {
		message.Copy = carrier.Settle(m.now, key(friend), message, Stored)
		if handed := carrier.Scale(m.now, message); handed >= fresh*0.7 {
			t.Errorf("%v once handed on, and %v before", handed, fresh)
		}
	})
}

func TestANeighbourThatComesBackSoonIsToldNothingAgain(t *testing.T) {
	m := crowd(t)
	m.meet(holder, idler, nil)
	before := m.gossips
	m.meet(holder, idler, func() { m.expectUse(holder, idler, widelyHeld(target), NoUse) })
	if m.gossips != before {
		t.Errorf("%d pieces of gossip", m.gossips-before)
	}
	m.nodes[idler] = newAdaptive(key(idler))
	m.meet(holder, idler, func() {
		if len(m.nodes[idler].neighbours[key(holder)].ratings) == 0 {
			t.Error("one that has restarted was told nothing")
		}
	})
}

func TestAnOfferAllocatesNothing(t *testing.T) {
	m := crowd(t)
	message := messageTo(target, neverHeard)
	message.Size = 1
	m.meet(holder, friend, func() {
		to := Carrier{Key: key(friend), Neighbour: true, Room: &evict.Summary{}}
		allocations := testing.AllocsPerRun(10, func() { Relay(m.nodes[holder], m.now, to, message, false) })
		if allocations > 0 {
			t.Errorf("it allocates %v times", allocations)
		}
	})
}
