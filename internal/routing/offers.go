package routing

import (
	"cmp"
	"math"
	"time"

	"github.com/jims-mesh/jims/internal/routing/evict"
)

// Rank orders what is offered to a peer, the highest first. From its top bits down it has the class, the priority, the
// policy's preference, and a session member's turn. It goes over the wire.
type Rank uint32

// The classes.
const (
	longShotClass Rank = 0 << 14 // copies that are worth only contact time which nothing else needs
	relayClass    Rank = 1 << 14 // other copies for the peer to carry
	wantedClass   Rank = 2 << 14 // messages of which the peer is a destination
	controlClass  Rank = 3 << 14 // receipts, refusals and announcements
	classMask     Rank = 3 << 14
)

const (
	priorityShift   = 10
	preferenceShift = 4
	firstTurn       = 1<<preferenceShift - 1
	topPreference   = 1<<(priorityShift-preferenceShift) - 1
	// bridgePreference is that of a copy on its way to or from the overlay. Among a policy's own it is a high one.
	bridgePreference = 3
)

// Wanted reports whether the rank is that of a message of which the peer is a destination.
func (r Rank) Wanted() bool { return r&classMask == wantedClass }

// LongShot reports whether the rank is that of a long shot.
func (r Rank) LongShot() bool { return r&classMask == longShotClass }

// Place is where an offer stands in line.
type Place struct {
	Rank Rank
	// Arrived is when the oldest of its messages came to this node.
	Arrived time.Duration
}

// Compare puts the higher rank first, and within a rank the longest wait.
func (p Place) Compare(other Place) int {
	return cmp.Or(cmp.Compare(other.Rank, p.Rank), cmp.Compare(p.Arrived, other.Arrived))
}

// ControlRank ranks a control message. Receipts go first, since they may save the transfer of a message.
func ControlRank(receipt bool) Rank {
	if receipt {
		return controlClass | 1
	}
	return controlClass
}

// WantedRank ranks a message of which the peer is a destination. Every policy offers those.
func WantedRank(priority uint8, inSession bool, state Copy) Rank {
	return wantedClass | rankInClass(priority, inSession, state)
}

func rankInClass(priority uint8, inSession bool, state Copy) Rank {
	turn := Rank(firstTurn)
	if inSession {
		// The members that the fewest carriers have go first, so each carrier starts where the last one stopped.
		turn -= min(Rank(state.Handed), firstTurn)
	}
	return Rank(priority)<<priorityShift | turn
}

// Carrier is a peer that could take a relay copy of a message.
type Carrier struct {
	Key uint64
	// Neighbour is set if the policy has heard of it, and so is asked.
	Neighbour bool
	// Bridge is set if it is the message's way to, over or from the overlay, whatever the policy thinks.
	Bridge bool
	// Room is what it has last said of its buffer.
	Room *evict.Summary
	// RefusedIt is set if it has lately refused this very message. Its summary is then no guide to what the message
	// would displace, so the message is offered again only if it fits without that.
	RefusedIt bool
}

// Choice is the answer to whether a carrier is offered a relay copy.
type Choice uint8

const (
	// NotChosen holds until the policy's Generation, or the message's targets, change.
	NotChosen Choice = iota
	// NoRoom is for a carrier that would be chosen, and would refuse the copy.
	NoRoom
	// Chosen comes with a rank.
	Chosen
)

// Relay decides whether a carrier is offered a copy of a message that it does not want for itself and is not known
// to have.
func Relay(policy Policy, now time.Duration, to Carrier, m *Message, inSession bool) (Rank, Choice) {
	if m.Origin == to.Key {
		return 0, NotChosen
	}
	preference, use := float32(bridgePreference), goodIf(to.Bridge)
	if use == NoUse && to.Neighbour {
		preference, use = policy.Offer(now, to.Key, m)
	}
	if use == NoUse {
		return 0, NotChosen
	}
	fits := m.Size <= to.Room.Room && (!m.Spare || to.Room.Ample() && !to.RefusedIt)
	if !fits && !makesRoom(policy, now, to, m, use) {
		return 0, NoRoom
	}
	class := relayClass
	if use == LongShot {
		class = longShotClass
	}
	return class | rankInClass(m.Priority, inSession, m.Copy) | quantise(preference)<<preferenceShift, Chosen
}

// These understate the value of some copies to a full carrier.
const (
	longShotMargin = 0.4
	// againMargin is for a message that it has had before, and has evicted.
	againMargin = 0.25
)

// makesRoom reports whether a copy is worth what a full carrier would evict for it.
func makesRoom(policy Policy, now time.Duration, to Carrier, m *Message, use Use) bool {
	if to.RefusedIt || m.Spare {
		return false
	}
	value := evict.Value(m.Priority, m.Remaining, policy.PeerScale(now, to.Key, m))
	again := m.seemsToHaveHad(to.Key) && !to.Bridge
	if use != LongShot && !again {
		return to.Room.Accepts(m.Origin, m.Size, value)
	}
	// These two kinds go by their value alone, whatever their origin's share.
	if use == LongShot {
		value *= longShotMargin
	}
	if again {
		value *= againMargin
	}
	return value > to.Room.Lowest
}

// quantise keeps the order of a policy's preferences only roughly, so that like messages still travel in runs.
func quantise(preference float32) Rank {
	const stepsPerDoubling, least = 4, 1e-9
	steps := stepsPerDoubling * math.Log2(float64(max(preference, least)))
	return Rank(min(max(topPreference/2+steps, 0), topPreference))
}
