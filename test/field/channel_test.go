//go:build field

package field

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/channel"
	"github.com/jims-mesh/jims/test/harness"
)

func TestADeliveryAmongTenSubscribersCostsFewBytes(t *testing.T) {
	t.Parallel()
	const most = 1000
	figures := channel.Crowd{Nodes: 10, Length: 15 * time.Second, Grace: harness.Patience}.Run(t)
	if figures.Missing > 0 {
		t.Errorf("%d of %d deliveries never came", figures.Missing, len(figures.Waits))
	}
	if cost := figures.BytesPerDelivery(); cost > most {
		t.Errorf("the nodes sent %.0f B for each delivery, which is over %d: %+v", cost, most, figures.Sent)
	}
}

func TestReadingsPublishedSinglyCrossInFewBytes(t *testing.T) {
	t.Parallel()
	const count = 2000 // enough that the handshake and the beacons add only a few bytes to each
	costsUnder := func(address channel.Address, bound float64) func(*testing.T) {
		return func(t *testing.T) {
			t.Parallel()
			cost, arrived := channel.CarryReadings(t, address, count)
			if !arrived.Complete {
				t.Fatalf("%d of %d readings arrived", arrived.Bytes/channel.ReadingSize, count)
			}
			if cost >= bound {
				t.Errorf("the nodes sent %.0f B for each reading, which is not under %.0f", cost, bound)
			}
		}
	}
	t.Run("topic", costsUnder(channel.ToTopic, channel.ReadingSize))
	t.Run("queue", costsUnder(channel.ToQueue, 160))
}

func TestAReadingWritesLittleToThePublishersCard(t *testing.T) {
	t.Parallel()
	const most = 8 << 10
	writes := channel.WriteReadings(t, 9)
	if !writes.Complete {
		t.Error("some readings did not arrive")
	}
	t.Logf("%+v", writes)
	if writes.Publisher > most {
		t.Errorf("the publisher wrote %.0f B for each reading, which is over %d", writes.Publisher, most)
	}
}

// expectToCross is given a limit far longer than the bodies need, since it is not speed that is tested.
func expectToCross(t *testing.T, link channel.Link, bodies [][]byte, limit time.Duration, settings ...string) {
	t.Helper()
	arrived, inbox := link.Cross(t, bodies, limit, settings...)
	if !arrived.Complete {
		t.Fatalf("%d of %d messages crossed in %v", inbox.Count(), len(bodies), limit)
	}
	inbox.Expect(bodies)
}

func TestMessagesCrossALinkThatDropsLongFrames(t *testing.T) {
	t.Parallel()
	bodies := slices.Concat(harness.Bodies("short", 20, 200), harness.Bodies("long", 1, 200_000))
	for _, longest := range []int{1400, 600, 300} {
		t.Run(fmt.Sprint(longest), func(t *testing.T) {
			t.Parallel()
			expectToCross(t, channel.Link{Rate: channel.Wifi, LongestFrame: longest}, bodies, 2*harness.Patience)
		})
	}
}

func TestMessagesCrossASlowLink(t *testing.T) {
	t.Parallel()
	// The long body has a whole chunk, which takes a minute: longer than any fixed time-out would allow it.
	bodies := slices.Concat(harness.Bodies("short", 5, 200), harness.Bodies("long", 1, 66_000))
	expectToCross(t, channel.Link{Rate: channel.Slow}, bodies, 4*harness.Patience, channel.RareBeacons)
}

func TestMessagesCrossALossyLink(t *testing.T) {
	t.Parallel()
	bodies := slices.Concat(harness.Bodies("short", 100, 1024), harness.Bodies("long", 1, 200_000))
	expectToCross(t, channel.Link{Rate: channel.Wifi, LossPercent: 30}, bodies, 2*harness.Patience)
}
