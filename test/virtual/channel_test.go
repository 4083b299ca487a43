package virtual

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
)

// These tests are of one link that is lossy, slow or narrow.

func bitsPerSecond(rate int) int { return rate / 8 }

// noise returns bodies that do not compress.
func noise(count, size int) (bodies []string) {
	for range count {
		body := make([]byte, size)
		for i := range body {
			body[i] = byte(rand.Uint32())
		}
		bodies = append(bodies, string(body))
	}
	return bodies
}

func (a *air) awaitDeliveries(limit time.Duration, n *node, count int) {
	a.t.Helper()
	a.await(limit, fmt.Sprint(count, " deliveries at ", n.name), func() bool { return len(n.deliveries()) >= count })
}

func TestAnAlarmOvertakesWhateverFillsTheLink(t *testing.T) {
	for name, load := range map[string][]string{
		"short messages":  noise(2000, 1000),
		"medium messages": noise(20, 60_000),
		"long messages":   noise(6, 500_000),
	} {
		for _, alarmSize := range []int{50, 70_000} {
			t.Run(fmt.Sprint(alarmSize, " bytes behind ", name), func(t *testing.T) {
				inVirtualTime(t, func(a *air) {
					a.makeLossy(0)
					a.setRate(bitsPerSecond(100_000))
					sensor, base := a.add("sensor"), a.add("base", consuming("/topic/alarm", "/topic/bulk"))
					sensor.send(to("/topic/bulk"), load...)
					a.join(sensor, base)
					time.Sleep(15 * time.Second)
					alarm := to("/topic/alarm")
					alarm.Priority = message.MaxPriority
					body := noise(1, alarmSize)[0]
					sensor.send(alarm, body)
					limit := 2*time.Second + a.timeFor(alarmSize)*5/4
					a.await(limit, "the alarm", func() bool { return slices.Contains(base.bodies(), body) })
				})
			})
		}
	}
}

func TestAnAlarmOvertakesOnItsOwnTopicAmongSeveralNeighbours(t *testing.T) {
	// Each contact keeps two packets in the one queue, and a little more ready, so each adds to the wait.
	for count, limit := range map[int]time.Duration{2: 2 * time.Second, 4: 3 * time.Second} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				a.makeLossy(0)
				a.setRate(bitsPerSecond(100_000))
				sensor := a.add("sensor")
				readers := subscribers(a, count)
				a.join(a.nodes...)
				time.Sleep(time.Minute)
				sensor.send(to(liveTopic), noise(600, 1000)...)
				time.Sleep(15 * time.Second)
				alarm := to(liveTopic)
				alarm.Priority = message.MaxPriority
				sensor.send(alarm, "alarm")
				started := time.Now()
				lacksIt := func(n *node) bool { return !slices.Contains(n.bodies(), "alarm") }
				a.await(limit, "the alarm", func() bool { return !slices.ContainsFunc(readers, lacksIt) })
				t.Log(time.Since(started))
			})
		})
	}
}

func TestReceiptsComeBackWhileTheLinkIsStillFull(t *testing.T) {
	for _, rate := range []int{20_000, 2_000_000} {
		t.Run(fmt.Sprint("a backlog at ", rate), func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				a.makeLossy(10)
				a.setRate(bitsPerSecond(rate))
				sensor, base := a.add("sensor"), a.add("base", consuming("/queue/q"))
				count := rate / 200
				sensor.send(to("/queue/q@"+base.id()), noise(count, 1000)...)
				a.join(sensor, base)
				time.Sleep(30 * time.Second)
				delivered, receipted := len(base.deliveries()), count-sensor.pending()
				if delivered == count || receipted < delivered/2 {
					t.Errorf("of %d, %d are delivered and %d receipted", count, delivered, receipted)
				}
			})
		})
	}
	t.Run("alarms behind a file", func(t *testing.T) {
		inVirtualTime(t, func(a *air) {
			a.makeLossy(0)
			a.setRate(bitsPerSecond(100_000))
			sensor, base := a.add("sensor"), a.add("base", consuming("/queue/q"))
			alarm := to("/queue/q@" + base.id())
			sensor.send(alarm, noise(1, 2_000_000)...)
			alarm.Priority = message.MaxPriority
			a.join(sensor, base)
			for range 3 {
				time.Sleep(10 * time.Second)
				sensor.send(alarm, "alarm")
				a.await(8*time.Second, "its receipt", func() bool { return sensor.pending() == 1 })
			}
		})
	})
}

func TestALossyLinkIsKeptBusy(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		const rate, size, length = 2_000_000 / 8, 1024, 30 * time.Second
		a.makeLossy(30)
		a.setRate(rate)
		sensor, base := a.add("sensor"), a.add("base", consuming("/topic/t"))
		sensor.send(to("/topic/t"), noise(6000, size)...)
		a.join(sensor, base)
		a.awaitDeliveries(10*time.Second, base, 1)
		time.Sleep(length)
		share := float64(len(base.deliveries())*size) / length.Seconds() / rate
		t.Logf("bodies took %.2f of the link's rate, where 0.70 is not lost", share)
		if share < 0.5 {
			t.Fail()
		}
	})
}

func TestMeetingsTooShortForOneChunkAddUp(t *testing.T) {
	for _, size := range []int{60_000, 140_000} {
		t.Run(fmt.Sprint(size, " bytes"), func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				a.makeLossy(10)
				a.setRate(bitsPerSecond(9600))
				sensor, base := a.add("sensor"), a.add("base", consuming("/topic/t"))
				bodies := noise(1, size)
				sensor.send(to("/topic/t"), bodies...)
				// Each meeting has time for 36 kB at most.
				for range 1 + size/12_000 {
					a.meet(30*time.Second, sensor, base)
					time.Sleep(2 * time.Minute)
				}
				base.expect(bodies...)
			})
		})
	}
}

func TestASlowNeighbourDoesNotKeepAFastOneIdle(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(0)
		a.setRate(bitsPerSecond(2_000_000))
		slow, fast := a.add("slow", policy("epidemic")), a.add("fast", policy("epidemic"))
		base := a.add("base", consuming("/topic/t"))
		bodies := noise(800, 1024)
		fast.send(to("/topic/t"), bodies...)
		a.meet(10*time.Second, fast, slow)
		slow.slowness.Store(20)
		a.join(slow, base)
		a.awaitDeliveries(5*time.Second, base, 1)
		a.join(fast, base)
		a.awaitDeliveries(6*time.Second, base, len(bodies))
		if received := base.current.core.Status().Counters.Received; received != uint64(len(bodies)) {
			t.Errorf("%d were stored", received)
		}
	})
}

func chain(a *air, hops int, last ...func(*node)) (nodes []*node) {
	for i := range hops {
		nodes = append(nodes, a.add(fmt.Sprint("n", i)))
	}
	nodes = append(nodes, a.add("last", last...))
	for i := range hops {
		a.join(nodes[i], nodes[i+1])
	}
	time.Sleep(time.Minute)
	return nodes
}

func TestALongMessageIsPassedOnWhileItArrives(t *testing.T) {
	for _, destination := range []string{"/topic/t", "/queue/q@last"} {
		t.Run(destination, func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				a.makeLossy(0)
				a.setRate(bitsPerSecond(2_000_000))
				nodes := chain(a, 7, consuming("/topic/t", "/queue/q"))
				bodies := noise(1, 1_000_000)
				nodes[0].send(to(destination), bodies...)
				a.awaitDeliveries(13*time.Second, nodes[7], 1)
				nodes[7].expect(bodies...)
			})
		})
	}
}

func TestPassingOnGoesOnWhereItStoppedWhenTheSourceComesBack(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(0)
		a.setRate(bitsPerSecond(2_000_000))
		nodes := chain(a, 3, consuming("/topic/t"))
		bodies := noise(1, 2_000_000)
		before := a.lossy.bytes.Load()
		nodes[0].send(to("/topic/t"), bodies...)
		time.Sleep(5 * time.Second)
		a.part(nodes[0], nodes[1])
		time.Sleep(2 * time.Minute)
		for _, n := range nodes {
			if problems := n.current.health.Problems(); len(problems) > 0 {
				t.Errorf("%s reports %+v", n.name, problems)
			}
		}
		a.join(nodes[0], nodes[1])
		a.awaitDeliveries(20*time.Second, nodes[3], 1)
		nodes[3].expect(bodies...)
		if sent := a.lossy.bytes.Load() - before; sent > 3*2_000_000*12/10 {
			t.Errorf("three hops took %d bytes", sent)
		}
	})
}

func TestWhatIsSignedAgainCrossesACarrierOfTheFirstRelease(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(10)
		sensor, ranger := a.add("sensor", policy("epidemic")), a.add("ranger", policy("epidemic"))
		old := a.add("old", policy("epidemic"), func(n *node) { n.firstRelease = true })
		base := a.add("base", consuming("/queue/q"))
		var bodies []string
		for i := range 200 {
			bodies = append(bodies, strings.Repeat("reading", i%7)+fmt.Sprint(i))
			sensor.send(to("/queue/q@"+base.id()), bodies[i])
		}
		a.meet(10*time.Second, sensor, ranger)
		a.meet(10*time.Second, ranger, old)
		a.meet(10*time.Second, old, base)
		base.expect(bodies...)
	})
}

func TestContactsThatKeepAchievingNothingAreReported(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		a.makeLossy(0)
		sensor, base := a.add("sensor"), a.add("base", consuming("/topic/t"))
		a.meet(10*time.Second, sensor, base)
		bodies := noise(1, 3000)
		sensor.send(to("/topic/t"), bodies...)
		a.lossy.longest.Store(190) // enough for a handshake
		a.join(sensor, base)
		reported := func() bool {
			problems := slices.Concat(sensor.current.health.Problems(), base.current.health.Problems())
			return slices.ContainsFunc(problems, func(p health.Problem) bool { return p.Code == health.Fruitless })
		}
		a.await(3*time.Minute, "the problem", reported)
		a.lossy.longest.Store(0)
		a.awaitDeliveries(time.Minute, base, 1)
		a.await(time.Minute, "the problem to end", func() bool { return !reported() })
	})
}
