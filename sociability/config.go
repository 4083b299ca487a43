package sociability

import (
	"errors"
	"fmt"
	"time"
)

// Config holds the settings of a [Tracker]. Start from [DefaultConfig].
type Config struct {
	// TimeUnit is the period over which new neighbours are counted. It
	// must span several beacons, or a lost one makes an old neighbour look new.
	TimeUnit time.Duration
	// Refresh is how often the table drops silent nodes and starts its
	// counts again. Longer remembers more nodes; shorter reacts sooner.
	Refresh time.Duration
	// HistoryWeight is the share of the score that outlasts each time
	// unit. The score remembers for about TimeUnit/(1-HistoryWeight).
	HistoryWeight float64
	// BufferWeight is the share of the score that a full buffer takes away.
	BufferWeight float64
	// BatteryWeight is the share of the score that a flat battery takes away.
	BatteryWeight float64
	// Threshold is the score, in new neighbours per hour, from which the
	// node declares itself sociable. Zero adapts it to the scores heard nearby.
	Threshold float64
	// MinAssociability is how many sociable beacons make their sender a
	// candidate carrier. More avoids fleeting contacts, and misses short ones.
	MinAssociability int
	// MaxEntries bounds the table; the node heard longest ago makes way.
	MaxEntries int
}

// DefaultConfig suits beacons about a second apart, and remembers for about three hours.
func DefaultConfig() Config {
	return Config{
		TimeUnit:         5 * time.Second,
		Refresh:          time.Minute,
		HistoryWeight:    0.9995,
		BufferWeight:     0.5,
		BatteryWeight:    0.5,
		MinAssociability: 2,
		MaxEntries:       1024,
	}
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case c.TimeUnit <= 0:
		return errors.New("the time unit must be longer than zero")
	case c.Refresh < c.TimeUnit:
		return fmt.Errorf("the refresh period (%v) must be at least the time unit (%v)", c.Refresh, c.TimeUnit)
	case !(c.HistoryWeight >= 0 && c.HistoryWeight < 1):
		return fmt.Errorf("the history weight is %v; it must be at least 0 and below 1", c.HistoryWeight)
	case !(c.BufferWeight >= 0 && c.BufferWeight <= 1):
		return fmt.Errorf("the buffer weight is %v; it must be from 0 to 1", c.BufferWeight)
	case !(c.BatteryWeight >= 0 && c.BatteryWeight <= 1):
		return fmt.Errorf("the battery weight is %v; it must be from 0 to 1", c.BatteryWeight)
	case !(c.Threshold >= 0):
		return fmt.Errorf("the threshold is %v; it must be positive, or 0 to adapt", c.Threshold)
	case c.MinAssociability < 1:
		return fmt.Errorf("the minimum associability is %d; it must be at least 1", c.MinAssociability)
	case c.MaxEntries < 1:
		return fmt.Errorf("the table size is %d; it must be at least 1", c.MaxEntries)
	}
	return nil
}
