package sim

import (
	"slices"
	"time"
)

const (
	// lostAfter is how long a node takes to notice that a neighbour has gone. It waits for four and a half beacons
	// from the last one that it heard, which on average came half a beacon before the two parted.
	lostAfter = 4 * beaconInterval
	// answerAfter is how soon a node answers a new neighbour's beacon.
	answerAfter = time.Millisecond
	// patience is how long a connection with work in hand outlasts its link.
	patience = 6 * time.Second
)

// link is two nodes, from when they come into range until they notice that they have parted.
type link struct {
	*world
	pair [2]int32
	ends [2]peer // each node's view of the other
	// exchanges are the ends of its connection. They are made for the first, and used again for each later one.
	exchanges *[2]exchange
	met       bool
	inRange   bool
	changes   int // counts its cuts and restorations

	// sender is the exchange whose packet is in the air, if any. The packet has so many bytes of frames.
	sender  *exchange
	bytes   int
	landing alarm

	// A connection is closed once it has been idle for linger since lastPacket.
	linger     time.Duration
	lastPacket time.Duration
	closing    alarm
}

func newLink(w *world, pair [2]int32) *link {
	l := &link{world: w, pair: pair}
	l.landing = newAlarm(w, l.land)
	l.closing = newAlarm(w, l.closeIfIdle)
	for i := range l.ends {
		l.ends[i] = peer{link: l, node: w.nodes[pair[i]], other: w.nodes[pair[1-i]], reverse: &l.ends[1-i]}
	}
	l.restore()
	return l
}

// unlessChanged does something after a wait, unless the link has been cut or restored meanwhile.
func (l *link) unlessChanged(wait time.Duration, do func()) {
	changes := l.changes
	l.after(wait, func() {
		if l.changes == changes {
			do()
		}
	})
}

// restore brings the nodes into range. They notice at the next beacon of either.
func (l *link) restore() {
	l.inRange = true
	l.changes++
	listener, speaker := &l.ends[0], &l.ends[1]
	nextBeacon := func(p *peer) time.Duration { return draw(p.node.key, l.now, beaconInterval) }
	if nextBeacon(listener) < nextBeacon(speaker) {
		listener, speaker = speaker, listener
	}
	speaker.node.unheardBy = append(speaker.node.unheardBy, listener)
	listener.node.unheardBy = append(listener.node.unheardBy, speaker)
	l.unlessChanged(nextBeacon(speaker), speaker.node.greet)
}

// greet is a beacon, as the nodes hear it that have just come into range. Each of them answers with a beacon of its
// own, which its other new neighbours hear too. So a node that joins a crowd meets all of it at once.
func (n *node) greet() {
	for len(n.unheardBy) > 0 {
		listener := n.unheardBy[0]
		listener.link.stopWaiting()
		listener.link.meet(listener, listener.reverse)
		n.after(answerAfter, listener.node.greet)
	}
}

// stopWaiting notes that neither node is waiting for the other's first beacon any more.
func (l *link) stopWaiting() {
	for i := range l.ends {
		n := l.ends[i].node
		n.unheardBy = slices.DeleteFunc(n.unheardBy, func(p *peer) bool { return p.link == l })
	}
}

// meet is the listener hearing the speaker's beacon, and answering it.
func (l *link) meet(listener, speaker *peer) {
	for _, p := range []*peer{listener, speaker} {
		if !l.met {
			p.meet()
		}
		p.hearBeacons()
		p.node.stir()
	}
	// The node with the higher ID waits for the other to call.
	caller := listener
	if speaker.node.key < listener.node.key {
		caller = speaker
	}
	differ := caller.digests != caller.node.shelves.Digests
	asBefore := caller.familiar && caller.reverse.familiar
	if !l.met && (differ && !asBefore || caller.hasNews() || caller.reverse.hasNews()) {
		const background = false
		caller.call(background)
	}
	l.met = true
	listener.node.review()
	speaker.node.review()
	listener.node.useRadio()
}

// cut takes the nodes out of range. The packet that is in the air is lost.
func (l *link) cut() {
	l.changes++
	l.stopWaiting()
	if !l.met {
		delete(l.links, l.pair)
		return
	}
	for i := range l.ends {
		l.ends[i].hearBeacons()
	}
	l.inRange = false
	if l.sender != nil {
		l.landing.cancel()
		l.releaseRadios()
	}
	l.unlessChanged(lostAfter, func() {
		if l.ends[0].exchange == nil {
			l.part()
		} else {
			l.unlessChanged(patience-lostAfter, l.part)
		}
	})
}

// part is both nodes noticing that the other has gone.
func (l *link) part() {
	delete(l.links, l.pair)
	l.closeConnection()
	if l.exchanges != nil {
		l.spares = append(l.spares, l.exchanges)
	}
	for i := range l.ends {
		p, n := &l.ends[i], l.ends[i].node
		n.peers = slices.DeleteFunc(n.peers, func(each *peer) bool { return each == p })
		p.reviewing.cancel()
		p.remember()
		n.policy.Lost(l.now, p.other.key)
		if len(n.peers) > 0 {
			n.stir()
			n.review()
		}
	}
}

// useRadio starts a packet to or from the node if its radio is free: the one that has waited longest, of those whose
// other radio is free too.
func (n *node) useRadio() {
	if n.radioBusy {
		return
	}
	var first *exchange
	for _, p := range n.peers {
		if p.exchange == nil || p.other.radioBusy || !p.link.inRange {
			continue
		}
		for _, x := range [...]*exchange{p.exchange, p.exchange.remote} {
			if x.turn != 0 && (first == nil || x.turn < first.turn) {
				first = x
			}
		}
	}
	if first != nil {
		first.link.launch(first)
	}
}

// launch puts an exchange's next packet, which is one Noise record, in the air.
func (l *link) launch(x *exchange) {
	l.sender, l.bytes = x, min(x.unsent, recordContent)
	x.node.radioBusy, x.other.radioBusy = true, true
	seconds := float64(l.bytes+recordOverhead) / float64(l.options.Rate)
	l.landing.ringBy(l.now + time.Duration(seconds*float64(time.Second)))
}

// land ends the packet's time in the air.
func (l *link) land() {
	l.lastPacket = l.now
	l.result.ControlBytes += recordOverhead
	l.result.LinkBytes += int64(l.bytes + recordOverhead)
	l.sender.sent(l.bytes)
	l.releaseRadios()
	if l.idle() {
		l.closing.ringBy(l.now + l.linger)
	}
}

func (l *link) releaseRadios() {
	from, to := l.sender.node, l.sender.other
	l.sender = nil
	from.radioBusy, to.radioBusy = false, false
	from.useRadio()
	to.useRadio()
}

// idle reports whether a connection is open, and neither end has anything to send or to wait for.
func (l *link) idle() bool {
	x := l.ends[0].exchange
	return x != nil && x.idle() && x.remote.idle()
}

func (l *link) closeIfIdle() {
	if !l.idle() {
		return
	}
	if due := l.lastPacket + l.linger; l.now < due {
		l.closing.ringBy(due)
		return
	}
	l.closeConnection()
}

func (l *link) closeConnection() {
	for i := range l.ends {
		if x := l.ends[i].exchange; x != nil {
			x.close()
		}
	}
}
