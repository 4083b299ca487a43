//go:build !race

package sim

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

var fieldSeeds = flag.String("field-seeds", "0-3", "the first and the last seed with which each shape is generated")

// comparison is one scenario under adaptive and under epidemic. Its methods give the first as a share of the second.
type comparison struct{ ours, flood Result }

func compare(t fataler, s *Scenario, o Options) (c comparison) {
	o.Policy = "adaptive"
	c.ours = run(t, s, o)
	o.Policy = "epidemic"
	c.flood = run(t, s, o)
	return c
}

func share[N int | int64](part, whole N) float64 {
	if part == whole {
		return 1
	}
	return float64(part) / float64(whole)
}

func (c comparison) delivered() float64    { return share(c.ours.Delivered, c.flood.Delivered) }
func (c comparison) transfers() float64    { return share(c.ours.Transfers, c.flood.Transfers) }
func (c comparison) controlBytes() float64 { return share(c.ours.ControlBytes, c.flood.ControlBytes) }
func (c comparison) allBytes() float64     { return share(c.ours.LinkBytes, c.flood.LinkBytes) }

func (c *comparison) add(other comparison) {
	c.ours.Delivered += other.ours.Delivered
	c.ours.Transfers += other.ours.Transfers
	c.flood.Delivered += other.flood.Delivered
	c.flood.Transfers += other.flood.Transfers
}

func (c comparison) String() string {
	return fmt.Sprintf("%d of %d deliveries (%.1f%%) for %d of %d transfers (%.1f%%)",
		c.ours.Delivered, c.flood.Delivered, 100*c.delivered(), c.ours.Transfers, c.flood.Transfers, 100*c.transfers())
}

// drawField returns a month of a shape, with a workload, and a TTL that is too short for some of its messages.
func drawField(t fataler, shape Shape, seed uint64) (*Scenario, Options) {
	random := rand.New(rand.NewPCG(seed, 3))
	f := Field{
		Shape: shape, Sites: 3 + random.IntN(10), Size: 1, Trip: 12 * time.Hour, Stay: 10 * time.Minute,
		Duration: 30 * day, Seed: seed,
	}
	if random.IntN(3) == 0 && shape != River && shape != Trail {
		f.Replace = 8 * day
	}
	ttl := time.Duration(4+random.IntN(9)) * day
	if random.IntN(5) == 0 {
		// Neighbours that stay together are slow to simulate, so everything happens sooner where there are such.
		const faster = 8
		f.Sites, f.Size = min(f.Sites, 6), 2+random.IntN(4)
		f.Trip, f.Duration = f.Trip/faster, f.Duration/faster
		f.Replace, ttl = f.Replace/faster, ttl/faster
	}
	s := generate(t, f)
	traffic := Traffic{
		Count: 300, Size: 10_000, Topics: random.IntN(3), Subscribers: 1 + random.IntN(3), Among: f.Residents(),
		Over: f.Duration, Seed: seed,
	}
	if err := traffic.AddTo(s); err != nil {
		t.Fatal(err)
	}
	return s, Options{TTL: ttl, Buffer: bufferBytes[usual], Rate: traceRate}
}

func seedRange(t *testing.T) (first, last uint64) {
	if _, err := fmt.Sscanf(*fieldSeeds, "%d-%d", &first, &last); err != nil {
		t.Fatalf("-field-seeds must be like 0-3: %v", err)
	}
	return first, last
}

func TestAdaptiveDeliversWhereverEpidemicDoes(t *testing.T) {
	first, last := seedRange(t)
	for _, shape := range Shapes() {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			var ample, full comparison
			short := 0
			for seed := first; seed <= last; seed++ {
				s, options := drawField(t, shape, seed)
				c := compare(t, s, options)
				ample.add(c)
				if c.delivered() < 0.98 || c.transfers() > 1 {
					t.Errorf("seed %d: %v", seed, c)
				}
				// In a full buffer one eviction decides the next, so single runs scatter either way. They are judged
				// together.
				options.Buffer = bufferBytes[tight]
				c = compare(t, s, options)
				full.add(c)
				if c.delivered() < 0.98 {
					short++
					t.Logf("seed %d, with full buffers: %v", seed, c)
				}
			}
			t.Logf("with ample buffers, %v; with full ones, %v, and %d seeds under 98%%", ample, full, short)
			if full.delivered() < 0.98 || full.transfers() > 1 {
				t.Error("with full buffers it falls short")
			}
		})
	}
}

// Crowds are where copies can be saved.
func TestAdaptiveKeepsUpWithEpidemicForLessInACrowd(t *testing.T) {
	villages := Villages{
		Villages: 4, Size: 8, Ferries: 2, Trip: time.Hour, Stay: 10 * time.Minute, Duration: 36 * time.Hour,
	}
	waypoint := Waypoint{
		Nodes: 50, Side: 3500, Range: 50, Speed: 1.2, Pause: 10 * time.Minute, Duration: 24 * time.Hour, Seed: 7,
	}
	for name, crowd := range map[string]struct {
		generate func() (*Scenario, error)
		ttl      time.Duration
	}{
		"villages": {villages.Generate, 12 * time.Hour},
		"waypoint": {waypoint.Generate, 6 * time.Hour},
	} {
		s, err := crowd.generate()
		if err != nil || (Traffic{Count: 200, Size: 50_000, Over: s.End(), Seed: 7}).AddTo(s) != nil {
			t.Fatal(err)
		}
		c := compare(t, s, Options{TTL: crowd.ttl, Buffer: bufferBytes[large], Rate: traceRate})
		if c.flood.Delivered < 190 || c.delivered() < 0.98 || c.transfers() > 0.9 {
			t.Errorf("%s: %v", name, c)
		}
	}
}

// randomMesh returns nodes that are all connected for good, most of them in more than one way.
func randomMesh(random *rand.Rand, nodes int) (s *Scenario, distances [][]int) {
	s = &Scenario{Nodes: nodes}
	for a := range nodes {
		distances = append(distances, make([]int, nodes))
		for b := range nodes {
			distances[a][b] = min(max(a-b, b-a), 1) * nodes
		}
	}
	for a := 1; a < nodes; a++ {
		for range 2 {
			b := max(a-1-random.IntN(4), 0)
			s.Contacts = append(s.Contacts, Contact{A: int32(a), B: int32(b), Up: true})
			distances[a][b], distances[b][a] = 1, 1
		}
	}
	for via := range nodes {
		for a := range nodes {
			for b := range nodes {
				distances[a][b] = min(distances[a][b], distances[a][via]+distances[via][b])
			}
		}
	}
	return s, distances
}

func TestAConnectedNetworkMakesCopiesOnlyAlongThePath(t *testing.T) {
	for seed := range uint64(10) {
		const nodes, span = 15, 3 * time.Hour
		s, distances := randomMesh(rand.New(rand.NewPCG(seed, 4)), nodes)
		// A passer-by keeps making every node learn its paths again.
		s.Nodes++
		for at := 20 * time.Minute; at < span; at += 5 * time.Minute {
			visit := Contact{At: at, A: int32(at / time.Minute % nodes), B: nodes, Up: true}
			s.Contacts = append(s.Contacts, visit, Contact{At: at + 20*time.Second, A: visit.A, B: visit.B})
		}
		if err := (Traffic{Count: 400, Size: 1000, Among: nodes, Over: span, Seed: seed}).AddTo(s); err != nil {
			t.Fatal(err)
		}
		shortest := 0
		for _, m := range s.Messages {
			shortest += distances[m.From][m.To]
		}
		// A path is the first that is heard of, and need not be the shortest.
		r := run(t, s, Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1e9, Rate: traceRate})
		if r.Delivered != r.Wanted || r.Transfers > shortest*11/10 {
			t.Errorf("seed %d: %d of %d delivered in %d transfers, and the shortest paths take %d",
				seed, r.Delivered, r.Wanted, r.Transfers, shortest)
		}
	}
}
