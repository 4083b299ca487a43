package routing

import "math"

//go:generate msgp -io=false -tests=false -file copy.go

// Copy is the routing state that an origin or a carrier keeps with a message. It is
// comparable, holds no pointers, and is valid when zero.
//
// Tickets are the right to make copies. Those sent to a peer are first set aside
// as a loan, so that a cut contact neither loses nor doubles them: the loan is
// confirmed when the peer is known to hold the message, and sent again unchanged
// if it asks again. If the two do not meet for a quarter of the message's
// lifetime, the giver takes the loan back, since most cuts lose the message
// rather than only its acknowledgement.
type Copy struct {
	// Hops counts the transfers between the origin and this node.
	Hops uint8 `msg:"h,omitempty"`
	// Handed counts the nodes that this node has given the message to, up to 255.
	Handed  uint8 `msg:"n,omitempty"`
	Tickets uint8 `msg:"t,omitempty"`
	// Lent tickets went to Borrower, LentAt 255ths of the way through the lifetime.
	Lent     uint8  `msg:"l,omitempty"`
	LentAt   uint8  `msg:"a,omitempty"`
	Borrower uint32 `msg:"p,omitempty"`
	// Best is the highest utility known among the nodes that have had the message. Targets fall
	// into eight groups by their keys, and each group has one byte.
	Best uint64 `msg:"b,omitempty"`
}

// loanTerm is how long a loan stays open, in 255ths of the message's lifetime.
const loanTerm = math.MaxUint8 / 4

// Owes reports whether a loan to the peer is waiting for an answer.
func (c Copy) Owes(peer uint64) bool { return c.Lent > 0 && c.Borrower == shortKey(peer) }

// Received returns what to store of a state that came from a peer, which leaves
// out the peer's own loan and its count of nodes handed to.
func (c Copy) Received() Copy { return Copy{Hops: max(c.Hops, 1), Tickets: c.Tickets, Best: c.Best} }

// child is the state of a ticketless copy made from c.
func (c Copy) child() Copy { return Copy{Hops: increment(c.Hops), Best: c.Best} }

// lend sets tickets aside for a peer, or repeats the loan that it already has.
// There is room for one loan, so anyone else meanwhile gets no tickets.
func (c Copy) lend(peer uint64, tickets, stage uint8) (keep, give Copy) {
	give = c.child()
	tickets = min(tickets, c.Tickets)
	if c.Lent == 0 && tickets > 0 {
		c.Tickets -= tickets
		c.Lent = tickets
		c.LentAt = stage
		c.Borrower = shortKey(peer)
	}
	if c.Owes(peer) {
		give.Tickets = c.Lent
	}
	return c, give
}

// settle closes the peer's loan, if it has one.
func (c Copy) settle(peer uint64, answer Answer) Copy {
	owed := c.Owes(peer)
	if answer == Stored || answer == AlreadyHeld && owed {
		c.Handed = increment(c.Handed)
	}
	switch {
	case !owed:
		return c
	case answer == Refused:
		return c.recall()
	}
	return c.withoutLoan()
}

// current is the message's state, with a loan that has run its term taken back.
func (m *Message) current() Copy {
	if m.Copy.Lent > 0 && int(m.stage())-int(m.Copy.LentAt) > loanTerm {
		return m.Copy.recall()
	}
	return m.Copy
}

// recall takes the lent tickets back.
func (c Copy) recall() Copy {
	c.Tickets += min(c.Lent, math.MaxUint8-c.Tickets)
	return c.withoutLoan()
}

func (c Copy) withoutLoan() Copy {
	c.Lent = 0
	c.LentAt = 0
	c.Borrower = 0
	return c
}

// bestShift is where in Best a target's group has its byte.
func bestShift(target uint64) uint64 {
	const groups, bitsEach = 8, 8
	return target % groups * bitsEach
}

func (c Copy) best(target uint64) level { return level(c.Best >> bestShift(target)) }

func (c *Copy) raiseBest(target uint64, to level) {
	if was := c.best(target); to > was {
		c.Best += uint64(to-was) << bestShift(target)
	}
}

// stage is how far the message is through its lifetime, in 255ths.
func (m *Message) stage() uint8 {
	if m.Remaining <= 0 {
		return math.MaxUint8
	}
	age := float64(max(m.Age, 0))
	return uint8(math.MaxUint8 * age / (age + float64(m.Remaining)))
}

// increment adds one, but stops at 255.
func increment(n uint8) uint8 { return max(n, n+1) }

// shortKey stands for a node where a rare collision costs only a wasted copy.
func shortKey(node uint64) uint32 { return uint32(node>>32) ^ uint32(node) }
