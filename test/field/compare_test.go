//go:build field

package field

import (
	"fmt"
	"math/bits"
	"testing"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// scatter publishes bodies over some topics at all priorities, which leaves the message numbers as ragged as can be.
func scatter(n *harness.Node, bodies [][]byte, topics int) {
	n.T.Helper()
	connection := n.Dial("")
	defer connection.Close()
	var confirmations []*jms.Confirmation
	for i, body := range bodies {
		producer := connection.Session(jms.AutoAck).Producer(jms.Topic(fmt.Sprint("t.", i*7919%topics)))
		producer.Priority = i * 31 / 7 % 10
		confirmation, err := producer.SendAsync(n.T.Context(), &jms.Message{Body: body})
		if err != nil {
			n.T.Fatal(err)
		}
		confirmations = append(confirmations, confirmation)
	}
	for _, confirmation := range confirmations {
		if _, err := confirmation.Wait(n.T.Context()); err != nil {
			n.T.Fatal(err)
		}
	}
}

// meetingCost is what both nodes send in one meeting.
type meetingCost struct {
	// exchange is what the daemons write to their connection.
	exchange int64
	// wire adds the packets' headers and the bare acknowledgements, of which a busy machine sends more.
	wire int64
}

// meet brings two nodes together until each holds so many messages. It then restarts them, so that they remember
// nothing of this meeting at the next, and count their traffic from zero.
func meet(f *harness.Field, a, b *harness.Node, total int) meetingCost {
	a.T.Helper()
	before := f.UnicastBytes()
	f.Join(a, b)
	a.AwaitHeld(total)
	b.AwaitHeld(total)
	awaitQuiet(a, b)
	cost := meetingCost{
		exchange: int64(a.Status().Traffic.BytesSent + b.Status().Traffic.BytesSent),
		wire:     f.UnicastBytes() - before,
	}
	f.Part(a, b)
	for _, n := range []*harness.Node{a, b} {
		n.Stop()
		n.Start()
	}
	return cost
}

// awaitQuiet waits until two neighbours have let a few beacons pass without calling each other.
func awaitQuiet(a, b *harness.Node) {
	a.T.Helper()
	const fewBeacons = 400 // bytes
	quietFrom := a.SentBytes()
	harness.Eventually(a.T, "the nodes to fall quiet", func() bool {
		if a.InContact() || a.Status().Neighbours+b.Status().Neighbours < 2 {
			quietFrom = a.SentBytes()
		}
		return a.SentBytes() > quietFrom+fewBeacons
	})
}

// messageSize adds to a body its header, a signature, and the path to that signature within its batch.
func messageSize(body, batch int) int {
	const header, signature, pathStep, maxBatch = 105, 64, 21, 64
	steps := max(0, bits.Len(uint(min(batch, maxBatch)))-2)
	return body + header + signature + pathStep*steps
}

// The bounds are those of docs/performance.md. They leave room for a second round of sketch symbols in each
// direction, so every meeting must keep to them.
func TestComparingCostsInProportionToTheDifference(t *testing.T) {
	t.Parallel()
	const (
		held          = 10000
		bodySize      = 100
		exchangeBase  = 2 << 10
		wireBase      = 4 << 10
		perDifference = 64
	)
	for _, topics := range []int{1, 2000} {
		t.Run(fmt.Sprint(topics, " topics"), func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			a, b := f.Start("a", "routing.policy=epidemic"), f.Start("b", "routing.policy=epidemic")
			scatter(a, harness.Bodies("shared", held, bodySize), topics)
			total := held
			meet(f, a, b, total)
			for _, d := range []int{0, 2, 40, 1000} {
				scatter(a, harness.Bodies(fmt.Sprint("a", total), d/2, bodySize), topics)
				scatter(b, harness.Bodies(fmt.Sprint("b", total), d/2, bodySize), topics)
				total += d
				cost := meet(f, a, b, total)
				if cost.exchange < int64(d*bodySize) || cost.wire < cost.exchange {
					t.Fatalf("%d differences: %+v cannot be the whole meeting", d, cost)
				}

				messages := int64(d * messageSize(bodySize, d/2))
				exchange := cost.exchange - messages
				wire := cost.wire - messages
				t.Logf("%d differences: %d bytes beyond the messages, and %d on the wire", d, exchange, wire)
				allowance := int64(perDifference * d)
				if exchange >= exchangeBase+allowance {
					t.Errorf("the exchange is not under %d", exchangeBase+allowance)
				}
				if wire >= wireBase+allowance {
					t.Errorf("the wire is not under %d", wireBase+allowance)
				}
			}
		})
	}
}
