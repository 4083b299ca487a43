package sim

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// The daemon's sizes on the wire, in bytes.
const (
	handshakeBytes    = 1000 // TCP, Noise and greetings, both ways
	frameBytes        = 24
	idBytes           = 16
	headerBytes       = 230
	announcementBytes = 200
	receiptBytes      = 216
)

// urgency orders a node's jobs.
type urgency uint8

const (
	control urgency = iota
	wanted
	relay
)

// link is a contact between two nodes, which does one job at a time.
type link struct {
	*world
	sides     [2]side
	connected bool
	down      bool
	first     int   // the side to ask first for a transfer
	owed      int64 // control bytes that delay the next job

	working  bool
	started  time.Duration // when the payload begins
	transfer transfer      // zero for a control job
}

type transfer struct {
	giver *side
	held  *held
	state routing.Copy
}

func connect(a, b *node) {
	l := &link{world: a.world}
	for i, n := range []*node{a, b} {
		s := &l.sides[i]
		*s = side{link: l, node: n, peer: []*node{b, a}[i], reverse: &l.sides[1-i], heard: l.now - beaconInterval}
		n.sides = append(n.sides, s)
	}
	for i := range l.sides {
		l.sides[i].hear()
		l.sides[i].node.stir()
	}
	a.serve()
}

func (l *link) cut() {
	l.down = true
	if t := l.transfer; l.working && t.held != nil && l.now > l.started {
		sent := int64((l.now - l.started).Seconds() * float64(l.options.Rate))
		if whole := sent / message.ChunkSize * message.ChunkSize; whole > 0 && t.held.id >= l.expired {
			t.giver.peer.chunks[t.held.id] += whole
		}
	}
	for i := range l.sides {
		s := &l.sides[i]
		s.hear()
		s.node.sides = slices.DeleteFunc(s.node.sides, func(other *side) bool { return other == s })
		s.node.policy.Lost(l.now, s.peer.key)
		s.node.stir()
	}
	if l.working {
		l.release()
	}
}

// start begins a job of the given urgency, if there is one.
func (l *link) start(u urgency) bool {
	if u == control {
		return l.startControl()
	}
	for range l.sides {
		l.first = 1 - l.first
		if s := &l.sides[l.first]; l.connected {
			if h := s.next(u); h != nil {
				l.startTransfer(s, h)
				return true
			}
		}
	}
	return false
}

func (l *link) startControl() bool {
	a, b := l.sides[0].node, l.sides[1].node
	opening := !l.connected && a.dataDigest != b.dataDigest
	news := [2]bool{l.sides[0].hasNews(), l.sides[1].hasNews()}
	if !opening && !news[0] && !news[1] && a.controlDigest == b.controlDigest {
		return false
	}
	if !l.connected {
		l.charge(handshakeBytes)
	}
	for i := range l.sides {
		s := &l.sides[i]
		s.gossip, s.records = s.gossip[:0], s.records[:0]
		if news[i] || !l.connected {
			s.gossip = s.node.policy.AppendGossip(l.now, s.peer.key, s.gossip)
			l.charge(frameBytes + len(s.gossip))
		}
		if a.controlDigest != b.controlDigest {
			l.charge(s.listRecords())
		}
	}
	l.transfer = transfer{}
	l.occupy(0)
	return true
}

func (l *link) startTransfer(s *side, h *held) {
	keep, give := s.node.policy.Split(l.now, s.peer.key, s.node.view(h))
	h.message.Copy = keep
	l.transfer = transfer{giver: s, held: h, state: give}
	state, _ := give.MarshalMsg(s.gossip[:0])      // Appending integers cannot fail.
	l.charge(headerBytes + len(state) + 2*idBytes) // With the request and the acknowledgement.
	l.occupy(max(h.message.Size-s.peer.chunks[h.id], 0))
}

func (l *link) charge(bytes int) {
	l.owed += int64(bytes)
	l.result.ControlBytes += int64(bytes)
}

func (l *link) occupy(payload int64) {
	l.started, l.owed = l.now+l.timeFor(l.owed), 0
	l.working, l.sides[0].node.busy, l.sides[1].node.busy = true, true, true
	l.agenda.add(event{at: l.started + l.timeFor(payload), link: l})
}

func (l *link) timeFor(bytes int64) time.Duration {
	return time.Duration(float64(bytes) / float64(l.options.Rate) * float64(time.Second))
}

func (l *link) finish() {
	if l.down {
		return
	}
	switch t := l.transfer; {
	case t.held == nil:
		l.connected = true
		l.sides[0].tell()
		l.sides[1].tell()
	case t.held.id >= l.expired:
		l.result.Transfers++
		t.giver.settle(t.held, t.giver.peer.receive(t.held.id, t.state))
	}
	l.release()
}

func (l *link) release() {
	a, b := l.sides[0].node, l.sides[1].node
	l.working, a.busy, b.busy = false, false, false
	a.serve()
	b.serve()
}
