package routing

import (
	"fmt"
	"strings"
	"time"
)

// Default is the policy that a node uses unless told otherwise.
const Default = "adaptive"

// Names lists the policies that [New] knows.
func Names() []string { return []string{"adaptive", "sociable", "epidemic", "direct"} }

// New returns the named policy for the node with the key self.
func New(name string, self uint64) (Policy, error) {
	switch name {
	case "adaptive":
		return newAdaptive(self), nil
	case "sociable":
		return &sociable{candidates: make(map[uint64]uint64)}, nil
	case "epidemic":
		return epidemic{}, nil
	case "direct":
		return direct{}, nil
	}
	return nil, fmt.Errorf("there is no routing policy %q; choose one of %s", name, strings.Join(Names(), ", "))
}

// Message is a held message as a policy sees it. A policy keeps no reference
// to it, so one value can be filled again for each call.
type Message struct {
	Key    uint64
	Origin uint64
	Ours   bool
	// Topic is empty for a queue message.
	Topic string
	// Targets are the nodes that still lack the message: a queue message's
	// destination, or a topic's known subscribers without a receipt.
	Targets []uint64
	// Spare marks a topic message that has subscribers, all of whom have it.
	// Without it, no Targets means that no subscriber is known yet.
	Spare     bool
	Priority  uint8
	Size      int64
	Age       time.Duration
	Remaining time.Duration
	// Held is how long it has been on this node.
	Held time.Duration
	Copy Copy
}

func (m *Message) ttl() time.Duration { return m.Age + m.Remaining }

// Self is how the node is doing.
type Self struct {
	LowBattery bool
}

// Neighbour is what a beacon, and the sociability table, say of a node in range.
type Neighbour struct {
	Node uint64
	// Candidate is set once enough of its beacons have said that it is sociable.
	Candidate bool
	// Hint is the neighbour's [Policy.Hint], or zero if the beacon had none.
	Hint uint64
}

// Answer is what became of an offer.
type Answer uint8

const (
	// Stored means that the peer acknowledged the message that we sent.
	Stored Answer = iota
	// AlreadyHeld means that the peer did not want it because it has it.
	AlreadyHeld
	// Refused means that the peer certainly did not keep it, as for want of room.
	Refused
)

// Use is what a relay copy would be to a neighbour.
type Use uint8

const (
	// NoUse is for a copy that is not offered.
	NoUse Use = iota
	// LongShot is for one that is worth only contact time which nothing else needs.
	LongShot
	// GoodUse is for any other.
	GoodUse
)

// Policy is one node's routing state. It is not safe for concurrent use.
type Policy interface {
	Name() string

	// Tick reports how the node is doing, about once a beacon.
	Tick(now time.Duration, self Self)
	// Hint is eight opaque bytes for the node's beacons, from which neighbours
	// tell without connecting that they have no news for it.
	Hint() uint64
	// Heard reports a beacon, or a connection from a node not yet heard.
	Heard(now time.Duration, n Neighbour)
	// Lost reports that a neighbour has gone. One that is heard but cannot be
	// connected to is lost too, and is not Heard again until a connection works.
	Lost(now time.Duration, peer uint64)

	// HasNews reports whether gossip is worth sending to a neighbour, even if
	// that takes a connection. It stays false in a network that does not change.
	HasNews(now time.Duration, peer uint64) bool
	// AppendGossip appends at most [MaxGossip] bytes, perhaps none, for a
	// neighbour, and counts the news as told.
	AppendGossip(now time.Duration, peer uint64, b []byte) []byte
	// Learn takes in a neighbour's gossip, and keeps no reference to it. Empty
	// gossip, and that of another policy or version, is ignored.
	Learn(now time.Duration, peer uint64, gossip []byte) error
	// Generation changes when Offer may accept, for that neighbour, a message
	// that it turned down. The caller also asks again about a message whose
	// targets have changed.
	Generation(peer uint64) uint64

	// Offer says whether to offer a neighbour a relay copy. Among copies of one use and priority, the higher preference
	// goes first. It changes and allocates nothing.
	Offer(now time.Duration, peer uint64, m *Message) (preference float32, use Use)
	// Give returns the state to send with a message that a peer has asked for, as carrier or as target.
	Give(now time.Duration, peer uint64, m *Message) Copy
	// Settle returns the state of a message after the peer's answer. A contact that is cut gives no answer.
	Settle(now time.Duration, peer uint64, m *Message, answer Answer) Copy

	// Scale, above 0 and at most 1, weighs a message's value in this node's buffer.
	Scale(now time.Duration, m *Message) float32
	// PeerScale estimates what Scale would be at a neighbour, to hold against
	// that neighbour's eviction summary.
	PeerScale(now time.Duration, peer uint64, m *Message) float32

	// Revision changes when enough has been learned to be worth saving.
	Revision() uint64
	// AppendSnapshot appends at most [MaxSnapshot] bytes, perhaps none.
	AppendSnapshot(now time.Duration, b []byte) []byte
	// Restore takes in a snapshot. After an error the policy is as it was.
	Restore(now time.Duration, snapshot []byte) error
}
