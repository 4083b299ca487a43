package routing

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"
)

const (
	// meetingGain is how far a meeting raises the utility for the node met, towards 1.
	meetingGain = 0.375
	// hearsayGain is how far it raises the utility for each other node, towards hearsayShare of the utility that the
	// node met has for it.
	hearsayGain, hearsayShare = 0.17, 0.5
	// fullGap is the time since the last meeting from which the next counts in full.
	fullGap = time.Hour
	// memory is the time in which utilities fade by a factor of e, in steps of fadeStep.
	memory, fadeStep = 14 * 24 * time.Hour, 10 * time.Minute
	// acquaintedFor is how long a node stays an acquaintance after a meeting.
	acquaintedFor = 2 * memory

	// never is the time of the last meeting with a node that has only been heard of.
	never = time.Duration(math.MinInt64 / 2)
)

// utilities is what this node knows of each node that it has heard of.
type utilities struct {
	self      uint32
	rows      []row         // in ascending order of node
	getsAbout float32       // the sum of the utilities for its acquaintances
	crowd     int           // what countCrowd last gave
	faded     time.Duration // the time up to which they have faded
}

type row struct {
	node uint32
	// utility estimates, from 0 to 1, how good this node is at getting a message there, by meeting it or those who do.
	utility float32
	// met is when this node last met it, and seen when anyone is last known to have.
	met, seen time.Duration
	// via is the one acquaintance that is known to meet it, or nobody, or several.
	via     uint32
	inRange bool
}

// These values of row.via are as good as no node's short key.
const nobody, several = 0, 1

// unheardOf stands for the row of a node that has none. It has been silent for as long as this node has listened.
var unheardOf = row{met: never}

func (r *row) acquainted(now time.Duration) bool { return now-r.met < acquaintedFor }

// far reports whether neither this node nor any of its acquaintances is known to meet the node.
func (r *row) far(now time.Duration) bool { return r.via == nobody && !r.acquainted(now) }

// silence is how long ago anyone was last known to meet the node, in TTLs of a message.
func (r *row) silence(now time.Duration, m *Message) float32 {
	return float32(now-r.seen) / float32(max(m.ttl(), 1))
}

func (u *utilities) find(node uint32) (int, bool) {
	low, high := 0, len(u.rows)
	for low < high {
		if mid := int(uint(low+high) >> 1); u.rows[mid].node < node {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low, low < len(u.rows) && u.rows[low].node == node
}

// about returns a node's row, or unheardOf. It is for reading only.
func (u *utilities) about(node uint64) *row {
	if i, ok := u.find(shortKey(node)); ok {
		return &u.rows[i]
	}
	return &unheardOf
}

func (u *utilities) of(node uint64) float32 { return u.about(node).utility }

func (u *utilities) fade(now time.Duration) {
	if now-u.faded < fadeStep {
		return
	}
	elapsed := (now - u.faded).Truncate(fadeStep)
	u.faded += elapsed
	factor := float32(math.Exp(-float64(elapsed) / float64(memory)))
	for i := range u.rows {
		u.rows[i].utility = max(u.rows[i].utility*factor, faintest)
	}
	u.tidy()
}

// meet records a meeting and returns how much it counts, from 0 to 1.
func (u *utilities) meet(now time.Duration, node uint64) (weight float32) {
	u.fade(now)
	i, known := u.find(shortKey(node))
	if !known {
		u.rows = slices.Insert(u.rows, i, row{node: shortKey(node), met: never})
	}
	r := &u.rows[i]
	weight = min(float32(now-r.met)/float32(fullGap), 1)
	r.utility += (1 - r.utility) * meetingGain * weight
	r.met, r.seen = now, now
	r.inRange = true
	u.tidy()
	return weight
}

// part records the end of a meeting.
func (u *utilities) part(now time.Duration, node uint64) {
	if i, known := u.find(shortKey(node)); known {
		u.rows[i].seen, u.rows[i].inRange = now, false
	}
}

// reached records that there has been a path to a node until now.
func (u *utilities) reached(now time.Duration, node uint64) {
	if i, known := u.find(shortKey(node)); known {
		u.rows[i].seen = now
	}
}

// hear takes in the ratings of a node just met, and reports whether any utility rose by over a tenth.
func (u *utilities) hear(theirs ratings, weight float32) (material bool) {
	var added []row
	i, gain := 0, hearsayGain*weight
	for j := range theirs.count() {
		node, offered := theirs.node(j), theirs.level(j).utility()*hearsayShare
		for i < len(u.rows) && u.rows[i].node < node {
			i++
		}
		if i < len(u.rows) && u.rows[i].node == node {
			if r := &u.rows[i]; offered > r.utility {
				rise := (offered - r.utility) * gain
				material = material || rise > r.utility/10
				r.utility += rise
			}
		} else if node != u.self {
			added = append(added, row{node: node, utility: max(offered*gain, faintest), met: never})
		}
	}
	known := len(u.rows)
	u.insert(added)
	u.tidy()
	return material || len(u.rows) > known
}

// insert merges in rows for new nodes, which are in order.
func (u *utilities) insert(added []row) {
	old := len(u.rows)
	u.rows = append(u.rows, added...)
	for to := len(u.rows) - 1; len(added) > 0; to-- {
		if last := added[len(added)-1]; old > 0 && u.rows[old-1].node > last.node {
			old--
			u.rows[to] = u.rows[old]
		} else {
			u.rows[to], added = last, added[:len(added)-1]
		}
	}
}

// tidy forgets the lowest utilities beyond the limit, and works out getsAbout and crowd.
func (u *utilities) tidy() {
	if excess := len(u.rows) - maxUtilities; excess > 0 {
		var atLevel [math.MaxUint8 + 1]int
		for _, r := range u.rows {
			atLevel[levelOf(r.utility)]++
		}
		var cut level
		for ; atLevel[cut] < excess; cut++ {
			excess -= atLevel[cut]
		}
		u.rows = slices.DeleteFunc(u.rows, func(r row) bool {
			order := cmp.Compare(levelOf(r.utility), cut)
			if order == 0 {
				excess--
			}
			return order < 0 || order == 0 && excess >= 0
		})
	}
	var sum float32
	for i := range u.rows {
		if r := &u.rows[i]; r.acquainted(u.faded) {
			sum += r.utility
		}
	}
	u.getsAbout = sum
	u.crowd = u.countCrowd()
}

// countCrowd counts the nodes that this one or its acquaintances meet, without those that are long gone. It stops once
// the crowd is known not to be small.
func (u *utilities) countCrowd() (members int) {
	for i := 0; i < len(u.rows) && members <= smallCrowd; i++ {
		if r := &u.rows[i]; !r.far(u.faded) && u.faded-r.seen < acquaintedFor {
			members++
		}
	}
	return members
}

func (u *utilities) encode(now time.Duration) (ratings, sightings) {
	rated, sighted := make(ratings, utilitySize*len(u.rows)), make(sightings, len(u.rows))
	for i := range u.rows {
		r := &u.rows[i]
		record := rated[i*utilitySize:][:utilitySize]
		binary.BigEndian.PutUint32(record, r.node)
		record[4] = byte(levelOf(r.utility))
		sighted[i] = byte(r.sighting(now))
	}
	return rated, sighted
}

// restore takes up what encode gave at a time. The first release saved no sightings.
func (u *utilities) restore(rated ratings, sighted sightings, taken time.Duration) {
	u.rows = u.rows[:0]
	u.faded = taken
	for i := range rated.count() {
		r := row{node: rated.node(i), utility: rated.level(i).utility(), met: never, seen: taken}
		if i < len(sighted) {
			r.seen = taken - sighted.at(i).age()
		}
		if i < len(sighted) && sighted.at(i).acquainted() {
			r.met = min(r.seen, taken-fullGap)
		}
		u.rows = append(u.rows, r)
	}
	u.tidy()
}
