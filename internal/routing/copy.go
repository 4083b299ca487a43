package routing

import (
	"math"
	"math/bits"
	"slices"
	"time"
)

//go:generate msgp -io=false -tests=false -file copy.go

// Copy is the routing state that an origin or a carrier keeps with a message. It is comparable, holds no pointers, and
// is valid when zero.
//
// The first release also stored the keys l, a and p, which must not be used again.
type Copy struct {
	// Hops counts the transfers between the origin and this node.
	Hops uint8 `msg:"h,omitempty"`
	// Handed counts the nodes that this node has given the message to, up to 255.
	Handed uint8 `msg:"n,omitempty"`
	// Tickets are for a node of the first release, which gives a copy to any passer-by only while it has some.
	Tickets uint8 `msg:"t,omitempty"`
	// OneWay is set if no word of any subscriber has reached the origin in a whole TTL. News then seems not to travel
	// back, so there may be more subscribers further on than any carrier knows of.
	OneWay bool `msg:"w,omitempty"`
	// Best is the highest utility known among the nodes that have had the message. Targets fall into eight groups, and
	// each group has one byte.
	Best uint64 `msg:"b,omitempty"`
	// Holders has a bit for each node hereabouts that is known to have had the message. Nodes that share a bit count as
	// one, which errs toward more copies.
	Holders uint64 `msg:"o,omitempty"`
}

// allTickets lets a copy cross seven carriers of the first release, wherever they lead.
const allTickets = math.MaxUint8

// Received returns what to store of a state that came from a peer.
func (c Copy) Received() Copy {
	return Copy{Hops: max(c.Hops, 1), OneWay: c.OneWay, Best: c.Best, Holders: c.Holders}
}

// ForAnotherGroup returns the state of a copy that leaves the group, where nothing that was learnt here holds.
func (c Copy) ForAnotherGroup() Copy { return Copy{Hops: increment(c.Hops), Tickets: allTickets} }

// child is the state of a copy made from the message.
func (m *Message) child(now time.Duration) Copy {
	c := m.Copy
	noSubscriberHeardOf := m.Ours && len(m.Targets) == 0 && !m.Spare
	oneWay := c.OneWay || noSubscriberHeardOf && now > m.ttl()
	return Copy{Hops: increment(c.Hops), OneWay: oneWay, Best: c.Best, Holders: c.Holders}
}

// endsAt reports whether the message is for one of a node's queues, and so goes no further than that node.
func (m *Message) endsAt(node uint64) bool { return m.Topic == "" && slices.Contains(m.Targets, node) }

// settle counts a peer that has taken the message.
func (c Copy) settle(answer Answer) Copy {
	if answer == Stored {
		c.Handed = increment(c.Handed)
	}
	return c
}

// holders counts the nodes hereabouts that are known to have had the message, this one included.
func (c Copy) holders() int { return max(bits.OnesCount64(c.Holders), 1) }

// holderBit is a node's bit in Holders. It differs from message to message, so that no two nodes always share one.
func (m *Message) holderBit(node uint64) uint64 { return 1 << (scramble(node^m.Key) % 64) }

// seemsToHaveHad reports whether a node has had the message, or shares its bit with one that has.
func (m *Message) seemsToHaveHad(node uint64) bool { return m.Copy.Holders&m.holderBit(node) != 0 }

// bestShift is where in Best a target's group has its byte. The groups differ from message to message, so that a
// well-served target does not always hide the same other one.
func (m *Message) bestShift(target uint64) uint32 {
	const groups, bitsEach = 8, 8
	return scramble(target^m.Key) % groups * bitsEach
}

func (m *Message) best(target uint64) level { return level(m.Copy.Best >> m.bestShift(target)) }

func (c *Copy) raiseBest(shift uint32, to level) {
	if was := level(c.Best >> shift); to > was {
		c.Best += uint64(to-was) << shift
	}
}

// increment adds one, but stops at 255.
func increment(n uint8) uint8 { return max(n, n+1) }

// shortKey stands for a node where a rare collision costs only a wasted copy.
func shortKey(node uint64) uint32 { return uint32(node>>32) ^ uint32(node) }
