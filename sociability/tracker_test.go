package sociability

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var plenty = Resources{FreeBuffer: 1, Battery: 1}

func tracker(t interface{ Fatal(...any) }, change func(*Config)) *Tracker {
	c := DefaultConfig()
	if change != nil {
		change(&c)
	}
	tr, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	return tr
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-9*max(a, b) }

func TestScoreFollowsTheFormula(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const alpha = 0.8
		tr := tracker(t, func(c *Config) { c.HistoryWeight, c.Refresh = alpha, c.TimeUnit })
		var want float64
		var before []uint64
		units := rapid.SliceOf(rapid.SliceOfDistinct(rapid.Uint64Range(1, 6), rapid.ID)).Draw(t, "units")
		for unit, heard := range units {
			second := rapid.IntRange(0, 4).Draw(t, "second")
			now := time.Duration(unit)*5*time.Second + time.Duration(second)*time.Second
			arrivals := 0.0
			for _, node := range heard {
				tr.Heard(now, Beacon{Node: node})
				tr.Heard(now, Beacon{Node: node})
				if !slices.Contains(before, node) {
					arrivals++
				}
			}
			want, before = alpha*want+(1-alpha)*arrivals, heard
			if got := tr.History(now); !near(got, want) {
				t.Fatalf("unit %d: S is %v, want %v", unit, got, want)
			}
		}
	})
}

func TestResourcesScaleTheScoreAgainstAFixedThreshold(t *testing.T) {
	tr := tracker(t, func(c *Config) { c.Threshold = 6 })
	tr.Restore(0, 10.0/720)
	for have, want := range map[Resources]float64{plenty: 10, {0, 1}: 5, {1, 0.5}: 7.5, {0, 0}: 2.5, {7, -1}: 5} {
		if got := tr.Status(0, have); !near(got.Score, want) || got.Sociable != (want >= 6) {
			t.Errorf("with %+v: got %+v, want a score of %v", have, got, want)
		}
	}
}

// beacons has every node of a group hear every other for a while.
func beacons(nodes []*Tracker, group []int, from, to time.Duration) {
	for now := from; now < to; now += time.Second {
		for _, sender := range group {
			status := nodes[sender].Status(now, plenty)
			for _, hearer := range group {
				if hearer != sender {
					beacon := Beacon{Node: uint64(sender), Sociable: status.Sociable, Score: status.Score}
					nodes[hearer].Heard(now, beacon)
				}
			}
		}
	}
}

func TestOnlyTheTravellerBecomesSociable(t *testing.T) {
	nodes := make([]*Tracker, 7)
	for i := range nodes {
		nodes[i] = tracker(t, nil)
	}
	beacons(nodes, []int{0, 1, 2, 3}, 0, time.Minute)
	if nodes[0].Status(time.Minute, plenty).Sociable {
		t.Error("one of a group of equals is sociable")
	}
	beacons(nodes, []int{0, 4, 5, 6}, time.Minute, 2*time.Minute)
	for _, now := range []time.Duration{2 * time.Minute, 100 * 365 * 24 * time.Hour} {
		for i, n := range nodes {
			if want := i == 0 && now < time.Hour; n.Status(now, plenty).Sociable != want {
				t.Errorf("after %v, node %d: %+v", now, i, n.Status(now, plenty))
			}
		}
	}
}

type oneTopic string

func (o oneTopic) Wants(topic string) bool { return string(o) == topic }

func TestTable(t *testing.T) {
	tr := tracker(t, nil)
	tr.HeardRun(0, 9*time.Second, 10, Beacon{Node: 1, Sociable: true, Topics: oneTopic("rain")})
	tr.Heard(20*time.Second, Beacon{Node: 2, Topics: oneTopic("rain"), Score: math.NaN()})
	tr.Heard(20*time.Second, Beacon{Node: 3, Sociable: true, Topics: oneTopic("wind")})
	tr.HeardRun(19*time.Second, 20*time.Second, 2, Beacon{Node: 4, Sociable: true})
	type row struct {
		node               uint64
		associability      int
		current, candidate bool
	}
	rows := func(entries []Entry) (rows []row) {
		for _, e := range entries {
			rows = append(rows, row{e.Node, e.Associability, e.Current, e.Candidate})
		}
		return rows
	}
	want := []row{{1, 10, false, false}, {4, 2, true, true}, {3, 1, true, false}, {2, -1, true, false}}
	if got := rows(tr.Table(21 * time.Second)); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	uninterested := func(e Entry) bool { return !e.Current || e.Topics == nil || !e.Topics.Wants("rain") }
	if got := rows(slices.DeleteFunc(tr.Table(21*time.Second), uninterested)); !slices.Equal(got, want[3:]) {
		t.Errorf("interested in rain: %v", got)
	}
	if status := tr.Status(21*time.Second, plenty); math.IsNaN(status.Threshold) {
		t.Error("a neighbour's score spoilt the threshold")
	}
	for now := 21 * time.Second; now < 5*time.Minute; now += time.Second {
		if e := tr.Heard(now, Beacon{Node: 4, Sociable: true}); !e.Candidate || e.Associability > 120 {
			t.Fatalf("a steady neighbour at %v: %+v", now, e)
		}
	}
	if table := tr.Table(5 * time.Minute); len(table) != 1 || table[0].Node != 4 {
		t.Error("a silent node outlasted the refreshes")
	}
}

func TestTableIsBounded(t *testing.T) {
	tr := tracker(t, func(c *Config) { c.MaxEntries = 3 })
	for node := range uint64(10) {
		tr.Heard(time.Duration(node), Beacon{Node: node})
	}
	if got := tr.Table(10); len(got) != 3 || got[0].Node != 7 {
		t.Errorf("got %+v, want the latest three", got)
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for i, spoil := range []func(*Config){
		func(c *Config) { c.TimeUnit = 0 },
		func(c *Config) { c.Refresh = time.Second },
		func(c *Config) { c.HistoryWeight = 1 },
		func(c *Config) { c.BufferWeight = math.NaN() },
		func(c *Config) { c.BatteryWeight = 2 },
		func(c *Config) { c.Threshold = -1 },
		func(c *Config) { c.MinAssociability = 0 },
		func(c *Config) { c.MaxEntries = 0 },
	} {
		c := DefaultConfig()
		spoil(&c)
		if _, err := New(c); err == nil {
			t.Errorf("case %d: %+v was accepted", i, c)
		}
	}
}
