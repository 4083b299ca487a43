package channel

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// ReadingSize is the length of each of Readings.
const ReadingSize = 79

// Readings returns what a sensor might report every ten seconds, in JSON. Its values wander, as real ones do.
func Readings(count int) [][]byte {
	const format = `{"sensor":"well-7","time":%d,"temp_c":%5.2f,"rh":%4.1f,"battery_v":%4.2f}`
	random := rand.New(rand.NewPCG(1, 2))
	wander := func(value, step, least, most float64) float64 {
		return min(max(value+step*random.NormFloat64(), least), most)
	}
	temperature, humidity := 21.0, 55.0
	readings := make([][]byte, count)
	for i := range readings {
		temperature = wander(temperature, 0.1, 10, 40)
		humidity = wander(humidity, 0.3, 10, 99)
		battery := wander(3.9, 0.01, 3, 4.2)
		readings[i] = fmt.Appendf(nil, format, 1_700_000_000+10*i, temperature, humidity, battery)
	}
	return readings
}

// sensor returns a function that publishes one body and waits until it is confirmed.
func sensor(n *harness.Node, destination jms.Destination) func(body []byte) {
	producer := n.Dial("").Session(jms.AutoAck).Producer(destination)
	return func(body []byte) {
		if _, err := producer.Send(n.T.Context(), &jms.Message{Body: body}); err != nil {
			n.T.Errorf("sending from %s: %v", n.Name, err)
		}
	}
}

// Address returns a destination that reaches a node.
type Address func(*harness.Node) jms.Destination

// ToTopic is the Address of a topic.
func ToTopic(*harness.Node) jms.Destination { return topic }

// ToQueue is the Address of a queue on the node.
func ToQueue(n *harness.Node) jms.Destination { return jms.Queue("readings@" + n.Status().ID) }

// CarryReadings publishes readings singly on a node that is alone, and then brings their destination into range. It
// returns the bytes that both nodes sent for each reading that arrived, receipts included.
func CarryReadings(t testing.TB, address Address, count int) (bytesEach float64, arrived Arrival) {
	p := Link{Rate: Wifi}.newPair(t)
	p.start()
	destination := address(p.to)
	publish := sensor(p.from, destination)
	for _, reading := range Readings(count) {
		publish(reading)
	}
	inbox := p.to.Subscribe(destination)
	before := p.field.Sent()
	p.join()
	arrived = arrival(inbox, count, time.Now(), harness.Patience)
	waitUntil(time.Now().Add(20*time.Second), func() bool { return p.from.Status().Pending == 0 })
	p.field.FallsQuiet(20 * time.Second)
	return float64(p.field.Sent().Since(before).Bytes()) / float64(max(1, inbox.Count())), arrived
}

// Writes is the bytes that each of two nodes wrote to its card for one reading.
type Writes struct {
	Publisher, Subscriber float64
	// Complete is whether every reading arrived.
	Complete bool
}

// WriteReadings publishes a reading every ten seconds, with a subscriber in range. The pace matters, since a node may
// put off some writes for a time. Each node has a card of its own, which is flushed as often as Linux does by default.
func WriteReadings(t testing.TB, count int) Writes {
	const gap, flushEvery = 10 * time.Second, 3 // readings
	written := func(n *harness.Node) float64 { return float64(n.Figure("io", "write_bytes")) }
	p := Link{Rate: Wifi}.newPair(t)
	for _, n := range []*harness.Node{p.from, p.to} {
		n.DataDir = filepath.Join(harness.NewCard(t, "64M").Dir, "data")
		t.Cleanup(n.Kill) // before its card is unmounted
	}
	p.start()
	inbox := p.to.Subscribe(topic)
	p.join()
	p.from.AwaitKnows(p.to.Name)
	publish := sensor(p.from, topic)
	readings := Readings(1 + count)
	// The first reading is not counted, because it also pays for the meeting and for starting a stream.
	publish(readings[0])
	time.Sleep(gap)
	publisherBefore, subscriberBefore := written(p.from), written(p.to)
	for i, reading := range readings[1:] {
		if i%flushEvery == 0 {
			harness.Run(t, "sync", "--file-system", p.from.DataDir, p.to.DataDir)
		}
		publish(reading)
		time.Sleep(gap)
	}
	arrived := arrival(inbox, len(readings), time.Now(), harness.Patience)
	if written(p.from) == publisherBefore {
		t.Fatalf("writes to %s are not counted", p.from.DataDir)
	}
	return Writes{
		Publisher:  (written(p.from) - publisherBefore) / float64(count),
		Subscriber: (written(p.to) - subscriberBefore) / float64(count),
		Complete:   arrived.Complete,
	}
}
