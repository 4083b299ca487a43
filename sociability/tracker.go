// Package sociability measures how many different nodes a node meets, and keeps
// the table of the nodes that it hears, so that those who get about can be
// chosen as carriers.
//
// Each time unit, history = w*history + (1-w)*arrivals, where w is
// [Config.HistoryWeight] and arrivals counts the nodes heard in this unit and
// not in the one before. The score is the history in new neighbours per hour,
// scaled down by a full buffer or a flat battery.
//
// The package does no I/O, reads no clock and takes no locks. Every time is a
// duration on the caller's monotonic clock, and a node is a 64-bit key.
package sociability

import (
	"math"
	"time"
)

const (
	// sampleSize is how many other nodes' scores the adaptive threshold averages.
	sampleSize = 32
	// margin keeps every member of a group of equals below the adaptive threshold.
	margin = 1.1
	// minEncounters keeps a node that has met only one or two others below it.
	minEncounters = 2.5
)

// Resources are the fractions, from 0 to 1, of the buffer that is free and of
// the battery that is charged. A node on mains power has a Battery of 1.
type Resources struct {
	FreeBuffer float64
	Battery    float64
}

// Status is what a node declares about itself in its beacons.
type Status struct {
	Score     float64
	Threshold float64
	Sociable  bool
}

// Tracker holds one node's score and table. It is not safe for concurrent use.
type Tracker struct {
	config  Config
	unit    int64   // the current time unit
	history float64 // the moving average of arrivals, with the arrivals of the current unit already added
	period  int64   // the current refresh period
	table   map[uint64]*row
	samples []sample
	oldest  int // the sample to replace next
}

type sample struct {
	node  uint64
	score float64
}

// New returns a tracker with a score of zero and an empty table.
func New(config Config) (*Tracker, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	return &Tracker{config: config, table: make(map[uint64]*row)}, nil
}

// Status returns the node's score and whether it is sociable.
func (t *Tracker) Status(now time.Duration, have Resources) Status {
	t.advance(now)
	score := t.perHour(t.history) *
		(1 - t.config.BufferWeight*(1-fraction(have.FreeBuffer))) *
		(1 - t.config.BatteryWeight*(1-fraction(have.Battery)))
	threshold := t.threshold()
	return Status{Score: score, Threshold: threshold, Sociable: score >= threshold}
}

// History returns the moving average of arrivals, for [Tracker.Restore] after a restart.
func (t *Tracker) History(now time.Duration) float64 {
	t.advance(now)
	return t.history
}

// Restore sets the moving average to what [Tracker.History] returned at the given time.
func (t *Tracker) Restore(at time.Duration, history float64) {
	t.advance(at)
	t.history = finite(history)
}

func (t *Tracker) threshold() float64 {
	if t.config.Threshold > 0 {
		return t.config.Threshold
	}
	floor := t.perHour(minEncounters * (1 - t.config.HistoryWeight))
	if len(t.samples) == 0 {
		return floor
	}
	var sum float64
	for _, s := range t.samples {
		sum += s.score
	}
	return max(floor, margin*sum/float64(len(t.samples)))
}

// advance closes the time units up to now, in one step however many they are.
func (t *Tracker) advance(now time.Duration) {
	unit := int64(now / t.config.TimeUnit)
	if unit <= t.unit {
		return
	}
	decay := math.Pow(t.config.HistoryWeight, float64(unit-t.unit))
	t.unit = unit
	t.history *= decay
	// Remembered scores fade as ours does, so a quiet night changes no ranking.
	for i := range t.samples {
		t.samples[i].score *= decay
	}
	t.refresh(now)
}

func (t *Tracker) sampleScore(node uint64, score float64) {
	for i := range t.samples {
		if t.samples[i].node == node {
			t.samples[i].score = score
			return
		}
	}
	if len(t.samples) < sampleSize {
		t.samples = append(t.samples, sample{node, score})
		return
	}
	t.samples[t.oldest] = sample{node, score}
	t.oldest = (t.oldest + 1) % sampleSize
}

func (t *Tracker) perHour(perUnit float64) float64 {
	return perUnit * float64(time.Hour) / float64(t.config.TimeUnit)
}

func fraction(x float64) float64 { return min(finite(x), 1) }

// finite turns what no honest node would send into zero.
func finite(x float64) float64 {
	if x > 0 && x <= math.MaxFloat32 {
		return x
	}
	return 0
}
