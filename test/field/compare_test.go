//go:build field

package field

import (
	"fmt"
	"math/bits"
	"slices"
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

func TestComparingCostsInProportionToTheDifference(t *testing.T) {
	t.Parallel()
	const held, bodySize = 10000, 100
	// A message is its body, its header, a signature, and the path to that signature within the batch that it was sent in.
	messageSize := func(batch int) int { return bodySize + 105 + 64 + 21*max(0, bits.Len(uint(min(batch, 64)))-2) }
	for _, topics := range []int{1, 2000} {
		t.Run(fmt.Sprint(topics, " topics"), func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			a, b := f.Start("a", "routing.policy=epidemic"), f.Start("b", "routing.policy=epidemic")
			scatter(a, harness.Bodies("shared", held, bodySize), topics)
			total := held
			// meet returns the bytes that a meeting takes, between nodes that remember nothing of their last.
			meet := func() int64 {
				before := f.TCPBytes()
				f.Join(a, b)
				a.AwaitHeld(total)
				b.AwaitHeld(total)
				beacons := a.SentBytes()
				harness.Eventually(t, "the nodes to fall quiet", func() bool {
					if slices.Contains(connections(a), "ESTAB") || a.Status().Neighbours+b.Status().Neighbours < 2 {
						beacons = a.SentBytes()
					}
					return a.SentBytes() > beacons+400
				})
				spent := f.TCPBytes() - before
				f.Part(a, b)
				for _, n := range []*harness.Node{a, b} {
					n.Stop()
					n.Start()
				}
				return spent
			}
			meet()
			differ := func(d int) (beyond int64) {
				scatter(a, harness.Bodies(fmt.Sprint("a", total), d/2, bodySize), topics)
				scatter(b, harness.Bodies(fmt.Sprint("b", total), d/2, bodySize), topics)
				total += d
				beyond = meet() - int64(d*messageSize(d/2))
				t.Logf("%d differences: %d bytes beyond the messages", d, beyond)
				return beyond
			}
			for _, d := range []int{0, 2, 40, 1000} {
				// With two differences chance decides: one meeting in forty needs a second round of symbols, and on a
				// busy machine TCP sends bare acknowledgements. Either is more than the margin.
				bound, tries := int64(2048+64*d), 1
				if d == 2 {
					tries = 6
				}
				for ; differ(d) >= bound; tries-- {
					if tries == 1 {
						t.Fatalf("that is over %d", bound)
					}
				}
			}
		})
	}
}
