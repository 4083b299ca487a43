//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

func resident(d *harness.Daemon, name string) float64 {
	return float64(d.Figure("status", name)) / mebibyte
}

// cpuTime adds up the scheduler's exact count for each thread.
func cpuTime(d *harness.Daemon) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", d.PID()))
	for _, path := range threads {
		content, _ := os.ReadFile(path)
		ran, _, _ := strings.Cut(string(content), " ")
		nanoseconds, _ := strconv.ParseInt(ran, 10, 64)
		total += time.Duration(nanoseconds)
	}
	return total
}

func BenchmarkIdle(b *testing.B) {
	n := harness.NewField(b).Start("n")
	time.Sleep(10 * time.Second)
	figures := map[string]float64{
		"empty-RSS-MiB":  resident(n.Daemon, "VmRSS"),
		"empty-anon-MiB": resident(n.Daemon, "RssAnon"),
	}
	fill(n.Daemon, topic, 1000)
	time.Sleep(10 * time.Second)
	written := n.Figure("io", "write_bytes")
	cpu := cpuTime(n.Daemon)
	time.Sleep(30 * time.Second)
	figures["written-bytes"] = float64(n.Figure("io", "write_bytes") - written)
	figures["%-of-a-core"] = 100 * (cpuTime(n.Daemon) - cpu).Seconds() / 30
	figures["holding-RSS-MiB"] = resident(n.Daemon, "VmRSS")
	report(b, figures)
}

func BenchmarkInSixtyFourMebibytes(b *testing.B) {
	for name, load := range map[string]struct {
		count int
		send  func(*harness.Daemon)
	}{
		"100000 short": {100000, func(d *harness.Daemon) { fill(d, topic, 100000) }},
		"one long":     {1, func(d *harness.Daemon) { d.Publish(topic, harness.Bodies("m", 1, 64*mebibyte)) }},
	} {
		b.Run(name, func(b *testing.B) {
			f := harness.NewField(b)
			from := f.NewNode("from")
			carrier := f.NewNode("carrier")
			to := f.NewNode("to")
			for _, n := range []*harness.Node{from, carrier, to} {
				n.CapMemory(64 * mebibyte)
				n.Plug()
				n.Start()
			}
			load.send(from.Daemon)
			f.Join(from, carrier)
			carrier.AwaitHeld(load.count)
			f.Part(from, carrier)
			inbox := to.Subscribe(topic)
			f.Join(carrier, to)
			inbox.Await(load.count)
			peak := max(resident(from.Daemon, "VmHWM"), resident(carrier.Daemon, "VmHWM"), resident(to.Daemon, "VmHWM"))
			report(b, map[string]float64{"peak-RSS-MiB": peak})
		})
	}
}

func BenchmarkGrowth(b *testing.B) {
	for _, count := range []int{10000, 100000, 1000000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			f := harness.NewField(b)
			from, to := f.Start("from", "buffer.max_size=2GiB"), f.Start("to", "buffer.max_size=2GiB")
			each := func(since time.Time) float64 { return time.Since(since).Seconds() * 1e6 / float64(count) }
			figures := map[string]float64{}
			started := time.Now()
			fill(from.Daemon, topic, count)
			figures["send-µs/msg"] = each(started)
			figures["written/stored"] = float64(from.Figure("io", "write_bytes")) / float64(count*1024)
			from.Kill()
			started = time.Now()
			from.Start()
			figures["restart-s"] = time.Since(started).Seconds()
			figures["RSS-MiB"] = resident(from.Daemon, "VmRSS")
			to.Subscribe(topic, "durable-subscription-name:d").Close()
			f.Join(from, to)
			harness.Eventually(b, "the contact", func() bool { return to.Status().Traffic.Contacts > 0 })
			endProfile := profile(b, "transfer", from, to)
			started = time.Now()
			for to.Status().Traffic.MessagesReceived < uint64(count) {
				time.Sleep(time.Duration(count) * 500)
			}
			figures["transfer-µs/msg"] = each(started)
			endProfile()
			report(b, figures)
		})
	}
}

// One message at a time is the worst case for a card: every sync rewrites whole sectors.
func BenchmarkWritesForSingleMessages(b *testing.B) {
	n := harness.NewField(b).Start("n")
	before := n.Figure("io", "write_bytes")
	sendSingly(n.Daemon, topic, 1000)
	report(b, map[string]float64{"written/stored": float64(n.Figure("io", "write_bytes")-before) / (1000 * 1024)})
}
