package routing

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"
)

// level is a utility on a logarithmic scale: 255 is certainty, each step down is
// a sixteenth of a halving, and 0 is none.
type level uint8

const levelsPerHalving = 16

func levelOf(utility float64) level {
	return level(min(max(math.Round(math.MaxUint8+levelsPerHalving*math.Log2(utility)), 0), math.MaxUint8))
}

func (l level) utility() float64 {
	if l == 0 {
		return 0
	}
	return math.Exp2((float64(l) - math.MaxUint8) / levelsPerHalving)
}

func (l level) minus(steps int) level { return level(max(int(l)-steps, 0)) }

const (
	meetingGain = 0.3
	fullGap     = 30 * time.Minute
	fadeStep    = time.Hour
	hearsayLoss = 2
)

type rating struct {
	node  uint32
	level level
}

// ratings are in ascending order of node.
type ratings []rating

func (r ratings) find(node uint32) (int, bool) {
	low, high := 0, len(r)
	for low < high {
		if mid := (low + high) / 2; r[mid].node < node {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low, low < len(r) && r[low].node == node
}

func (r ratings) of(node uint64) level {
	if i, ok := r.find(shortKey(node)); ok {
		return r[i].level
	}
	return 0
}

func (r ratings) encode() []byte {
	b := make([]byte, 0, utilitySize*len(r))
	for _, e := range r {
		b = append(binary.BigEndian.AppendUint32(b, e.node), byte(e.level))
	}
	return b
}

func decodeRatings(b []byte) (ratings, bool) {
	if len(b)%utilitySize != 0 || len(b) > maxUtilities*utilitySize {
		return nil, false
	}
	r := make(ratings, len(b)/utilitySize)
	for i := range r {
		r[i] = rating{binary.BigEndian.Uint32(b[i*utilitySize:]), level(b[i*utilitySize+4])}
		if i > 0 && r[i].node <= r[i-1].node {
			return nil, false
		}
	}
	return r, true
}

// utilities estimates how good this node is at reaching each other one.
type utilities struct {
	ratings ratings
	faded   time.Duration
}

func (u *utilities) fade(now time.Duration) {
	steps := (now - u.faded) / fadeStep
	if steps <= 0 {
		return
	}
	u.faded += steps * fadeStep
	for i := range u.ratings {
		u.ratings[i].level = u.ratings[i].level.minus(int(min(steps, math.MaxUint8)))
	}
	u.ratings = slices.DeleteFunc(u.ratings, func(r rating) bool { return r.level == 0 })
}

func (u *utilities) met(node uint64) {
	i, ok := u.ratings.find(shortKey(node))
	if !ok {
		u.ratings = slices.Insert(u.ratings, i, rating{node: shortKey(node)})
	}
	p := u.ratings[i].level.utility()
	u.ratings[i].level = levelOf(p + (1-p)*meetingGain)
	u.trim()
}

func (u *utilities) hear(self, peer uint64, theirs ratings) {
	loss := hearsayLoss + math.MaxUint8 - int(u.ratings.of(peer))
	for _, r := range theirs {
		if r.level = r.level.minus(loss); r.level == 0 || r.node == shortKey(self) {
			continue
		}
		if i, ok := u.ratings.find(r.node); ok {
			u.ratings[i].level = max(u.ratings[i].level, r.level)
		} else {
			u.ratings = slices.Insert(u.ratings, i, r)
		}
	}
	u.trim()
}

func (u *utilities) trim() {
	if len(u.ratings) > maxUtilities {
		slices.SortStableFunc(u.ratings, func(a, b rating) int { return cmp.Compare(b.level, a.level) })
		u.ratings = u.ratings[:maxUtilities]
		slices.SortFunc(u.ratings, func(a, b rating) int { return cmp.Compare(a.node, b.node) })
	}
}
