package config

import (
	"time"

	"github.com/jims-mesh/jims/sociability"
)

// Sociability is the [sociability] section.
type Sociability struct {
	TimeUnit         time.Duration `key:"time_unit" default:"5s" min:"100ms" max:"1d" doc:"T1: the period over which new neighbours are counted. It is stretched to three beacon intervals if it is shorter."`
	Refresh          time.Duration `key:"refresh" default:"1m" min:"100ms" max:"7d" doc:"T3: how often the table drops silent nodes and starts its counts again. It is stretched to the time unit if it is shorter."`
	HistoryWeight    float64       `key:"history_weight" default:"0.9995" min:"0" max:"0.999999" doc:"Alpha: the share of the score that outlasts each time unit."`
	BufferWeight     float64       `key:"buffer_weight" default:"0.5" min:"0" max:"1" doc:"The share of the score that a full buffer takes away."`
	BatteryWeight    float64       `key:"battery_weight" default:"0.5" min:"0" max:"1" doc:"The share of the score that a flat battery takes away."`
	Threshold        float64       `key:"threshold" default:"0" min:"0" doc:"H1: the score, in new neighbours per hour, from which the node is sociable. With 0 it adapts to the scores heard nearby."`
	MinAssociability int           `key:"min_associability" default:"2" min:"1" max:"10000" doc:"H2: how many sociable beacons make their sender a candidate carrier."`
}

// Tracker returns the section as the settings of a tracker.
func (s Sociability) Tracker(beaconInterval time.Duration) sociability.Config {
	c := sociability.DefaultConfig()
	c.TimeUnit = max(s.TimeUnit, 3*beaconInterval)
	c.Refresh = max(s.Refresh, c.TimeUnit)
	c.HistoryWeight, c.BufferWeight, c.BatteryWeight = s.HistoryWeight, s.BufferWeight, s.BatteryWeight
	c.Threshold, c.MinAssociability = s.Threshold, s.MinAssociability
	return c
}
