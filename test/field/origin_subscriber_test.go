//go:build field

package field

import (
	"errors"
	"slices"
	"testing"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// publishWhatFits sends bodies one at a time, and returns those that were not refused for want of room.
func publishWhatFits(d *harness.Daemon, to jms.Destination, bodies [][]byte) (confirmed [][]byte) {
	d.T.Helper()
	producer := d.Dial("").Session(jms.AutoAck).Producer(to)
	for _, body := range bodies {
		_, err := producer.Send(d.T.Context(), &jms.Message{Body: body})
		switch {
		case err == nil:
			confirmed = append(confirmed, body)
		case !errors.Is(err, jms.ErrBufferFull):
			d.T.Fatal(err)
		}
	}
	return confirmed
}

// publishAtPaceOf sends bodies in small lots, so that a subscriber which is reading never falls far behind.
func publishAtPaceOf(reader *harness.Inbox, d *harness.Daemon, to jms.Destination, bodies [][]byte) {
	d.T.Helper()
	sent := 0
	for lot := range slices.Chunk(bodies, 40) {
		d.Publish(to, lot)
		sent += len(lot)
		reader.Await(sent)
	}
}

func TestASubscriberThatHasGoneReleasesNothing(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	sensor := f.Start("sensor", "buffer.max_size=256KiB")
	base := f.Start("base")
	topic := jms.Topic("readings")
	early := publishWhatFits(sensor.Daemon, topic, harness.Bodies("early", 150, 1000))
	if len(early) < 150 {
		t.Fatalf("only %d readings fitted in an empty buffer", len(early))
	}

	// Somebody checks that the sensor works. It has heard of no other subscriber.
	sensor.Jims("subscribe", "readings", "--count", "1")
	// These cannot all fit. The sensor may refuse them, but must keep whatever it confirms.
	late := publishWhatFits(sensor.Daemon, topic, harness.Bodies("late", 150, 1000))
	t.Logf("%d readings were confirmed", len(early)+len(late))

	inbox := base.Subscribe(topic)
	f.Join(sensor, base)
	inbox.Expect(early, late)
}

func TestANodeThatTalksToItselfTurnsItsBufferOver(t *testing.T) {
	t.Parallel()
	subscriptions := map[string][]string{
		"durable": {"durable-subscription-name:logger"},
		"plain":   nil,
	}
	for name, headers := range subscriptions {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := alone(t, "buffer.max_size=256KiB")
			d.Start()
			topic := jms.Topic("readings")
			inbox := d.Subscribe(topic, headers...)
			severalBuffers := harness.Bodies("reading", 1000, 1000)
			publishAtPaceOf(inbox, d, topic, severalBuffers)
			inbox.Expect(severalBuffers)
		})
	}
}

func TestATopicThatIsWatchedOnItsOriginIsStillCarried(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"adaptive", "epidemic"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			sensor := f.Start("sensor", "routing.policy="+policy)
			carrier := f.Start("carrier", "routing.policy="+policy)
			base := f.Start("base", "routing.policy="+policy)
			topic := jms.Topic("readings")
			readings := harness.Bodies("reading", 20, 100)
			display := sensor.Subscribe(topic)
			sensor.Publish(topic, readings)
			display.Expect(readings)

			// Neither of these two has heard of the base.
			f.Join(sensor, carrier)
			carrier.AwaitHeld(len(readings))
			f.Part(sensor, carrier)

			inbox := base.Subscribe(topic)
			f.Join(carrier, base)
			inbox.Expect(readings)
		})
	}
}
