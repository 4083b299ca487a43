package virtual

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
)

func TestAFullDestinationIsNotSentWhatItWouldRefuse(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(100<<10))
		alice.send(to("/queue/q@"+bob.id()), numbered("m", 100, 10<<10)...)
		a.join(alice, bob)
		time.Sleep(time.Minute)
		_, before := alice.current.contacts.Neighbours()
		time.Sleep(5 * time.Minute)
		if _, after := alice.current.contacts.Neighbours(); after.BytesSent-before.BytesSent > 50<<10 {
			t.Errorf("%d KiB were sent in five minutes", (after.BytesSent-before.BytesSent)>>10)
		}
		held := bob.held()
		alice.send(to("/queue/q@"+bob.id()), "small enough")
		a.await(time.Minute, "the message that fits", func() bool { return bob.held() == held+1 })
	})
}

func TestASenderThatNeverMeetsAFullDestinationIsToldWhy(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", policy("epidemic"))
		carrier := a.add("carrier")
		bob := a.add("bob", limit(100<<10))
		waiting := alice.send(to("/queue/q@"+bob.id()), numbered("m", 20, 10<<10)...)
		otherQueue := to("/queue/other@" + bob.id())
		transaction := broker.Batch{Transaction: true}
		tooLarge := must(alice.trySend(transaction, []broker.Outgoing{otherQueue}, numbered("s", 20, 10<<10)))
		for _, end := range []*node{alice, bob, alice} {
			a.meet(visit, end, carrier)
		}
		if reason := alice.reason(waiting[19]); !strings.Contains(reason, "bob had no room") {
			t.Error(reason)
		}
		if reason := alice.reason(tooLarge[19]); !strings.Contains(reason, "can never fit") {
			t.Error(reason)
		}
		alice.problem(health.SessionRefused)
		bob.problem(health.SessionRefused)

		bob.stop()
		bob.limit = 1 << 20
		bob.sources = []string{"/queue/other"}
		bob.start()
		a.meet(visit, carrier, bob)
		bob.expect(numbered("s", 20, 10<<10)...)
	})
}

func TestASessionThatCanNeverFitMayBeCancelled(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(100<<10))
		outs := []broker.Outgoing{to("/queue/q@" + bob.id())}
		ids := must(alice.trySend(broker.Batch{Transaction: true}, outs, numbered("s", 20, 10<<10)))
		a.meet(visit, alice, bob)
		count := must(alice.current.core.Cancel(context.Background(), ids[0]))
		if count != 20 || alice.held()+bob.held() != 0 {
			t.Errorf("%d were cancelled; alice holds %d and bob %d", count, alice.held(), bob.held())
		}
	})
}

func TestManyStuckDestinationsLeaveRoomForAnotherPriority(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", limit(256<<10))
		for i := 0; len(alice.fill(to(fmt.Sprint("/topic/t", i)), "m", 1)) > 0; i++ {
		}
		if used := alice.current.core.Status().Usage.Bytes; used < 240<<10 {
			t.Errorf("it refused with only %d bytes used", used)
		}
		alice.send(urgent(to("/topic/alarm"), 9), "fire")
	})
}

func TestAHungSubscriberIsCutOffForAMessageLargerThanTheRoomLeft(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(256<<10), consuming("/queue/alarms"))
		must(bob.current.client.Subscribe(bob.current.ctx, broker.Subscription{Destination: "/topic/t"}))
		a.join(alice, bob)
		alice.send(to("/topic/t"), numbered("m", 2, 100<<10)...)
		time.Sleep(10 * time.Second)
		alice.send(urgent(to("/queue/alarms@"+bob.id()), 9), numbered("alarm", 1, 100<<10)...)
		a.await(time.Minute, "the alarm", func() bool { return len(bob.bodies()) == 1 })
		bob.problem(health.SubscriberCutOff)
	})
}

func TestALargeMessageThatMustWaitHoldsUpNoSmallOnes(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(256<<10))
		bob.fill(to("/queue/stuck"), "m", 150)
		alice.send(to("/queue/q@"+bob.id()), append(numbered("large", 1, 60<<10), numbered("small", 200, 1000)...)...)
		a.meet(time.Minute, alice, bob)
		bob.subscribe("/queue/q")
		a.meet(5*time.Minute, alice, bob)
		crowding := bob.current.core.Crowding()
		got := len(bob.bodies())
		if got != 200 || crowding == nil || !strings.Contains(crowding.Cause, "/queue/stuck") {
			t.Errorf("bob got %d, and says %v", got, crowding)
		}
	})
}

func TestASessionFitsOnceAWideSubscriberHasGone(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice, bob := a.add("alice"), a.add("bob", limit(256<<10), consuming("/queue/q"))
		watcher := bob.watch("/topic/>")
		photos := slices.Repeat([]broker.Outgoing{to("/topic/photos")}, 8)
		outs := append([]broker.Outgoing{to("/queue/q@" + bob.id())}, photos...)
		bodies := append([]string{"index"}, numbered("photo", 8, 50<<10)...)
		must(alice.trySend(broker.Batch{Transaction: true}, outs, bodies))
		a.meet(visit, alice, bob)
		bob.expect()
		watcher.Close()
		a.meet(visit, alice, bob)
		bob.expect("index")
	})
}

func TestSeveralStuckQueuesLeaveRoomForAnotherOfTheSamePriority(t *testing.T) {
	inVirtualTime(t, func(a *air) {
		alice := a.add("alice", limit(1<<20), consuming("/queue/live"))
		for i := range 4 {
			alice.fill(to(fmt.Sprint("/queue/stuck", i)), "m", 1000)
		}
		for _, body := range numbered("live", 50, 1000) {
			alice.send(to("/queue/live"), body)
			time.Sleep(time.Millisecond)
		}
	})
}
