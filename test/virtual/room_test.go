package virtual

import (
	"testing"
	"time"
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
