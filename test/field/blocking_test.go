//go:build field

package field

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// expectInOrder checks the deliveries whose bodies begin with a label. Only one origin's messages have an order.
func expectInOrder(t *testing.T, received []harness.Received, label string, want [][]byte) {
	t.Helper()
	var got [][]byte
	for _, m := range received {
		if bytes.HasPrefix(m.Body, []byte(label)) {
			got = append(got, m.Body)
		}
	}
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the %d messages from %s are not its %d in order", len(got), label, len(want))
	}
}

func TestTwoSessionsThatCannotFitTogetherComeInTurn(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	base := f.Start("base", "buffer.max_size=4MiB")
	north := f.Start("north")
	south := f.Start("south")
	// On slow links both sessions are under way before either is whole.
	north.Shape("8mbit")
	south.Shape("8mbit")
	fromNorth := harness.Bodies("north", 300, 10_000)
	fromSouth := harness.Bodies("south", 300, 10_000)
	commitSession(north, jobsOn(base), fromNorth)
	commitSession(south, jobsOn(base), fromSouth)
	inbox := base.Subscribe(jms.Queue("jobs"))

	f.Visit(base, north, south)
	received := inbox.Await(len(fromNorth) + len(fromSouth))
	expectInOrder(t, received, "north", fromNorth)
	expectInOrder(t, received, "south", fromSouth)
	awaitReceipts(north)
	awaitReceipts(south)
}

func TestASessionThatCanNeverFitIsReportedAndBlocksNothing(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	base := f.Start("base", "buffer.max_size=1MiB")
	sender := f.Start("sender")
	commitSession(sender, jobsOn(base), harness.Bodies("page", 300, 10_000))
	member := harness.Get[controlapi.Outbox](sender.Daemon, "/v1/outbox").Messages[0].MessageID
	inbox := base.Subscribe(jms.Queue("jobs"))

	f.Join(sender, base)
	awaitDiagnosis(sender.Daemon, "session-refused")
	awaitDiagnosis(base.Daemon, "session-refused")
	awaitTrace(sender.Daemon, member, "can never fit")

	// This needs half of the buffer, so it comes only if the session has left the room free.
	later := harness.Bodies("later", 1, 500_000)
	sender.Publish(jobsOn(base), later)
	inbox.Expect(later)
}

func TestAForgottenDestinationCannotTakeAllTheRoom(t *testing.T) {
	t.Parallel()
	const durable = "durable-subscription-name:forgotten"
	for _, kind := range []string{"durable subscription", "queue"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			base := f.Start("base", "buffer.max_size=256KiB")
			sensor := f.Start("sensor")
			to := jms.Queue("forgotten@" + base.Status().ID)
			read := func() *harness.Inbox { return base.Subscribe(jms.Queue("forgotten")) }
			if kind == "durable subscription" {
				to = jms.Topic("readings")
				read = func() *harness.Inbox { return base.Subscribe(to, durable) }
			}
			read().Close()
			readings := harness.Bodies("reading", 300, 1000)
			ids := sensor.Publish(to, readings)
			f.Join(sensor, base)
			awaitDiagnosis(base.Daemon, "buffer-full")
			harness.Eventually(t, "the contact to end", func() bool { return !base.InContact() })

			// It is longer than a reading, so it cannot slip into a gap that the readings have left.
			alarm := harness.Bodies("alarm", 1, 4000)
			alarms := base.Subscribe(jms.Queue("alarms"))
			sensor.Publish(jms.Queue("alarms@base"), alarm, priority(9))
			alarms.Expect(alarm)
			awaitDiagnosis(base.Daemon, "buffer-full", "forgotten")
			awaitTrace(sensor.Daemon, ids[len(ids)-1], "no room")

			// No reading was given up to make that room.
			read().Expect(readings)
		})
	}
}

func TestAHungSubscriberIsCutOffAndTheRestGoOn(t *testing.T) {
	t.Parallel()
	ackModes := map[string]string{"never reads": "auto", "never acknowledges": "client"}
	for name, ackMode := range ackModes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := alone(t, "buffer.max_size=256KiB")
			d.Start()
			topic := jms.Topic("readings")
			hung := stomptest.Connect(t, d.Socket, "client-id", "wall-display")
			hung.Do(stomp.Subscribe, "", "id", "1", "destination", string(topic), "ack", ackMode)
			healthy := d.Subscribe(topic)

			// These are more than the buffer and the hung program's socket hold between them.
			readings := harness.Bodies("reading", 1500, 1000)
			publishAtPaceOf(healthy, d, topic, readings)
			healthy.Expect(readings)
			awaitDiagnosis(d, "subscriber-cut-off", "readings", "wall-display")
			expectCutOff(t, hung)
		})
	}
}

// expectCutOff reads a client's backlog, after which it must find out that it has been cut off.
func expectCutOff(t *testing.T, client *stomptest.Client) {
	t.Helper()
	for {
		frame, err := client.TryRead(harness.Patience)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the subscriber is still connected, and has not been told that it missed messages")
		}
		if err != nil || frame.Command == stomp.Error {
			return
		}
	}
}
