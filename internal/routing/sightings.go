package routing

import (
	"slices"
	"time"
)

// sighting is one byte about a node. The top bit is set if it is an acquaintance of the teller. The rest is how long
// ago anyone was last known to meet it: a minute, doubled for every eight steps. It is rounded up, so that passing it
// on never makes it fresher.
type sighting uint8

const (
	acquaintedBit = 1 << 7
	oldestStep    = acquaintedBit - 1
)

// stepAges has the age that each step stands for. Within a doubling the steps are even.
var stepAges = func() (ages [oldestStep + 1]time.Duration) {
	const stepsPerDoubling = 8
	for step := range ages {
		doubled := time.Minute << (step / stepsPerDoubling)
		ages[step] = doubled + doubled*time.Duration(step%stepsPerDoubling)/stepsPerDoubling
	}
	return ages
}()

func (r *row) sighting(now time.Duration) sighting {
	var s sighting
	if !r.inRange {
		step, _ := slices.BinarySearch(stepAges[:oldestStep], now-r.seen)
		s = sighting(step)
	}
	if r.acquainted(now) {
		s |= acquaintedBit
	}
	return s
}

func (s sighting) acquainted() bool   { return s&acquaintedBit != 0 }
func (s sighting) age() time.Duration { return stepAges[s&oldestStep] }

// justNow reports whether the node is with the teller, or was a moment ago.
func (s sighting) justNow() bool { return s&oldestStep == 0 }

// sightings has one for each of a table's ratings, in their order.
type sightings []byte

func (s sightings) at(i int) sighting { return sighting(s[i]) }

// eachSighted visits what a neighbour has said of each node that has a row here.
func (u *utilities) eachSighted(rated ratings, sighted sightings, visit func(r *row, utility float32, s sighting)) {
	i := 0
	for j := range sighted {
		node := rated.node(j)
		for i < len(u.rows) && u.rows[i].node < node {
			i++
		}
		if i < len(u.rows) && u.rows[i].node == node {
			visit(&u.rows[i], rated.level(j).utility(), sighted.at(j))
		}
	}
}

// hearSightings takes in those that a neighbour has just sent.
func (u *utilities) hearSightings(now time.Duration, n *neighbour) {
	teller := shortKey(n.node)
	u.eachSighted(n.ratings, n.sightings, func(r *row, _ float32, s sighting) {
		r.seen = max(r.seen, now-s.age())
		switch {
		case !s.acquainted():
		case r.via == nobody:
			r.via = teller
		case r.via != teller:
			r.via = several
		}
	})
}
