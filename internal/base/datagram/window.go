package datagram

import "time"

// A packet is lost because the channel is full or because the signal is weak, and only the first is a reason to slow
// down. A full channel has a queue, which shows in the round trip. So a loss counts only while there is a queue, and
// then the window behaves like TCP's, which makes it fair to TCP and to itself.

const (
	initialWindow = 4 << 10
	// leastPackets keeps a slow link busy while an acknowledgement comes back.
	leastPackets = 2

	// There is a queue if packets wait for queueingFrom, or if queueingBytes of this stream's are waiting. The second is
	// for a fast link, whose whole queue may be shorter than the first.
	queueingFrom  = 30 * time.Millisecond
	queueingBytes = 24 << 10
	// A round trip over longestTrip counts as a loss, or an urgent message would wait for as long as the queue is deep.
	// It is the same for every stream in the queue, whenever each began, and so treats them alike.
	longestTrip = 300 * time.Millisecond

	// A window that shrinks to 7/10, and grows by half a packet each round trip, takes the same share as TCP's.
	shrinkTenths = 7

	// A shortest round trip over suspectFrom may include a queue that was there from the start. The window then dips to
	// its least, after firstDipAfter round trips and at doubling intervals, to see whether the trip gets shorter.
	suspectFrom                 = 10 * time.Millisecond
	firstDipAfter, lastDipAfter = 4, 64
)

// window says how many bytes may be on their way.
type window struct {
	bytes int
	// starting is set until a queue is first seen. Meanwhile the window doubles with each round trip.
	starting bool
	// shrunkAt is the last packet that was sent before the window last shrank. Losses up to it have been answered.
	shrunkAt int64

	trips roundTrips

	roundEnds      int64 // the number of the packet whose echo ends this round trip
	roundsSinceDip int
	dipAfter       int
	dipping        bool
}

func newWindow() window { return window{bytes: initialWindow, starting: true, dipAfter: firstDipAfter} }

// allows reports whether another packet may be sent.
func (w *window) allows(inFlight, packetSize int) bool {
	least := leastPackets * packetSize
	if w.dipping {
		return inFlight+packetSize <= least
	}
	return inFlight+packetSize <= max(w.bytes, least)
}

// wait is how long the latest packet spent in queues.
func (w *window) wait() time.Duration { return w.trips.latest - w.trips.least }

// tripLimit is longestTrip, except on a link whose shortest trip is nearly that long.
func (w *window) tripLimit() time.Duration { return max(longestTrip, w.trips.least*5/4) }

func (w *window) queueing() bool {
	if w.wait() >= queueingFrom {
		return true
	}
	ownBytesWaiting := int64(w.bytes) * int64(w.wait()) / int64(max(w.trips.latest, 1))
	return ownBytesWaiting >= queueingBytes
}

// acknowledged grows the window for bytes that were sent while it was what held the stream back.
func (w *window) acknowledged(bytes, packetSize int) {
	if w.dipping {
		return
	}
	w.starting = w.starting && w.wait() < queueingFrom
	growth := packetSize * bytes / (2 * w.bytes)
	switch {
	case w.starting:
		growth = bytes
	case !w.queueing():
		growth = max(growth, bytes/4)
	}
	w.bytes = min(w.bytes+growth, receiveWindow)
}

// lost is told of a lost packet, and of the last to have been sent.
func (w *window) lost(number, lastSent int64, packetSize int) {
	if w.queueing() {
		w.shrink(number, lastSent, packetSize)
	}
}

func (w *window) shrink(number, lastSent int64, packetSize int) {
	if number <= w.shrunkAt {
		return
	}
	w.starting = false
	w.shrunkAt = lastSent
	tenths := shrinkTenths
	if w.trips.latest >= 2*w.tripLimit() {
		tenths = shrinkTenths / 2 // the link is far slower than it seemed
	}
	w.bytes = max(w.bytes*tenths/10, leastPackets*packetSize)
}

// echoed is told of each round trip that is measured.
func (w *window) echoed(trip time.Duration, number, lastSent int64, packetSize int) {
	w.trips.add(trip)
	if trip >= w.tripLimit() {
		w.shrink(number, lastSent, packetSize)
	}
	if number < w.roundEnds {
		return
	}
	w.roundEnds = lastSent + 1
	w.roundsSinceDip++
	switch {
	case w.dipping:
		w.dipping = false
		w.roundsSinceDip = 0
		w.dipAfter = min(2*w.dipAfter, lastDipAfter)
	case w.trips.least > suspectFrom && w.roundsSinceDip >= w.dipAfter:
		w.dipping = true
	}
}

// roundTrips sums up the times from sending a packet to hearing its echo. It is zero until the first.
type roundTrips struct {
	latest, least, smooth, variation time.Duration
}

func (r *roundTrips) add(trip time.Duration) {
	trip = max(trip, time.Microsecond)
	// A link that turns out to be far slower is believed at once, or probes would pile up on it.
	if r.latest == 0 || trip > 4*r.smooth {
		r.smooth, r.variation = trip, trip/4
	}
	if r.latest == 0 || trip < r.least {
		r.least = trip
	}
	r.latest = trip
	r.variation += ((trip - r.smooth).Abs() - r.variation) / 4
	r.smooth += (trip - r.smooth) / 8
}
