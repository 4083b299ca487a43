// Package clock is a node's own time: how long it is known to have existed. It never goes back, ignores the date,
// and carries on across restarts, so messages age correctly on a device with no clock battery.
package clock

import "time"

//go:generate msgp -io=false -tests=false -file clock.go
//msgp:ignore Clock

// Source is what the machine knows about time.
type Source interface {
	// Uptime counts from boot, through suspends.
	Uptime() time.Duration
	// Boot is different after each boot.
	Boot() string
	// Wall returns the date, and whether the system says that it is synchronised.
	Wall() (time.Time, bool)
}

// Mark is a reading that is stored, from which the next run resumes.
type Mark struct {
	Elapsed int64  `msg:"e"` // nanoseconds, as is Uptime
	Uptime  int64  `msg:"u"`
	Boot    string `msg:"b"`
	Wall    int64  `msg:"w,omitempty"` // Unix milliseconds, if synchronised
}

// Clock reads a node's time. Now is safe for concurrent use.
type Clock struct {
	source Source
	boot   string
	atBoot time.Duration
	// unsettled is the mark from before a reboot, until the date tells how long the power was off.
	unsettled Mark
}

// Resume continues from a mark, which is zero at the first start.
func Resume(source Source, mark Mark) *Clock {
	c := &Clock{source: source, boot: source.Boot(), atBoot: time.Duration(mark.Elapsed)}
	if c.boot != "" && c.boot == mark.Boot && source.Uptime() >= time.Duration(mark.Uptime) {
		c.atBoot -= time.Duration(mark.Uptime)
		return c
	}
	if c.boot == "" || c.boot == mark.Boot {
		c.atBoot -= source.Uptime() // no reboot is proven, so the uptime may have been counted already
	}
	c.unsettled = mark
	return c
}

// Now returns the node's time.
func (c *Clock) Now() time.Duration { return c.atBoot + c.source.Uptime() }

// Wall returns the machine's date, and whether it can be trusted.
func (c *Clock) Wall() (time.Time, bool) { return c.source.Wall() }

// Mark returns a reading to store.
func (c *Clock) Mark() Mark {
	uptime := c.source.Uptime()
	mark := Mark{Elapsed: int64(c.atBoot + uptime), Uptime: int64(uptime), Boot: c.boot}
	if wall, synchronised := c.source.Wall(); synchronised {
		mark.Wall = wall.UnixMilli()
	}
	return mark
}

// TimeOff reports, once, how long the device was switched off: everything dated up to before is older by extra than Now
// suggests. That can be known only if the date was synchronised both before the reboot and now.
func (c *Clock) TimeOff() (before, extra time.Duration) {
	if c.unsettled.Wall == 0 {
		return 0, 0
	}
	wall, synchronised := c.source.Wall()
	if !synchronised {
		return 0, 0
	}
	before = time.Duration(c.unsettled.Elapsed)
	extra = wall.Sub(time.UnixMilli(c.unsettled.Wall)) - (c.Now() - before)
	c.unsettled = Mark{}
	return before, max(extra, 0)
}
