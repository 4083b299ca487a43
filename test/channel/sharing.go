package channel

import (
	"fmt"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

const (
	// settling is how long senders have to find their shares before those are measured.
	settling = 5 * time.Second
	// sharingLength is how long they are measured for.
	sharingLength = 30 * time.Second
)

// ladenPair returns two nodes that are out of range, and a count of the bytes that the second has been delivered. The
// first has so many 1 KiB messages for it.
func ladenPair(f *harness.Field, name string, count int) (p pair, delivered func() int) {
	p = pair{f, start(f, name+"-from"), start(f, name+"-to")}
	p.from.Publish(topic, harness.Bodies(name, count, 1024))
	inbox := p.to.Subscribe(topic)
	return p, func() int { return bodyBytes(inbox.Received()) }
}

// shares returns the share of the rate of SharedWifi by which each count of bytes grows.
func shares(counts ...func() int) []float64 {
	time.Sleep(settling)
	before := make([]int, len(counts))
	for i, count := range counts {
		before[i] = count()
	}
	since := time.Now()
	time.Sleep(sharingLength)
	result := make([]float64, len(counts))
	for i, count := range counts {
		result[i] = Arrival{Bytes: count() - before[i], Took: time.Since(since)}.ShareOf(SharedWifi)
	}
	return result
}

// ShareAmongPairs has pairs that do not hear each other send through one queue, and returns the share of its rate that
// each delivers.
func ShareAmongPairs(t testing.TB, count int) []float64 {
	const messages = 4000 // enough for a pair that takes half the channel
	f := harness.NewField(t)
	pairs := make([]pair, count)
	delivered := make([]func() int, count)
	var nodes []*harness.Node
	for i := range pairs {
		pairs[i], delivered[i] = ladenPair(f, fmt.Sprint("pair", i), messages)
		nodes = append(nodes, pairs[i].from, pairs[i].to)
	}
	f.Share(SharedWifi, nodes...)
	for _, p := range pairs {
		p.join()
	}
	return shares(delivered...)
}

// Order says which of two senders has the queue to itself at first.
type Order string

// The orders.
const (
	DaemonFirst Order = "daemon first"
	TCPFirst    Order = "TCP first"
)

// ShareWithTCP has a pair and a plain TCP flow send through one queue, and returns the share of its rate that each
// delivers.
func ShareWithTCP(t testing.TB, order Order) (daemon, tcp float64) {
	const messages = 10_000 // enough for a pair that takes the whole channel
	const headStart = 5 * time.Second
	f := harness.NewField(t)
	daemons, delivered := ladenPair(f, "daemon", messages)
	plain := pair{f, plug(f, "plain-from"), plug(f, "plain-to")}
	f.Share(SharedWifi, daemons.from, daemons.to, plain.from, plain.to)
	plain.join()
	if order == DaemonFirst {
		daemons.join()
		time.Sleep(headStart)
	}
	flow := startFlow(plain.from, plain.to, endless, 2*sharingLength)
	if order == TCPFirst {
		time.Sleep(headStart)
		daemons.join()
	}
	both := shares(delivered, func() int { return int(flow.received.Load()) })
	return both[0], both[1]
}
