package datagram

import "time"

// A packet is lost because the channel is full or because the signal is weak, and only the first is a reason to slow
// down. A full channel has a queue, which shows in the round trip. So a loss counts only while there is a queue, and
// then the window behaves like TCP's, which makes it fair to TCP and to itself.

const (
	initialWindow = 4 << 10
	// leastPackets keeps a slow link busy while an acknowledgement comes back.
	leastPackets = 2
	// A window that shrinks to 7/10, and grows by half a packet each round trip, takes the same share as TCP's.
	shrinkTenths = 7

	// There is a queue if packets wait for shortWait. A loss without even that shows that the signal is weak, and for
	// the next weakFor packets the stream keeps up a longer queue, of lossyWait: enough packets in flight that some get
	// through.
	shortWait, lossyWait = 8 * time.Millisecond, 50 * time.Millisecond
	weakFor              = 512
	// On a link whose shortest trip is over suspectFrom, that may include a queue which was there from the start, and a
	// short wait proves nothing. There is a queue if packets wait for distantWait more, and the signal counts as weak
	// only if weakFrom of them are lost.
	weakFrom                 = 0.08
	suspectFrom, distantWait = 10 * time.Millisecond, 30 * time.Millisecond
	// On a fast link the whole queue may be shorter than any of those, so there is also one if it has queueingBytes of
	// this stream's.
	queueingBytes = 24 << 10
	// Where over overloadedFrom of the last lossMemory packets are lost, any wait at all means a short queue that
	// overflows, and the window may shrink to one packet.
	overloadedFrom, lossMemory = 0.42, 64

	// It counts as a loss if the stream's own packets lengthen the trip by longestOwnWait, or an urgent message would
	// wait for as long as the queue is deep. If others make it contestedFrom or more, giving way would only starve
	// this stream. The limit is then longestTrip, which is the same for all and so treats them alike.
	longestOwnWait             = 200 * time.Millisecond
	contestedFrom, longestTrip = 300 * time.Millisecond, 800 * time.Millisecond

	// To tell its own queue from the link's delay and from others' packets, a stream dips: it lets its packets drain,
	// and times a probe. It does so only when in doubt, after firstDipAfter round trips. The interval grows while dips
	// show nothing new.
	firstDipAfter, lastDipAfter = 2, 64
)

// window says how many bytes may be on their way.
type window struct {
	bytes int
	// starting is set until a queue is first seen. Meanwhile the window doubles with each round trip.
	starting bool
	// shrunkAt is the last packet that was sent before the window last shrank. Losses up to it have been answered.
	shrunkAt int64
	// weakLeft is for how many more packets the signal counts as weak.
	weakLeft int
	lossRate float64
	// othersTrip is how long a trip took in the last dip.
	othersTrip time.Duration

	trips roundTrips
	dip   dip
}

type dip struct {
	roundEnds int64 // the number of the packet whose echo ends this round trip
	rounds    int   // since the last
	after     int
	underWay  bool
	probe     int64 // the number of the first probe since the stream drained
}

func newWindow() window {
	return window{bytes: initialWindow, starting: true, dip: dip{after: firstDipAfter}}
}

// allows reports whether another packet may be sent.
func (w *window) allows(inFlight, packetSize int) bool {
	return !w.dip.underWay && inFlight+packetSize <= max(w.bytes, w.least(packetSize))
}

func (w *window) overloaded() bool { return w.lossRate > overloadedFrom }

func (w *window) least(packetSize int) int {
	if w.overloaded() {
		return packetSize
	}
	return leastPackets * packetSize
}

// wait is how long the latest packet spent in queues.
func (w *window) wait() time.Duration { return w.trips.latest - w.trips.least }

func (w *window) queueing() bool {
	longEnough := shortWait
	switch {
	case w.overloaded():
	case w.trips.least > suspectFrom:
		longEnough = distantWait
	case w.weakLeft > 0:
		longEnough = lossyWait
	}
	ownBytesWaiting := int64(w.bytes) * int64(w.wait()) / int64(max(w.trips.latest, 1))
	return w.wait() >= longEnough || ownBytesWaiting >= queueingBytes
}

func (w *window) tripLimit() time.Duration {
	if w.othersTrip < contestedFrom {
		return w.othersTrip + longestOwnWait
	}
	return max(longestTrip, w.trips.least+longestOwnWait)
}

// acknowledged grows the window for bytes that were sent while it was what held the stream back.
func (w *window) acknowledged(bytes, packetSize int) {
	w.weakLeft = max(w.weakLeft-1, 0)
	w.lossRate -= w.lossRate / lossMemory
	w.starting = w.starting && w.wait() < distantWait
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
	w.lossRate += (1 - w.lossRate) / lossMemory
	// Streams that share a deep queue lose few packets, and one that came late may never have seen that queue shorter.
	unproven := w.trips.least > suspectFrom && w.lossRate < weakFrom
	if w.queueing() || unproven {
		w.shrink(number, lastSent, packetSize)
	} else if w.wait() < shortWait {
		w.weakLeft = weakFor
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
	w.bytes = max(w.bytes*tenths/10, w.least(packetSize))
}

// echoed is told of each round trip that is measured.
func (w *window) echoed(trip time.Duration, number, lastSent int64, packetSize int) {
	w.trips.add(trip)
	d := &w.dip
	if d.probe != 0 && number >= d.probe {
		w.endDip(trip)
	}
	tooLong := trip >= w.tripLimit()
	if number >= d.roundEnds && !d.underWay {
		d.roundEnds = lastSent + 1
		d.rounds++
	}
	inDoubt := tooLong || w.trips.least > suspectFrom || w.othersTrip > distantWait
	// A trip that is too long may be others' doing, so the window shrinks for it only once that is ruled out.
	after := d.after
	if tooLong && trip < longestTrip {
		after = min(after, 2*firstDipAfter)
	}
	d.underWay = d.underWay || inDoubt && d.rounds >= after
	if tooLong && (!d.underWay || trip >= longestTrip) {
		w.shrink(number, lastSent, packetSize)
	}
}

// awaitsProbe reports whether a dip needs its probe, once nothing is in flight.
func (w *window) awaitsProbe() bool { return w.dip.underWay && w.dip.probe == 0 }

func (w *window) endDip(othersTrip time.Duration) {
	after := min(2*w.dip.after, lastDipAfter)
	if othersTrip > w.othersTrip*3/2+longestOwnWait/2 {
		after = 2 * firstDipAfter
	}
	w.othersTrip = othersTrip
	w.dip = dip{roundEnds: w.dip.roundEnds, after: after}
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
