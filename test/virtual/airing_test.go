package virtual

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// These tests are of crowds, in which short messages are aired.

const liveTopic = "/topic/live"

func subscribers(a *air, count int, tune ...func(*node)) (nodes []*node) {
	for range count {
		nodes = append(nodes, a.add(fmt.Sprint("n", len(a.nodes)), append(tune, consuming(liveTopic))...))
	}
	return nodes
}

// chatter has each node publish a short message every five seconds, and returns how many there were.
func chatter(nodes []*node, rounds int) int {
	for round := range rounds {
		for _, n := range nodes {
			n.send(to(liveTopic), fmt.Sprintf("%s %05d %032x", n.name, round, rand.Uint64()))
			time.Sleep(5 * time.Second / time.Duration(len(nodes)))
		}
	}
	return rounds * len(nodes)
}

// expectAll waits until each node has had so many messages, once each, and until no origin has any pending.
func (a *air) expectAll(limit time.Duration, count int, nodes []*node) {
	a.t.Helper()
	a.await(limit, "every delivery", func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return len(n.deliveries()) < count })
	})
	a.await(2*time.Minute, "every receipt", func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return n.pending() > 0 })
	})
	for _, n := range nodes {
		bodies := slices.Sorted(slices.Values(n.bodies()))
		if len(bodies) != count || len(slices.Compact(bodies)) != count {
			a.t.Errorf("%s had %d deliveries of %d messages", n.name, len(n.bodies()), count)
		}
	}
}

func TestADeliveryCostsNoMoreInALargerCrowd(t *testing.T) {
	for _, loss := range []int{0, 30} {
		t.Run(fmt.Sprint(loss, "% lost"), func(t *testing.T) {
			t.Parallel()
			var costs []int
			for _, size := range []int{10, 24} {
				inVirtualTime(t, func(a *air) {
					a.makeLossy(loss)
					nodes := subscribers(a, size)
					a.join(nodes...)
					time.Sleep(time.Minute)
					before := a.lossy.bytes.Load()
					count := chatter(nodes, 8)
					costs = append(costs, int(a.lossy.bytes.Load()-before)/count/(size-1))
					a.expectAll(10*time.Second, count, nodes)
				})
			}
			t.Logf("bytes for each delivery: %v", costs)
			if costs[0] > 1000 || costs[1] > costs[0] {
				t.Fail()
			}
		})
	}
}

func TestAiredMessagesKeepTheirOrderThoughSomeAreLost(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(20)
		nodes := subscribers(a, 6)
		a.join(nodes...)
		time.Sleep(time.Minute)
		var bodies []string
		for i := range 60 {
			bodies = append(bodies, fmt.Sprint(i))
			nodes[0].send(to(liveTopic), bodies[i])
			time.Sleep(300 * time.Millisecond)
		}
		a.expectAll(10*time.Second, len(bodies), nodes)
		for _, n := range nodes {
			n.expect(bodies...)
		}
	})
}

func TestAiredMessagesCrossToThoseWhoDoNotHearTheirOrigin(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(0)
		west, middle := subscribers(a, 5), subscribers(a, 3)
		east, outlier := subscribers(a, 5), subscribers(a, 1)
		a.join(slices.Concat(west, middle)...)
		a.join(slices.Concat(middle, east)...)
		a.join(east[0], outlier[0])
		time.Sleep(time.Minute)
		count := chatter(west, 4)
		// The air has not been quiet for a moment, so this is not the work of the contacts that follow that.
		a.expectAll(1500*time.Millisecond, count, a.nodes)
	})
}

func TestWhatWasMissedComesFromOthersWhenItsOriginHasGone(t *testing.T) {
	for _, busy := range []bool{false, true} {
		t.Run(fmt.Sprint("busy air ", busy), func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				a.makeLossy(0)
				nodes := subscribers(a, 6)
				origin, unlucky := nodes[0], nodes[1]
				a.join(nodes...)
				time.Sleep(time.Minute)
				a.part(origin, unlucky)
				origin.send(to(liveTopic), "last words")
				time.Sleep(100 * time.Millisecond)
				origin.stop()
				if busy {
					chatter(nodes[2:], 4)
				} else {
					time.Sleep(5 * time.Second)
				}
				if !slices.Contains(unlucky.bodies(), "last words") {
					t.Error("it never came")
				}
			})
		})
	}
}

func TestACrowdOfBothReleasesGetsEverything(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(10)
		subscribers(a, 5)
		subscribers(a, 3, func(n *node) { n.firstRelease = true })
		bystanders := []*node{a.add("bystander"), a.add("another")}
		a.join(a.nodes...)
		time.Sleep(time.Minute)
		a.expectAll(10*time.Second, chatter(a.nodes[:8], 4), a.nodes[:8])
		for _, n := range bystanders {
			n.expect()
		}
	})
}

func TestAReceiptThatWaitedForItsSheetOutlivesACrash(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(0)
		nodes := subscribers(a, 8)
		origin, crashing := nodes[0], nodes[1]
		carrier := a.add("carrier")
		a.join(nodes...)
		time.Sleep(time.Minute)
		for _, body := range []string{"at once", "on a sheet"} {
			origin.send(to(liveTopic), body)
			time.Sleep(300 * time.Millisecond)
		}
		crashing.expect("at once", "on a sheet")
		crashing.crash()
		for _, n := range nodes {
			a.part(crashing, n)
		}
		time.Sleep(time.Minute)
		if origin.pending() != 1 {
			t.Fatalf("%d messages lack a receipt, where only the second should", origin.pending())
		}
		// The carrier has neither message, so nothing reminds the node of them.
		crashing.start()
		a.meet(5*time.Second, crashing, carrier)
		a.meet(5*time.Second, carrier, origin)
		if origin.pending() != 0 {
			t.Error("the receipt was never made")
		}
	})
}

func TestACrowdThatComesGoesAndCrashesLosesNothing(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(25)
		nodes := subscribers(a, 7)
		a.meet(time.Minute, nodes...)
		count := 0
		for range 12 {
			rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
			present := nodes[:4+rand.IntN(4)]
			a.join(present...)
			count += chatter(present, 3)
			present[0].crash()
			present[0].start()
			count += chatter(present, 1)
			a.part(nodes...)
			time.Sleep(10 * time.Second)
		}
		a.join(nodes...)
		a.await(time.Minute, "every message", func() bool {
			return !slices.ContainsFunc(nodes, func(n *node) bool {
				distinct := slices.Compact(slices.Sorted(slices.Values(n.bodies())))
				return len(distinct) < count || n.pending() > 0
			})
		})
	})
}
