// Package evict decides what leaves a full buffer.
//
// Spare copies go first, then the lowest value; a newcomer worth no more than
// what it would displace is refused. Each origin also has a small share of the
// buffer that other origins cannot take, whatever their priority.
//
// The package does no I/O, reads no clock and takes no locks.
package evict

import (
	"slices"
	"time"
)

//go:generate msgp -io=false -tests=false -file value.go

// Value is a message's worth: its remaining seconds, doubled for each step of
// priority, times the routing policy's scale.
func Value(priority uint8, remaining time.Duration, scale float32) float32 {
	return float32(uint32(1)<<min(priority, 9)) * float32(max(remaining, 0).Seconds()) * scale
}

// Summary tells a peer enough about a buffer to skip the relay copies that it
// would refuse. It is advice: the buffer still decides on each arrival.
//
//msgp:limit arrays:64
type Summary struct {
	// Room is the bytes that are free or hold spare copies.
	Room int64 `msg:"r"`
	// Lowest is the value to beat once Room is used up.
	Lowest float32 `msg:"l,omitempty"`
	// Share is the bytes that an origin may hold whatever their value.
	Share int64 `msg:"s,omitempty"`
	// Crowded lists the origins furthest beyond their share.
	Crowded []uint64 `msg:"c,omitempty"`
}

// Accepts reports whether the buffer is likely to keep a message.
func (s *Summary) Accepts(origin uint64, size int64, value float32) bool {
	return size <= s.Room || value > s.Lowest || size <= s.Share && !slices.Contains(s.Crowded, origin)
}

// Ample reports whether all of Room is free. Otherwise some may hold spare copies, which another need not displace.
func (s *Summary) Ample() bool { return s.Lowest == 0 && s.Share == 0 }

// Sent takes account of a message sent since the summary was made.
func (s *Summary) Sent(size int64) { s.Room = max(s.Room-size, 0) }
