package config

import (
	"time"

	"github.com/jims-mesh/jims/sociability"
)

// Sociability is the [sociability] section.
type Sociability struct {
	// T1: the period over which new neighbours are counted. It is stretched to three beacon intervals if it is shorter.
	TimeUnit time.Duration `key:"time_unit" default:"5s" min:"100ms" max:"1d"`
	// T3: how often the table drops silent nodes and starts its counts again. It is stretched to the time unit if it is
	// shorter.
	Refresh time.Duration `key:"refresh" default:"1m" min:"100ms" max:"7d"`
	// Alpha: the share of the score that outlasts each time unit.
	HistoryWeight float64 `key:"history_weight" default:"0.9995" min:"0" max:"0.999999"`
	// The share of the score that a full buffer takes away.
	BufferWeight float64 `key:"buffer_weight" default:"0.5" min:"0" max:"1"`
	// The share of the score that a flat battery takes away.
	BatteryWeight float64 `key:"battery_weight" default:"0.5" min:"0" max:"1"`
	// H1: the score, in new neighbours per hour, from which the node is sociable. With 0 it adapts to the scores heard
	// nearby.
	Threshold float64 `key:"threshold" default:"0" min:"0"`
	// H2: how many sociable beacons make their sender a candidate carrier.
	MinAssociability int `key:"min_associability" default:"2" min:"1" max:"10000"`
}

// Tracker returns the section as the settings of a tracker.
func (s Sociability) Tracker(beaconInterval time.Duration) sociability.Config {
	c := sociability.DefaultConfig()
	c.TimeUnit = max(s.TimeUnit, 3*beaconInterval)
	c.Refresh = max(s.Refresh, c.TimeUnit)
	c.HistoryWeight = s.HistoryWeight
	c.BufferWeight = s.BufferWeight
	c.BatteryWeight = s.BatteryWeight
	c.Threshold = s.Threshold
	c.MinAssociability = s.MinAssociability
	return c
}
