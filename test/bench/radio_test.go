//go:build bench

package bench

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/channel"
	"github.com/jims-mesh/jims/test/harness"
)

// These benchmarks run on channels like those that users have. Where a load does not all arrive, "%-arrived" says so,
// and the time that is reported is the time that it was given.

var lossyWifi = channel.Link{Rate: channel.Wifi, LossPercent: 30}

func percent(part, whole int) float64 { return 100 * float64(part) / float64(whole) }

func seconds(durations []time.Duration) (values []float64) {
	for _, duration := range durations {
		values = append(values, duration.Seconds())
	}
	return values
}

func reportCrowd(b *testing.B, crowd channel.Crowd) {
	crowd.Length = 40 * time.Second
	crowd.Grace = 20 * time.Second
	figures := crowd.Run(b)
	waits := slices.Sorted(slices.Values(seconds(figures.Waits)))
	airtime := figures.Sent.Airtime().Seconds()
	report(b, map[string]float64{
		"B/delivery":         figures.BytesPerDelivery(),
		"payload-B":          channel.CrowdBodySize,
		"air-ms/delivery":    1000 * airtime / float64(max(1, figures.Deliveries)),
		"%-of-air":           100 * airtime / crowd.Length.Seconds(),
		"broadcast-frames/s": float64(figures.Sent.Broadcast.Count) / crowd.Length.Seconds(),
		"unicast-frames/s":   float64(figures.Sent.Unicast.Count) / crowd.Length.Seconds(),
		"median-s":           median(waits),
		"p95-s":              waits[len(waits)*95/100],
		"%-arrived":          percent(len(waits)-figures.Missing, len(waits)),
	})
}

func BenchmarkRadioTenSubscribers(b *testing.B) { reportCrowd(b, channel.Crowd{Nodes: 10}) }

func BenchmarkRadioCrowd(b *testing.B) {
	b.Run("20 nodes", func(b *testing.B) { reportCrowd(b, channel.Crowd{Nodes: 20, Shared: true}) })
	b.Run("40 nodes", func(b *testing.B) { reportCrowd(b, channel.Crowd{Nodes: 40, Shared: true}) })
	b.Run("lossy 40", func(b *testing.B) { reportCrowd(b, channel.Crowd{Nodes: 40, Shared: true, LossPercent: 10}) })
}

func BenchmarkRadioLoss(b *testing.B) {
	const length = 30 * time.Second
	const count, size = 8000, 1024 // more than the link carries in that time
	flow := lossyWifi.StartPlainTCP(b, count*size, length)
	arrived, _ := lossyWifi.Cross(b, harness.Bodies("m", count, size), length)
	carried := 1 - float64(lossyWifi.LossPercent)/100
	report(b, map[string]float64{
		"%-of-rate":        100 * arrived.ShareOf(lossyWifi.Rate),
		"%-of-carried":     100 * arrived.ShareOf(lossyWifi.Rate) / carried,
		"TCP-%-of-carried": 100 * flow.Wait().ShareOf(lossyWifi.Rate) / carried,
	})
}

func BenchmarkRadioMeetings(b *testing.B) {
	meetings := channel.Meetings{Link: lossyWifi, Length: 3 * time.Second, Pairs: 10, Rounds: 4}
	report(b, map[string]float64{
		"%-delivering":     100 * meetings.Run(b),
		"TCP-%-delivering": 100 * meetings.RunPlainTCP(b),
	})
}

func BenchmarkRadioPriority(b *testing.B) {
	link := channel.Link{Rate: channel.Narrow}
	behind := func(count, size int) func(*testing.B) {
		return func(b *testing.B) {
			waits := seconds(link.RaiseAlarms(b, harness.Bodies("m", count, size)))
			report(b, map[string]float64{
				"median-s": median(waits),
				"max-s":    slices.Max(waits),
				"TCP-s":    link.RaiseAlarmByPlainTCP(b).Seconds(),
			})
		}
	}
	b.Run("backlog", behind(2000, 1024))
	b.Run("file", behind(1, 20_000_000))
}

func BenchmarkRadioLossyNeighbour(b *testing.B) {
	const count, size = 800, 1024
	const rounds, limit = 3, 30 * time.Second
	flow := channel.Link{Rate: channel.Wifi}.StartPlainTCP(b, count*size, limit)
	holders := channel.NewTwoHolders(b, harness.Bodies("m", count, size))
	alone := holders.VisitClean(limit)
	var together, lossyFirst []float64
	total := 0
	for range rounds {
		both, unlucky := holders.VisitBoth(limit), holders.VisitLossyFirst(limit)
		together = append(together, both.Took.Seconds())
		lossyFirst = append(lossyFirst, unlucky.Took.Seconds())
		total += both.Bytes + unlucky.Bytes
	}
	report(b, map[string]float64{
		"together-max-s":    slices.Max(together),
		"lossy-first-max-s": slices.Max(lossyFirst),
		"clean-alone-s":     alone.Took.Seconds(),
		"TCP-s":             flow.Wait().Took.Seconds(),
		"%-arrived":         percent(total, 2*rounds*count*size),
	})
}

func reportBesideTCP(b *testing.B, size int, arrived, plain channel.Arrival) {
	report(b, map[string]float64{
		"s":         arrived.Took.Seconds(),
		"TCP-s":     plain.Took.Seconds(),
		"times-TCP": arrived.Took.Seconds() / plain.Took.Seconds(),
		"%-arrived": percent(arrived.Bytes, size),
	})
}

func BenchmarkRadioSlow(b *testing.B) {
	over := func(rate harness.Rate, count, size int, limit time.Duration) func(*testing.B) {
		return func(b *testing.B) {
			link := channel.Link{Rate: rate}
			flow := link.StartPlainTCP(b, count*size, limit)
			arrived, _ := link.Cross(b, harness.Bodies("m", count, size), limit, channel.RareBeacons)
			reportBesideTCP(b, count*size, arrived, flow.Wait())
		}
	}
	b.Run("9600", over(channel.Slow, 1, 70_000, 200*time.Second))
	b.Run("2400", over(channel.Slowest, 50, 200, 150*time.Second))
}

// The limit is plain TCP over one hop, since a chain whose nodes all send at once need take little longer.
func BenchmarkRadioSevenHops(b *testing.B) {
	const size, limit = 1_000_000, time.Minute
	flow := channel.Link{Rate: channel.Wifi}.StartPlainTCP(b, size, limit)
	arrived := channel.CrossChain(b, 7, harness.Bodies("m", 1, size)[0], limit)
	reportBesideTCP(b, size, arrived, flow.Wait())
}

func gzippedSize(bodies [][]byte) int {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write(slices.Concat(bodies...)) // writing to memory does not fail
	_ = writer.Close()
	return packed.Len()
}

func BenchmarkRadioReadings(b *testing.B) {
	const count = 10_000
	to := func(address channel.Address) func(*testing.B) {
		return func(b *testing.B) {
			bytesEach, arrived := channel.CarryReadings(b, address, count)
			report(b, map[string]float64{
				"B/reading": bytesEach,
				"payload-B": channel.ReadingSize,
				"gzip-B":    float64(gzippedSize(channel.Readings(count))) / count,
				"%-arrived": percent(arrived.Bytes, count*channel.ReadingSize),
			})
		}
	}
	b.Run("topic", to(channel.ToTopic))
	b.Run("queue", to(channel.ToQueue))
}

func BenchmarkRadioCard(b *testing.B) {
	writes := channel.WriteReadings(b, 12)
	if !writes.Complete {
		b.Log("some readings did not arrive")
	}
	report(b, map[string]float64{
		"publisher-B/reading":  writes.Publisher,
		"subscriber-B/reading": writes.Subscriber,
		"payload-B":            channel.ReadingSize,
	})
}

// The limit is plain TCP on the same link without the fault, since with it TCP carries nothing.
func BenchmarkRadioShortFrames(b *testing.B) {
	const limit = 30 * time.Second
	bodies := slices.Concat(harness.Bodies("short", 100, 200), harness.Bodies("long", 1, 500_000))
	size := len(slices.Concat(bodies...))
	for _, longest := range []int{1400, 600} {
		b.Run(fmt.Sprint(longest), func(b *testing.B) {
			flow := channel.Link{Rate: channel.Wifi}.StartPlainTCP(b, size, limit)
			arrived, _ := channel.Link{Rate: channel.Wifi, LongestFrame: longest}.Cross(b, bodies, limit)
			reportBesideTCP(b, size, arrived, flow.Wait())
		})
	}
}

func BenchmarkRadioEightPairs(b *testing.B) {
	const pairs = 8
	shares := channel.ShareAmongPairs(b, pairs)
	var sum, sumOfSquares float64
	for _, share := range shares {
		sum += share
		sumOfSquares += share * share
	}
	// Jain's index is 1 when the shares are equal, and 1/8 when one pair has everything.
	fairness := 0.0
	if sum > 0 {
		fairness = sum * sum / (pairs * sumOfSquares)
	}
	report(b, map[string]float64{
		"Jain-index":      fairness,
		"least-%-of-rate": 100 * slices.Min(shares),
		"fair-%-of-rate":  100.0 / pairs,
		"all-%-of-rate":   100 * sum,
	})
}

func BenchmarkRadioBesideTCP(b *testing.B) {
	for _, order := range []channel.Order{channel.DaemonFirst, channel.TCPFirst} {
		b.Run(string(order), func(b *testing.B) {
			daemon, tcp := channel.ShareWithTCP(b, order)
			report(b, map[string]float64{
				"daemon-%-of-rate": 100 * daemon,
				"TCP-%-of-rate":    100 * tcp,
				"fair-%-of-rate":   50,
			})
		})
	}
}
