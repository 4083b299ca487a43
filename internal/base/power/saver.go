package power

import "time"

// readEvery spares the fuel gauge, which often sits on a slow bus.
const readEvery = 30 * time.Second

// Saver paces the beacons of the low-power profile. It is not safe for concurrent use.
type Saver struct {
	Normal, Slow time.Duration
	// LowCharge is from 0 to 1.
	LowCharge float64
	// Supplies is the directory for Charge.
	Supplies string

	low    bool
	readAt time.Time
}

// Interval returns the time to the next beacon.
func (s *Saver) Interval(now time.Time, alone bool) time.Duration {
	if now.Sub(s.readAt) >= readEvery {
		s.low = Charge(s.Supplies) < s.LowCharge
		s.readAt = now
	}
	if alone || s.low {
		return max(s.Slow, s.Normal)
	}
	return s.Normal
}
