package reliable

import (
	"slices"
	"time"
)

const (
	// window is how many segments a receiver holds unread: at most 512 KiB.
	window        = 16
	initialFlight = 4
	minFlight     = 2 // however many are lost
	minProbeWait  = 500 * time.Millisecond
	maxProbeWait  = 4 * time.Second
	// patience is how long a sender waits for any answer.
	patience = 30 * time.Second
)

// sender is the sending half of a stream. It has no clock and does no I/O.
type sender struct {
	unsent   []byte
	ending   bool // no more will be written
	ended    bool // the last segment has been made
	sequence uint32
	limit    uint32
	serial   uint32
	flight   []*sent
	allowed  int    // how many segments may be in flight
	cutAt    uint32 // losses up to this serial have been answered by halving allowed

	roundTrip    time.Duration
	probeWait    time.Duration
	probeAt      time.Time
	waitingSince time.Time // zero unless an answer is due
}

type sent struct {
	segment
	at   time.Time
	lost bool
}

// due returns what should be sent now: repeats, new data, and a probe after silence.
func (s *sender) due(now time.Time) (out []segment) {
	for s.hasMore() && len(s.flight) < s.allowed && before(s.sequence, s.limit) {
		n := min(len(s.unsent), maxPayload)
		fresh := segment{flags: flagData, sequence: s.sequence, payload: s.unsent[:n:n]}
		s.unsent = s.unsent[n:]
		if s.ending && len(s.unsent) == 0 {
			fresh.flags |= flagEnd
			s.ended = true
		}
		s.sequence++
		s.flight = append(s.flight, &sent{segment: fresh, lost: true}) // so that the loop below sends it
	}
	for _, each := range s.flight {
		if each.lost {
			s.serial++
			each.serial = s.serial
			each.at = now
			each.lost = false
			out = append(out, each.segment)
		}
	}
	switch {
	case s.idle():
		s.waitingSince = time.Time{}
	case s.waitingSince.IsZero():
		s.waitingSince = now
		s.probeWait = min(max(2*s.roundTrip, minProbeWait), maxProbeWait)
		s.probeAt = now.Add(s.probeWait)
	case !now.Before(s.probeAt):
		s.serial++
		s.probeWait = min(s.probeWait*3/2, maxProbeWait)
		s.probeAt = now.Add(s.probeWait)
		out = append(out, segment{flags: flagProbe, serial: s.serial})
	}
	return out
}

// hasMore reports whether there are bytes, or the end of the stream, still to put in a segment.
func (s *sender) hasMore() bool {
	owesEnd := s.ending && !s.ended
	return len(s.unsent) > 0 || owesEnd
}

func (s *sender) idle() bool {
	return len(s.flight) == 0 && len(s.unsent) == 0 && s.ending == s.ended
}

func (s *sender) acknowledge(ack segment, now time.Time) {
	if before(s.limit, ack.limit) {
		s.limit = ack.limit
	}
	inFlight := len(s.flight)
	s.flight = slices.DeleteFunc(s.flight, func(each *sent) bool {
		if before(each.sequence, ack.next) || ack.beyond>>(each.sequence-ack.next)&1 != 0 {
			if each.serial == ack.echo {
				s.roundTrip = now.Sub(each.at)
			}
			s.allowed = min(s.allowed+1, window)
			return true
		}
		if before(each.serial, ack.echo) {
			each.lost = true
			if before(s.cutAt, each.serial) {
				s.allowed = max(s.allowed/2, minFlight)
				s.cutAt = s.serial
			}
		}
		return false
	})
	// Any word shows that the other end is alive, but only progress puts off the next probe: its own traffic
	// must not hide the loss of our last segment.
	if len(s.flight) < inFlight {
		s.waitingSince = time.Time{}
	} else if !s.waitingSince.IsZero() {
		s.waitingSince = now
	}
}

// receiver is the receiving half of a stream.
type receiver struct {
	held    [window]*segment // by sequence number, modulo the window
	read    uint32           // the first segment not read to its end
	next    uint32           // the first segment that has not arrived
	echo    uint32
	offered uint32 // the limit that the sender was last told
	owesAck bool
	ended   bool // the last segment has been read
}

func (r *receiver) accept(s segment) {
	if s.flags&(flagData|flagProbe) == 0 {
		return
	}
	r.owesAck = true
	if before(r.echo, s.serial) {
		r.echo = s.serial
	}
	if s.flags&flagData != 0 && s.sequence-r.read < window && r.held[s.sequence%window] == nil {
		r.held[s.sequence%window] = &s
	}
	for r.next-r.read < window && r.held[r.next%window] != nil {
		r.next++
	}
}

// take moves bytes that are in order into p, or discards them all if p is nil.
func (r *receiver) take(p []byte) (n int) {
	for r.read != r.next && !r.ended && (p == nil || n < len(p)) {
		s := r.held[r.read%window]
		copied := copy(p[n:], s.payload)
		n += copied
		s.payload = s.payload[copied:]
		if p == nil || len(s.payload) == 0 {
			r.ended = s.flags&flagEnd != 0
			r.held[r.read%window] = nil
			r.read++
		}
	}
	if r.read+window-r.offered >= window/2 {
		r.owesAck = true
	}
	return n
}

// stamp writes the acknowledgement into an outgoing segment.
func (r *receiver) stamp(s *segment) {
	r.offered = r.read + window
	r.owesAck = false
	s.next = r.next
	s.limit = r.offered
	s.echo = r.echo
	for sequence := r.next; sequence != r.offered; sequence++ {
		if r.held[sequence%window] != nil {
			s.beyond |= 1 << (sequence - r.next)
		}
	}
}
