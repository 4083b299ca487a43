package datagram

import (
	"net/netip"
	"time"
)

const (
	// MaxBroadcast is the largest packet that is broadcast.
	MaxBroadcast = 1180
	// Broadcasts are slow and take everyone's air, so a stream makes at most so many bytes of them.
	broadcastBudget = 48 << 10
	// broadcastAfter is how many probes must go unanswered first.
	broadcastAfter = 2
	// retryDirectEvery spaces the packets that go both ways, to find out whether ARP has been answered.
	retryDirectEvery = 100 * time.Millisecond
	// maxBatch and maxBatchBytes are the most that Linux sends in one call.
	maxBatch, maxBatchBytes = 64, 63 << 10
)

// Socket is where packets leave. Its methods must not wait, and may drop what they cannot send.
type Socket interface {
	// Send sends packets that lie end to end. Each has the same size, but the last may be shorter. Answering is set if
	// the address is known to be reached at this moment.
	Send(to netip.AddrPort, packets []byte, size int, answering bool)
	// Broadcast sends one packet so that it needs no ARP. It reports false if the socket cannot.
	Broadcast(to netip.AddrPort, packet []byte) bool
}

// way takes a stream's packets to its other end.
type way struct {
	socket Socket
	to     netip.AddrPort

	heardDirectly   bool // this end has had a packet that was not broadcast
	reachesDirectly bool // and so has the other
	broadcasting    bool
	broadcastBytes  int
	triedDirectly   time.Time
	answering       bool // an acknowledgement has come since the last batch

	// The packets that will go in one call.
	batch     []byte
	batchSize int
}

func (w *way) hear(p *packet, broadcast bool) {
	w.heardDirectly = w.heardDirectly || !broadcast
	w.reachesDirectly = w.reachesDirectly || p.has(flagDirect)
	w.broadcasting = (w.broadcasting || broadcast) && !w.reachesDirectly
	w.answering = p.has(flagAck) && w.reachesDirectly
}

// unanswered is told how many probes in a row have been sent.
func (w *way) unanswered(probes int) {
	w.broadcasting = w.broadcasting || probes > broadcastAfter && !w.reachesDirectly
}

// add sends a packet, or keeps it until flush.
func (w *way) add(p *packet, now time.Time) {
	if w.heardDirectly {
		p.flags |= flagDirect
	}
	before := len(w.batch)
	w.batch = p.appendTo(w.batch)
	encoded := w.batch[before:]
	if w.broadcast(encoded) {
		if now.Sub(w.triedDirectly) < retryDirectEvery {
			w.batch = w.batch[:before]
			return
		}
		w.triedDirectly = now
	}
	if before > 0 && len(encoded) > w.batchSize {
		w.send(w.batch[:before])
		w.batch = append(w.batch[:0], encoded...)
		before = 0
	}
	if before == 0 {
		w.batchSize = len(encoded)
	}
	full := len(w.batch) >= maxBatch*w.batchSize || len(w.batch)+MaxPacket > maxBatchBytes
	if full || len(encoded) < w.batchSize {
		w.flush()
	}
}

func (w *way) broadcast(encoded []byte) bool {
	if !w.broadcasting || len(encoded) > MaxBroadcast || w.broadcastBytes >= broadcastBudget {
		return false
	}
	w.broadcastBytes += len(encoded)
	return w.socket.Broadcast(w.to, encoded)
}

func (w *way) flush() {
	if len(w.batch) > 0 {
		w.send(w.batch)
		w.batch = w.batch[:0]
	}
}

func (w *way) send(packets []byte) {
	w.socket.Send(w.to, packets, w.batchSize, w.answering)
	w.answering = false
}
