//go:build bench

// Package bench measures the built binaries in network namespaces, with default settings unless it says otherwise.
package bench

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

const mebibyte = 1 << 20

var topic = jms.Topic("readings")

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// report replaces the time per operation, which means nothing here, with figures by unit.
func report(b *testing.B, figures map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, value := range figures {
		b.ReportMetric(value, unit)
	}
}

// fill publishes many 1 KiB messages without holding them all.
func fill(d *harness.Daemon, to jms.Destination, count int) {
	for done := 0; done < count; done += 10000 {
		d.Publish(to, harness.Bodies(fmt.Sprint("fill", done), min(10000, count-done), 1024))
	}
}

// sendSingly waits for each message's receipt before the next, as a sensor does, so that each has its own signature.
func sendSingly(d *harness.Daemon, to jms.Destination, count int) {
	producer := d.Dial("").Session(jms.AutoAck).Producer(to)
	for _, body := range harness.Bodies("m", count, 1024) {
		if _, err := producer.Send(d.T.Context(), &jms.Message{Body: body}); err != nil {
			d.T.Fatal(err)
		}
	}
}

var senders = map[string]func(*harness.Daemon, jms.Destination, int){"sent together": fill, "sent singly": sendSingly}

func quiet(b *testing.B, f *harness.Field) {
	if !f.FallsQuiet(harness.Patience) {
		b.Fatalf("waited %v for the contacts to fall quiet", harness.Patience)
	}
}

func apart(b *testing.B, f *harness.Field, nodes ...*harness.Node) {
	f.Part(nodes...)
	harness.Eventually(b, "the nodes to lose each other", func() bool {
		return !slices.ContainsFunc(nodes, func(n *harness.Node) bool { return n.Status().Neighbours > 0 })
	})
}

func BenchmarkIntoRange(b *testing.B) {
	for _, held := range []int{0, 100000} {
		b.Run(fmt.Sprint("holding ", held), func(b *testing.B) {
			f := harness.NewField(b)
			from, to := f.Start("from"), f.Start("to")
			fill(from.Daemon, jms.Topic("backlog"), held)
			inbox := to.Subscribe(topic)
			var waits []float64
			for i, body := range harness.Bodies("m", 20, 1024) {
				from.Publish(topic, [][]byte{body})
				time.Sleep(rand.N(time.Second)) // so that the beacons' phase is anybody's guess
				f.Join(from, to)
				joined := time.Now()
				waits = append(waits, inbox.Await(i + 1)[i].At.Sub(joined).Seconds())
				apart(b, f, from, to)
			}
			report(b, map[string]float64{"median-s": median(waits), "max-s": slices.Max(waits)})
		})
	}
}

func BenchmarkPublishToDelivery(b *testing.B) {
	for _, gap := range []time.Duration{50 * time.Millisecond, 2 * time.Second} {
		b.Run(fmt.Sprint("every ", gap), func(b *testing.B) {
			f := harness.NewField(b)
			from, to := f.Start("from"), f.Start("to")
			inbox := to.Subscribe(topic)
			producer := from.Dial("").Session(jms.AutoAck).Producer(topic)
			f.Join(from, to)
			from.AwaitKnows("to")
			var waits []float64
			for i, body := range harness.Bodies("m", min(100, int(20*time.Second/gap)), 1024) {
				time.Sleep(gap)
				started := time.Now()
				if _, err := producer.Send(b.Context(), &jms.Message{Body: body}); err != nil {
					b.Fatal(err)
				}
				waits = append(waits, inbox.Await(i + 1)[i].At.Sub(started).Seconds()*1000)
			}
			report(b, map[string]float64{"median-ms": median(waits)})
		})
	}
}

// transfer returns the time from the first delivery to the last, and the bytes that both nodes sent.
func transfer(b *testing.B, count int, prepare func(from, to *harness.Node) *harness.Inbox) (time.Duration, int64) {
	f := harness.NewField(b)
	from, to := f.Start("from"), f.Start("to")
	inbox := prepare(from, to)
	before := from.SentBytes() + to.SentBytes()
	f.Join(from, to)
	got := inbox.Await(count)
	quiet(b, f)
	sent := from.SentBytes() + to.SentBytes() - before
	from.Kill()
	to.Kill()
	return got[len(got)-1].At.Sub(got[0].At), sent
}

func BenchmarkThousandMessages(b *testing.B) {
	const count = 1000
	for how, send := range senders {
		for kind, destination := range map[string]func(to *harness.Node) jms.Destination{
			"topic": func(*harness.Node) jms.Destination { return topic },
			"queue": func(to *harness.Node) jms.Destination { return jms.Queue("q@" + to.Status().ID) },
		} {
			b.Run(kind+" "+how, func(b *testing.B) {
				var times, sizes []float64
				for range 5 {
					took, sent := transfer(b, count, func(from, to *harness.Node) *harness.Inbox {
						send(from.Daemon, destination(to), count)
						return to.Subscribe(destination(to))
					})
					times = append(times, took.Seconds())
					sizes = append(sizes, float64(sent)/1e6)
				}
				report(b, map[string]float64{"first-to-last-s": median(times), "wire-MB": median(sizes)})
			})
		}
	}
}

// plainTCP returns the bytes per second of one connection over a shaped link.
func plainTCP(b *testing.B, rate string, size int) float64 {
	f := harness.NewField(b)
	from, to := f.NewNode("from"), f.NewNode("to")
	for _, n := range []*harness.Node{from, to} {
		n.Plug()
		n.Shape(rate)
	}
	f.Join(from, to)
	var listener net.Listener
	var conn net.Conn
	var err error
	to.Namespace.Do(func() { listener, err = net.Listen("tcp4", to.Address+":1") })
	if err == nil {
		defer listener.Close()
		from.Namespace.Do(func() { conn, err = net.Dial("tcp4", to.Address+":1") })
	}
	if err != nil {
		b.Fatal(err)
	}
	go func() {
		_, _ = conn.Write(make([]byte, size))
		_ = conn.Close()
	}()
	accepted, err := listener.Accept()
	if err != nil {
		b.Fatal(err)
	}
	defer accepted.Close()
	started := time.Now()
	n, _ := io.Copy(io.Discard, accepted)
	return float64(n) / time.Since(started).Seconds()
}

func BenchmarkTwentyMegabits(b *testing.B) {
	for _, size := range []int{1 << 10, mebibyte} {
		b.Run(fmt.Sprint(size>>10, " KiB"), func(b *testing.B) {
			bodies := harness.Bodies("m", 20*mebibyte/size, size)
			took, _ := transfer(b, len(bodies), func(from, to *harness.Node) *harness.Inbox {
				from.Shape("20mbit")
				to.Shape("20mbit")
				from.Publish(topic, bodies)
				return to.Subscribe(topic)
			})
			// The first message had crossed before the clock started.
			rate := float64((len(bodies)-1)*size) / took.Seconds()
			plainRate := plainTCP(b, "20mbit", 20*mebibyte)
			report(b, map[string]float64{"%-of-TCP": 100 * rate / plainRate, "Mbit/s": rate * 8 / 1e6})
		})
	}
}

func BenchmarkSameHundredThousand(b *testing.B) {
	f := harness.NewField(b)
	from, to := f.Start("from"), f.Start("to")
	fill(from.Daemon, topic, 100000)
	inbox := to.Subscribe(topic, "durable-subscription-name:d")
	f.Join(from, to)
	inbox.Await(100000)
	quiet(b, f)
	apart(b, f, from, to)
	before := f.UnicastBytes()
	f.Join(from, to)
	time.Sleep(10 * time.Second)
	report(b, map[string]float64{"bytes-beyond-beacons": float64(f.UnicastBytes() - before)})
}

func BenchmarkFiftyInRange(b *testing.B) {
	f := harness.NewField(b)
	var nodes []*harness.Node
	var inboxes []*harness.Inbox
	for i := range 50 {
		nodes = append(nodes, f.Start(fmt.Sprint("n", i)))
		inboxes = append(inboxes, nodes[i].Subscribe(topic))
	}
	sum := func(figure func(*harness.Node) int64) (total float64) {
		for _, n := range nodes {
			total += float64(figure(n))
		}
		return total / float64(len(nodes))
	}
	f.Join(nodes...)
	time.Sleep(30 * time.Second)
	var reach []float64
	unicast := f.UnicastBytes()
	for i, body := range harness.Bodies("m", 3, 1024) {
		started := time.Now()
		last := time.Duration(0)
		nodes[i].Publish(topic, [][]byte{body})
		for _, inbox := range inboxes {
			last = max(last, inbox.Await(i + 1)[i].At.Sub(started))
		}
		reach = append(reach, last.Seconds())
		time.Sleep(15 * time.Second)
	}
	unicast = f.UnicastBytes() - unicast
	before := sum((*harness.Node).SentBytes)
	since := time.Now()
	time.Sleep(30 * time.Second)
	elapsed := time.Since(since)
	messagesSent := func(n *harness.Node) int64 { return int64(n.Status().Traffic.MessagesSent) }
	report(b, map[string]float64{
		"idle-B/s/node":   (sum((*harness.Node).SentBytes) - before) / elapsed.Seconds(),
		"reach-all-s":     median(reach),
		"kB/node/message": float64(unicast) / 3 / 50 / 1000,
		"transfers/node":  sum(messagesSent) / 3 * 50 / 49,
	})
}
