package datagram

import (
	"bytes"
	"cmp"
	"slices"
	"time"
)

const (
	// A probe follows silence for a round trip and probeMargin, or for firstProbeWait while the trip is unknown.
	probeMargin, firstProbeWait = 3 * time.Millisecond, 40 * time.Millisecond
	// After quickProbes in a row the wait grows steeply, up to longestProbeWait or the trip itself, since on a link
	// that has turned out to be slow each adds to the queue. Where packets are being lost, more go unanswered by
	// chance.
	quickProbes, quickProbesIfLossy = 4, 10
	longestProbeWait                = time.Second
	slowFrom                        = 100 * time.Millisecond
	// A packet is lost once one that is overtakenBy later has been heard, or once any later one has and it is late.
	overtakenBy = 3
	// hopelessAfter is more losses in a row than finding the size of packet takes.
	hopelessAfter = 64
	// maxRemembered is how many packets' times are kept for their echoes, when no data of theirs is in flight.
	maxRemembered = 64
	// acksPerWindow is how many acknowledgements a window of packets asks for, while none is being lost.
	acksPerWindow = 4
	// lossyFor is for how many packets after a loss each asks for its own, since those get lost too.
	lossyFor = 32
)

// sender is the sending half of a stream. It has no clock and does no I/O.
type sender struct {
	held  bytes.Buffer // from the first byte that has not been acknowledged
	first int64        // the offset of that byte
	fresh int64        // the first that has never been sent
	room  int64        // the first that the receiver has no room for
	lost  []span       // to be sent again, in order

	number   int64  // of the last packet
	echo     int64  // the highest that the receiver has heard
	flight   []sent // in order
	inFlight int    // their bytes

	window     window
	sizes      sizes
	unasked    int   // bytes sent since a packet asked to be acknowledged at once
	lossyUntil int64 // a packet's number

	probeAt time.Time // zero unless an answer is due
	probes  int       // since the last answer
	// lostInARow counts the packets of data that have been lost since one arrived.
	lostInARow int
}

// sent is a packet that has been neither acknowledged nor given up for lost.
type sent struct {
	span
	number int64
	size   int
	at     time.Time
	trial  bool // of a larger size
	filled bool // the window was at least half full
}

func newSender() sender {
	return sender{room: receiveWindow, window: newWindow(), sizes: sizes{rung: firstRung}}
}

func (s *sender) end() int64  { return s.first + int64(s.held.Len()) }
func (s *sender) unsent() int { return int(s.end() - s.fresh) }

// due returns the bytes that should go next. They are none if the window or the receiver is full.
func (s *sender) due() span {
	switch {
	case !s.window.allows(s.inFlight, s.sizes.current()):
		return span{}
	case len(s.lost) > 0:
		return s.lost[0]
	}
	return span{s.fresh, max(s.fresh, min(s.end(), s.room))}
}

// fill adds what is due to a packet that has so many bytes of header already.
func (s *sender) fill(p *packet, header int, broadcast bool, now time.Time) {
	part := s.due()
	header += numberedSize
	size := min(s.sizes.current(), MaxBroadcast)
	if !broadcast {
		size = s.sizes.next(header + part.length())
	}
	trial := size > s.sizes.current()
	part.to = min(part.to, part.from+int64(size-header))
	if len(s.lost) > 0 {
		s.lost[0].from = part.to
		s.lost = slices.DeleteFunc(s.lost, isEmpty)
	} else {
		s.fresh = part.to
	}
	p.payload = s.held.Bytes()[part.from-s.first:][:part.length()]
	s.inFlight += header + part.length()
	s.unasked += header + part.length()
	filled := 2*s.inFlight >= s.window.bytes
	windowIsFull := !s.window.allows(s.inFlight, s.sizes.current())
	askNow := windowIsFull || s.number < s.lossyUntil || s.unasked >= s.window.bytes/acksPerWindow
	s.launch(p, sent{span: part, size: header + part.length(), trial: trial, filled: filled}, askNow, now)
}

func isEmpty(s span) bool { return s.to <= s.from }

// owesProbe reports whether an answer is overdue, or a dip has drained the stream.
func (s *sender) owesProbe(now time.Time) bool {
	return isDue(s.probeAt, now) || s.window.awaitsProbe() && s.inFlight == 0
}

// probe makes a packet ask for an acknowledgement, which shows what has been lost.
func (s *sender) probe(p *packet, now time.Time) {
	s.probes++
	s.launch(p, sent{span: span{s.fresh, s.fresh}}, true, now)
	if s.window.awaitsProbe() && s.inFlight == 0 {
		s.window.dip.probe = s.number
	}
}

func (s *sender) launch(p *packet, record sent, askNow bool, now time.Time) {
	s.number++
	record.number, record.at = s.number, now
	if len(s.flight) >= maxRemembered && isEmpty(record.span) {
		s.flight = slices.DeleteFunc(s.flight, func(old sent) bool {
			return isEmpty(old.span) && old.number <= s.number-maxRemembered
		})
	}
	s.flight = append(s.flight, record)
	p.flags |= flagNumbered
	p.number = uint16(s.number)
	p.offset = uint32(record.from)
	s.probeAt = now.Add(s.probeWait())
	if askNow {
		p.flags |= flagAckNow
		s.unasked = 0
	} else {
		s.probeAt = s.probeAt.Add(ackDelay)
	}
}

func (s *sender) probeWait() time.Duration {
	trips := &s.window.trips
	wait := firstProbeWait
	if trips.latest != 0 {
		wait = trips.smooth + 2*trips.variation + probeMargin
	}
	lossy := s.number < s.lossyUntil
	// On a slow link that is losing packets, a probe costs far less than the time that the link would stand idle.
	if lossy && trips.smooth > slowFrom && s.probes < quickProbes {
		return trips.smooth / 2
	}
	longest := max(wait, longestProbeWait)
	quick := quickProbes
	if lossy {
		quick = quickProbesIfLossy
	}
	for i := quick; i < s.probes && wait < longest; i++ {
		wait = wait * 5 / 2
	}
	return min(wait, longest)
}

// acknowledge ignores an ack that is older than one before it, or that names what was never sent.
func (s *sender) acknowledge(a *ack, now time.Time) {
	echo := fullNumber(a.echo, s.number)
	next := fullOffset(a.next, s.first)
	if echo < s.echo || echo > s.number || next < s.first || next > s.fresh {
		return
	}
	room := next - int64(a.unread) + receiveWindow
	news := echo > s.echo || room > s.room
	if echo > s.echo {
		s.measure(echo, time.Duration(a.delay)*time.Millisecond, now)
	}
	wasSending := next > s.first || s.inFlight > 0
	s.echo = echo
	s.room = max(s.room, room)
	s.held.Next(int(next - s.first))
	s.first = next
	s.flight = slices.DeleteFunc(s.flight, func(packet sent) bool { return s.settle(packet, a, now) })
	s.tidyLost(a)
	// A receiver that stays full, or a link that passes only probes, is tried less and less often.
	if news && wasSending && s.lostInARow < hopelessAfter {
		s.probes = 0
	}
	switch {
	case s.held.Len() == 0 && s.inFlight == 0 && !s.window.dip.underWay:
		s.probeAt = time.Time{}
		s.probes = 0
	case news:
		s.probeAt = now.Add(s.probeWait())
		if s.unasked > 0 {
			s.probeAt = s.probeAt.Add(ackDelay)
		}
	}
}

func (s *sender) measure(echo int64, delay time.Duration, now time.Time) {
	byNumber := func(packet sent, number int64) int { return cmp.Compare(packet.number, number) }
	at, found := slices.BinarySearchFunc(s.flight, echo, byNumber)
	if !found {
		return
	}
	trip := now.Sub(s.flight[at].at)
	if delay <= min(trip, 2*ackDelay) {
		s.window.echoed(trip-delay, echo, s.number, s.sizes.current())
	}
}

// has reports whether the latest ack covers some bytes.
func (s *sender) has(a *ack, part span) bool {
	covers := func(held span) bool { return s.first+held.from <= part.from && part.to <= s.first+held.to }
	return part.to <= s.first || slices.ContainsFunc(a.spans, covers)
}

// settle reports whether a packet's fate is now known.
func (s *sender) settle(packet sent, a *ack, now time.Time) bool {
	trips := &s.window.trips
	late := now.Sub(packet.at) > trips.latest+max(trips.least/4, time.Millisecond)
	switch {
	case isEmpty(packet.span):
		return packet.number <= s.echo
	case packet.number > s.echo:
		return false
	case s.has(a, packet.span):
		s.lostInARow = 0
		s.sizes.acknowledged(packet.size, packet.trial)
		if packet.filled {
			s.window.acknowledged(packet.size, s.sizes.current())
		}
	case s.echo-packet.number >= overtakenBy || late || packet.number == s.echo:
		s.giveUp(packet)
	default:
		return false
	}
	s.inFlight -= packet.size
	return true
}

func (s *sender) giveUp(packet sent) {
	s.lost = append(s.lost, packet.span)
	s.lostInARow++
	s.sizes.lost(packet.size, packet.trial)
	if !packet.trial {
		s.lossyUntil = s.number + lossyFor
		s.window.lost(packet.number, s.number, s.sizes.current())
	}
}

// tidyLost drops what has arrived after all, and puts the rest in order.
func (s *sender) tidyLost(a *ack) {
	s.lost = slices.DeleteFunc(s.lost, func(part span) bool { return s.has(a, part) })
	slices.SortFunc(s.lost, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	joined := s.lost[:0]
	for _, part := range s.lost {
		part.from = max(part.from, s.first)
		last := len(joined) - 1
		if last >= 0 && joined[last].to == part.from {
			joined[last].to = part.to
		} else {
			joined = append(joined, part)
		}
	}
	s.lost = joined
}
