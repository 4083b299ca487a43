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

	// never is the time of the last meeting with a node that has only been heard of.
	never = time.Duration(math.MinInt64 / 2)
)

// utilities estimates, from 0 to 1, how good this node is at getting a message to
// each node that it has heard of, by meeting it or those who do.
type utilities struct {
	self  uint32
	rows  []row         // in ascending order of node
	reach float32       // the sum of the utilities
	faded time.Duration // the time up to which they have faded
	since time.Duration // the first meeting
}

type row struct {
	node    uint32
	utility float32
	met     time.Duration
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

func (u *utilities) of(node uint64) float32 {
	if i, ok := u.find(shortKey(node)); ok {
		return u.rows[i].utility
	}
	return 0
}

// density is the mean utility: high where everyone soon meets everyone.
func (u *utilities) density() float32 { return (u.reach + slightReach) / float32(len(u.rows)+1) }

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
	if len(u.rows) == 0 {
		u.since = now
	}
	i, known := u.find(shortKey(node))
	if !known {
		u.rows = slices.Insert(u.rows, i, row{node: shortKey(node), met: never})
	}
	r := &u.rows[i]
	weight = min(float32(now-r.met)/float32(fullGap), 1)
	gain := (1 - r.utility) * meetingGain * weight
	r.utility += gain
	r.met = now
	u.reach += gain
	if !known {
		u.tidy()
	}
	return weight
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
			added = append(added, row{node, max(offered*gain, faintest), never})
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

// tidy forgets the lowest utilities beyond the limit, and adds up the rest.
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
	var reach float32
	for _, r := range u.rows {
		reach += r.utility
	}
	u.reach = reach
}

func (u *utilities) encode() ratings {
	b := make([]byte, utilitySize*len(u.rows))
	for i, r := range u.rows {
		record := b[i*utilitySize:][:utilitySize]
		binary.BigEndian.PutUint32(record, r.node)
		record[4] = byte(levelOf(r.utility))
	}
	return b
}

func (u *utilities) restore(r ratings, faded, since time.Duration) {
	u.rows = u.rows[:0]
	u.faded, u.since = faded, since
	for i := range r.count() {
		u.rows = append(u.rows, row{r.node(i), r.level(i).utility(), never})
	}
	u.tidy()
}
