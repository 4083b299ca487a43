package channel

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// Meetings is brief meetings with cold ARP caches, at each of which a node has new 1 KiB messages for a subscriber.
type Meetings struct {
	Link   Link
	Length time.Duration
	// Pairs meet at the same time, each on a link of its own, and do so Rounds times.
	Pairs, Rounds int
}

// Run returns the share of the meetings that delivered anything.
func (m Meetings) Run(t testing.TB) float64 {
	pairs := make([]pair, m.Pairs)
	inboxes := make([]*harness.Inbox, m.Pairs)
	for i := range pairs {
		pairs[i] = m.Link.newPair(t)
		pairs[i].start()
		inboxes[i] = pairs[i].to.Subscribe(topic)
	}
	fruitful := 0
	for round := range m.Rounds {
		before := make([]int, m.Pairs)
		for i, p := range pairs {
			p.from.Publish(topic, harness.Bodies(fmt.Sprint("round", round), 100, 1024))
			before[i] = inboxes[i].Count()
		}
		m.meet(pairs)
		for i, inbox := range inboxes {
			if inbox.Count() > before[i] {
				fruitful++
			}
		}
	}
	return float64(fruitful) / float64(m.Pairs*m.Rounds)
}

// meet has each pair meet once, and returns when they have lost each other again.
func (m Meetings) meet(pairs []pair) {
	ends := make([]time.Time, len(pairs))
	for i, p := range pairs {
		time.Sleep(rand.N(time.Second / time.Duration(len(pairs)))) // so that the beacons' phase is anybody's guess
		p.from.FlushARP()
		p.to.FlushARP()
		p.join()
		ends[i] = time.Now().Add(m.Length)
	}
	for i, p := range pairs {
		time.Sleep(time.Until(ends[i]))
		p.part()
	}
	deadline := time.Now().Add(30 * time.Second)
	time.Sleep(time.Second) // a node that counts no neighbour may still be storing what arrived
	for _, p := range pairs {
		waitUntil(deadline, func() bool { return p.from.Status().Neighbours+p.to.Status().Neighbours == 0 })
	}
}

// RunPlainTCP returns the share of as many meetings in which plain TCP carries 1 KiB. It need not find its neighbour.
func (m Meetings) RunPlainTCP(t testing.TB) float64 {
	flows := make([]*Flow, m.Pairs*m.Rounds)
	for i := range flows {
		flows[i] = m.Link.StartPlainTCP(t, 1024, m.Length)
	}
	fruitful := 0
	for _, flow := range flows {
		if flow.Wait().Complete {
			fruitful++
		}
	}
	return float64(fruitful) / float64(len(flows))
}
