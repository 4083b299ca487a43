//go:build field

package field

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

const (
	// deviceCount destinations need more receipts than would fit beside the buffer if each had one to itself.
	deviceCount = 30_000
	// bulkPatience bounds a wait for tens of thousands of messages on a loaded machine.
	bulkPatience = 3 * harness.Patience
)

// publishOneToEach sends each body to a destination of its own, which is the format with the body's number in it.
func publishOneToEach(d *harness.Daemon, format jms.Destination, bodies [][]byte, lifetime time.Duration) {
	d.T.Helper()
	connection := d.Dial("")
	defer connection.Close()
	session := connection.Session(jms.AutoAck)
	var confirmations []*jms.Confirmation
	for i, body := range bodies {
		producer := session.Producer(jms.Destination(fmt.Sprintf(string(format), i)))
		producer.TTL = lifetime
		confirmation, err := producer.SendAsync(d.T.Context(), &jms.Message{Body: body})
		if err != nil {
			d.T.Fatal(err)
		}
		confirmations = append(confirmations, confirmation)
	}
	for _, confirmation := range confirmations {
		if _, err := confirmation.Wait(d.T.Context()); err != nil {
			d.T.Fatal(err)
		}
	}
}

// awaitInBulk waits for a figure of a node's status to reach a value. It asks seldom, since a node that holds many
// messages takes a while to answer.
func awaitInBulk(n *harness.Node, what string, want int, figure func() int) {
	n.T.Helper()
	deadline := time.Now().Add(bulkPatience)
	for got := figure(); got != want; got = figure() {
		if time.Now().After(deadline) {
			n.T.Fatalf("after %v, %s has %d messages %s, not %d", bulkPatience, n.Name, got, what, want)
		}
		time.Sleep(250 * time.Millisecond)
	}
}

func awaitNonePending(n *harness.Node) {
	n.T.Helper()
	awaitInBulk(n, "pending", 0, func() int { return n.Status().Pending })
}

// awaitNothingToExchange waits until a node has let a few beacons pass without a connection to its neighbour.
func awaitNothingToExchange(n *harness.Node) {
	n.T.Helper()
	const fewBeacons = 3 * time.Second
	lastBusy := time.Now()
	harness.Within(n.T, bulkPatience, n.Name+" to have nothing more to exchange", func() bool {
		time.Sleep(200 * time.Millisecond)
		if n.InContact() {
			lastBusy = time.Now()
		}
		return time.Since(lastBusy) >= fewBeacons
	})
}

func TestATopicForEachDeviceLeavesNothingPending(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	origin := f.Start("origin")
	base := f.Start("base")
	readings := harness.Bodies("reading", deviceCount, 20)
	inbox := base.Subscribe(jms.Topic("device.>"))
	publishOneToEach(origin.Daemon, jms.Topic("device.%d"), readings, time.Hour)

	f.Join(origin, base)
	inbox.Expect(readings)
	awaitNonePending(origin)
}

func TestACarrierBringsBackReceiptsForADestinationForEachDevice(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"queues", "topics"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			origin := f.Start("origin", "routing.policy=epidemic")
			carrier := f.Start("carrier", "routing.policy=epidemic")
			base := f.Start("base")
			format := jms.Queue("device.%d@" + base.Status().ID)
			if kind == "topics" {
				format = jms.Topic("device.%d")
				base.Subscribe(jms.Topic("device.>"))
			}
			publishOneToEach(origin.Daemon, format, harness.Bodies("reading", deviceCount, 20), time.Hour)

			f.Join(origin, carrier)
			awaitInBulk(carrier, "held", deviceCount, carrier.Held)
			f.Part(origin, carrier)

			f.Join(carrier, base)
			awaitInBulk(base, "held", deviceCount, base.Held)
			awaitNothingToExchange(base)
			f.Part(carrier, base)

			f.Join(origin, carrier)
			awaitNonePending(origin)
		})
	}
}

// forgetfulSubscriber is a base with a durable subscription, and a neighbour that holds what the base was sent.
type forgetfulSubscriber struct {
	t               *testing.T
	field           *harness.Field
	neighbour, base *harness.Node
	bulletins       [][]byte
}

const bulletinTopic jms.Destination = "/topic/bulletins"

func newForgetfulSubscriber(t *testing.T) *forgetfulSubscriber {
	f := harness.NewField(t)
	return &forgetfulSubscriber{
		t:         t,
		field:     f,
		neighbour: f.Start("neighbour"),
		base:      f.Start("base"),
		bulletins: harness.Bodies("bulletin", 20, 100),
	}
}

func (s *forgetfulSubscriber) subscribe() *stomptest.Client {
	s.t.Helper()
	client := stomptest.Connect(s.t, s.base.Socket, "client-id", "office")
	client.Do(stomp.Subscribe, "", "id", "1", "destination", string(bulletinTopic), "durable-subscription-name", "log")
	return client
}

// receiveOnce leaves the neighbour with the bulletins and the base's receipt for them, and the base stopped.
func (s *forgetfulSubscriber) receiveOnce() {
	s.t.Helper()
	client := s.subscribe()
	s.neighbour.Publish(bulletinTopic, s.bulletins)
	s.field.Join(s.neighbour, s.base)
	expectFrames(s.t, client, s.bulletins)
	awaitReceipts(s.neighbour)
	s.field.Part(s.neighbour, s.base)
	s.base.Stop()
}

// receiveAgain starts the base, which must be given each bulletin once more and be warned that it is a repeat.
func (s *forgetfulSubscriber) receiveAgain() {
	s.t.Helper()
	s.base.Start()
	client := s.subscribe()
	s.field.Join(s.neighbour, s.base)
	for _, frame := range expectFrames(s.t, client, s.bulletins) {
		if frame.Get("redelivered") != "true" {
			s.t.Errorf("%.12q is not marked as redelivered", frame.Body)
		}
	}
	expectFrames(s.t, client, flush(s.neighbour, bulletinTopic))
	awaitReceipts(s.neighbour)
}

func TestASubscriberThatLostItsStoreIsSentWhatIsStillAlive(t *testing.T) {
	t.Parallel()
	s := newForgetfulSubscriber(t)
	s.receiveOnce()
	if err := os.RemoveAll(filepath.Join(s.base.DataDir, "store")); err != nil {
		t.Fatal(err)
	}
	s.receiveAgain()
	awaitDiagnosis(s.base.Daemon, "store-lost")
}

func TestASubscriberRestoredFromABackupIsSentWhatIsStillAlive(t *testing.T) {
	t.Parallel()
	s := newForgetfulSubscriber(t)
	s.subscribe()
	s.base.Stop()
	backup := s.base.DataDir + ".backup"
	harness.Run(t, "cp", "-a", s.base.DataDir, backup)
	s.base.Start()
	s.receiveOnce()

	if err := os.RemoveAll(s.base.DataDir); err != nil {
		t.Fatal(err)
	}
	harness.Run(t, "mv", backup, s.base.DataDir)
	s.receiveAgain()
}
