package channel

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// Link is the conditions between two nodes. They are the same each way.
type Link struct {
	Rate        harness.Rate
	LossPercent int
	// LongestFrame is the size over which frames are dropped, unless it is zero.
	LongestFrame int
}

// pair is two nodes on a field of their own.
type pair struct {
	field    *harness.Field
	from, to *harness.Node
}

// newPair returns the two ends of the link, out of range and with their daemons not started.
func (l Link) newPair(t testing.TB, settings ...string) pair {
	f := harness.NewField(t)
	p := pair{f, plug(f, "from", settings...), plug(f, "to", settings...)}
	p.from.Limit(l.Rate)
	p.to.Limit(l.Rate)
	if l.LossPercent > 0 {
		f.Lose(l.LossPercent)
	}
	if l.LongestFrame > 0 {
		f.DropFramesOver(l.LongestFrame)
	}
	return p
}

func (p pair) start() {
	p.from.Start()
	p.to.Start()
}

func (p pair) join() { p.field.Join(p.from, p.to) }

func (p pair) part() { p.field.Part(p.from, p.to) }

// Cross brings a node that has published some bodies into range of a subscriber that it has never met. The time
// includes their finding each other.
func (l Link) Cross(t testing.TB, bodies [][]byte, limit time.Duration, settings ...string) (Arrival, *harness.Inbox) {
	p := l.newPair(t, settings...)
	p.start()
	p.from.Publish(topic, bodies)
	inbox := p.to.Subscribe(topic)
	p.join()
	return arrival(inbox, len(bodies), time.Now(), limit), inbox
}

// StartPlainTCP sends so many bytes over a link of its own, so that it can run while the daemon is measured. The time
// includes connecting.
func (l Link) StartPlainTCP(t testing.TB, size int, limit time.Duration) *Flow {
	p := l.newPair(t)
	p.join()
	return startFlow(p.from, p.to, size, limit)
}
