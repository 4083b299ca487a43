package routing

import (
	"math/bits"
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

// An age is counted in units of an eighth of a minute. Step n stands for (8 + n%8) << (n/8) of them.
const (
	stepsPerDoubling = 8
	ageUnit          = time.Minute / stepsPerDoubling
)

// stepFor returns the first step that stands for an age or more.
func stepFor(age time.Duration) sighting {
	const stepBits = 4 // of 8 + n%8
	units := uint64((max(age, time.Minute) + ageUnit - 1) / ageUnit)
	doublings := bits.Len64(units) - stepBits
	roundedUp := (units-1)>>doublings + 1
	return sighting(min(uint64(doublings*stepsPerDoubling)+roundedUp-stepsPerDoubling, oldestStep))
}

func (r *row) sighting(now time.Duration) sighting {
	var s sighting
	if !r.inRange {
		s = stepFor(now - r.seen)
	}
	if r.acquainted(now) {
		s |= acquaintedBit
	}
	return s
}

func (s sighting) acquainted() bool { return s&acquaintedBit != 0 }

func (s sighting) age() time.Duration {
	step := time.Duration(s & oldestStep)
	return ageUnit * (stepsPerDoubling + step%stepsPerDoubling) << (step / stepsPerDoubling)
}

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
