// Package channel puts the built daemon on radio channels that are shared, lossy or slow, and returns what it measures.
// Benchmarks report the figures, and field tests assert those that are counts.
//
// A scenario ends in a bounded time and returns figures however badly the daemon does. It sleeps to set the pace of
// its publishers and the length of what it measures. It knows nothing of the transport that the nodes use.
package channel

import (
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// The rates of the links. Bursts are a frame or two, since a radio cannot save up its idle time.
var (
	// Wifi is ad-hoc wifi near the edge of its range. Its queue lasts 130 ms.
	Wifi = harness.Rate{BitsPerSecond: 2_000_000, Burst: 3200, Queue: 32_000}
	// SharedWifi is Wifi for one queue that stands in for those of many radios. It lasts 260 ms.
	SharedWifi = harness.Rate{BitsPerSecond: 2_000_000, Burst: 3200, Queue: 64_000}
	// Narrow has a queue of four full frames, which lasts half a second.
	Narrow = harness.Rate{BitsPerSecond: 100_000, Burst: 1600, Queue: 6400}
	// Slow has a queue of three full frames, which lasts 4 s.
	Slow = harness.Rate{BitsPerSecond: 9600, Burst: 1600, Queue: 4800}
	// Slowest has a queue of two full frames, which lasts 11 s.
	Slowest = harness.Rate{BitsPerSecond: 2400, Burst: 1600, Queue: 3200}
)

// RareBeacons is the setting for links so slow that the usual beacons would take much of them.
const RareBeacons = "beacon.interval=10s"

var topic = jms.Topic("readings")

// plug returns a node whose packets and TCP are like a Pi's. Its daemon is not started.
func plug(f *harness.Field, name string, settings ...string) *harness.Node {
	n := f.NewNode(name, settings...)
	n.Plug()
	n.WireSized()
	n.UseCubic()
	return n
}

func start(f *harness.Field, name string, settings ...string) *harness.Node {
	n := plug(f, name, settings...)
	n.Start()
	return n
}

// waitUntil is harness.Within for a condition that may never hold: running out of time is a result, not a failure.
func waitUntil(deadline time.Time, holds func() bool) {
	for !holds() && time.Now().Before(deadline) {
		time.Sleep(50 * time.Millisecond)
	}
}

// Arrival is how much of a load arrived, and when.
type Arrival struct {
	// Bytes counts the bytes of whole bodies, or those of a flow.
	Bytes int
	// Complete is whether the whole load arrived.
	Complete bool
	// Took is the time that the whole load took, or else the time that it was given.
	Took time.Duration
}

// ShareOf returns the share of a rate that was put to use.
func (a Arrival) ShareOf(rate harness.Rate) float64 {
	return 8 * float64(a.Bytes) / a.Took.Seconds() / float64(rate.BitsPerSecond)
}

// arrival waits for so many deliveries, until a limit has passed since a given moment.
func arrival(inbox *harness.Inbox, count int, since time.Time, limit time.Duration) Arrival {
	waitUntil(since.Add(limit), func() bool { return inbox.Count() >= count })
	received := inbox.Received()
	if len(received) < count {
		return Arrival{Bytes: bodyBytes(received), Took: limit}
	}
	return Arrival{Bytes: bodyBytes(received), Complete: true, Took: received[count-1].At.Sub(since)}
}

func bodyBytes(received []harness.Received) (total int) {
	for _, m := range received {
		total += len(m.Body)
	}
	return total
}
