package channel

import (
	"fmt"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// CrossChain publishes a body at one end of a line of nodes, for a subscriber at the other that it has heard of. Each
// node hears only those next to it, and sends at the rate of Wifi whatever they do.
func CrossChain(t testing.TB, hops int, body []byte, limit time.Duration) Arrival {
	f := harness.NewField(t)
	nodes := make([]*harness.Node, hops+1)
	for i := range nodes {
		nodes[i] = start(f, fmt.Sprint("n", i))
		nodes[i].Limit(Wifi)
	}
	first, last := nodes[0], nodes[hops]
	inbox := last.Subscribe(topic)
	for i := range hops {
		f.Join(nodes[i], nodes[i+1])
	}
	waitUntil(time.Now().Add(harness.Patience), func() bool { return first.Knows(last.Name) })
	f.FallsQuiet(20 * time.Second)
	published := time.Now()
	first.Publish(topic, [][]byte{body})
	return arrival(inbox, 1, published, limit)
}
