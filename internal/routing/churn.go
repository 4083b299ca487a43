package routing

import (
	"math"
	"time"
)

const (
	// Events that follow each other within churnBurst count as one.
	churnBurst = 5 * time.Second
	// A new epoch counts half after epochHalfLife, and a neighbour that left soon after it came after visitHalfLife.
	epochHalfLife = 10 * time.Minute
	visitHalfLife = 6 * time.Hour
	// Each recent event beyond calmEvents adds probationStep to a new link's wait, up to probationLimit.
	calmEvents     = 6
	probationStep  = 10 * time.Second
	probationLimit = 2 * time.Minute
)

// churn counts recent events of one kind. Where they are many, a new link must last a while before paths use it, so
// that passers-by and a flapping link neither flood the network with epochs nor upset the routes between steady nodes.
type churn struct {
	halfLife time.Duration
	events   float64
	last     time.Duration
}

func (c *churn) at(now time.Duration) float64 {
	return c.events * math.Exp2(-float64(now-c.last)/float64(c.halfLife))
}

func (c *churn) count(now time.Duration) {
	if c.events == 0 || now-c.last >= churnBurst {
		c.events, c.last = c.at(now)+1, now
	}
}

// probation is how long a new link must last before paths use it.
func (c *churn) probation(now time.Duration) time.Duration {
	if c.events <= calmEvents {
		return 0
	}
	return min(time.Duration((c.at(now)-calmEvents)*float64(probationStep)), probationLimit)
}
