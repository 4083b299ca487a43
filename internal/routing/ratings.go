package routing

import (
	"encoding/binary"
	"math"
)

// level is a utility in one byte: its exponent and the first four bits of its
// mantissa. 255 is certainty, 16 steps down is half as much, and 0 is none.
type level uint8

const (
	// A level is a float32's bits without the lowest levelShift, less levelBias, which puts 1.0 at 255.
	levelShift = 19
	levelBias  = 127<<4 - math.MaxUint8
	// faintest is the utility of level 1. A node once known fades no further.
	faintest = 1.125 / (1 << 16)
)

func levelOf(utility float32) level {
	return level(min(max(int(math.Float32bits(utility)>>levelShift)-levelBias, 0), math.MaxUint8))
}

func (l level) utility() float32 {
	if l == 0 {
		return 0
	}
	return math.Float32frombits((uint32(l) + levelBias) << levelShift)
}

// ratings is a table of utilities as it travels: packed records in ascending order of node.
type ratings []byte

func (r ratings) count() int        { return len(r) / utilitySize }
func (r ratings) node(i int) uint32 { return binary.BigEndian.Uint32(r[i*utilitySize:]) }
func (r ratings) level(i int) level { return level(r[i*utilitySize+4]) }

func (r ratings) valid() bool {
	for i := 1; i < r.count(); i++ {
		if r.node(i) <= r.node(i-1) {
			return false
		}
	}
	return len(r)%utilitySize == 0 && r.count() <= maxUtilities
}

func (r ratings) of(node uint64) float32 {
	key := shortKey(node)
	low, high := 0, r.count()
	for low < high {
		if mid := int(uint(low+high) >> 1); r.node(mid) < key {
			low = mid + 1
		} else {
			high = mid
		}
	}
	if low < r.count() && r.node(low) == key {
		return r.level(low).utility()
	}
	return 0
}
