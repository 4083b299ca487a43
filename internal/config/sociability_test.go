package config

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/sociability"
)

func TestSociabilityDefaultsAreTheSimulators(t *testing.T) {
	c := Default()
	if got := c.Sociability.Tracker(c.Beacon.Interval); got != sociability.DefaultConfig() {
		t.Errorf("got %+v", got)
	}
}

func TestSlowBeaconsStretchTheTimeUnit(t *testing.T) {
	got := Default().Sociability.Tracker(time.Minute)
	if err := got.Validate(); err != nil || got.TimeUnit != 3*time.Minute {
		t.Errorf("got %+v, %v", got, err)
	}
}
