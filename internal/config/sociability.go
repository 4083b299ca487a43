package config

import (
	"time"

	"github.com/jims-mesh/jims/sociability"
)

// Sociability is the [sociability] section.
type Sociability struct {
	// The period over which new neighbours are counted for the node's sociability score. If it is shorter than three
	// beacon intervals, three are used.
	TimeUnit time.Duration `key:"time_unit" default:"5s" min:"100ms" max:"1d"`
	// How often the node forgets neighbours that have gone silent, and starts a new count of each neighbour's beacons.
	// If it is shorter than time_unit, that is used.
	Refresh time.Duration `key:"refresh" default:"1m" min:"100ms" max:"7d"`
	// The share of the score that is carried over from one time unit to the next. Nearer to 1 remembers for longer;
	// with the defaults, about three hours.
	HistoryWeight float64 `key:"history_weight" default:"0.9995" min:"0" max:"0.999999"`
	// The share of the score that a full buffer takes away.
	BufferWeight float64 `key:"buffer_weight" default:"0.5" min:"0" max:"1"`
	// The share of the score that a flat battery takes away.
	BatteryWeight float64 `key:"battery_weight" default:"0.5" min:"0" max:"1"`
	// The score, in new neighbours per hour, at which the node calls itself sociable. With 0, the threshold adapts to
	// the scores heard nearby.
	Threshold float64 `key:"threshold" default:"0" min:"0"`
	// How many beacons in which a neighbour calls itself sociable must be heard before it can be chosen as a sociable
	// carrier. More passes over fleeting meetings.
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
