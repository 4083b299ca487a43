package sim

import (
	"slices"
	"time"
)

// ceiling floods every message along every time-respecting path, with unlimited
// bandwidth and storage. No policy can deliver more.
type ceiling struct {
	*workload
	now        time.Duration
	reached    []bitset // by node, the messages that have come to it
	neighbours [][]int32
	deliveries []time.Duration
}

// possible returns the earliest time of each delivery that can be made, in order.
func possible(w *workload) []time.Duration {
	c := &ceiling{workload: w, reached: make([]bitset, w.Nodes), neighbours: make([][]int32, w.Nodes)}
	w.play(c)
	slices.Sort(c.deliveries)
	return c.deliveries
}

func (c *ceiling) advance(to time.Duration) bool {
	c.now = to
	return true
}

func (c *ceiling) subscribe(int) {}

func (c *ceiling) publish(id int) { c.flood(id, c.Messages[id].From) }

func (c *ceiling) contact(e Contact) {
	if slices.Contains(c.neighbours[e.A], e.B) == e.Up {
		return
	}
	for _, way := range [][2]int32{{e.A, e.B}, {e.B, e.A}} {
		from, to := way[0], way[1]
		if !e.Up {
			c.neighbours[from] = slices.DeleteFunc(c.neighbours[from], func(n int32) bool { return n == to })
			continue
		}
		c.neighbours[from] = append(c.neighbours[from], to)
		for id := range c.reached[from].without(c.reached[to]) {
			if c.now <= c.expiry(id) {
				c.flood(id, to)
			} else {
				c.reached[to].set(id) // So that it is not looked at again.
			}
		}
	}
}

func (c *ceiling) flood(id int, node int32) {
	if c.reached[node].has(id) {
		return
	}
	c.reached[node].set(id)
	if from, ok := c.wantedFrom(id, node); ok {
		c.deliveries = append(c.deliveries, max(c.now, from))
	}
	for _, next := range c.neighbours[node] {
		c.flood(id, next)
	}
}
