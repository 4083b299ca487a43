package mesh

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// A short message that several neighbours want is aired: it goes inside a beacon, to all of them at once, and each
// lists it in its own next beacons. The node that aired it answers for it. It airs it again for those that do not list
// it, and in the end gives it to them in a contact.
//
// The others presume that whoever hears that node has the message, or every pair in a crowd would call each other about
// it. They stop presuming when the air falls quiet, or in a contact that is made for another reason.
//
// This file says what is aired and when, listener.go what that means for one neighbour, and bulletin.go how it travels.

const (
	// leastAudience is how many neighbours make a broadcast cheaper than contacts. On a Pi one of 500 bytes takes the
	// air for 5 ms, and a whole contact for about 4.
	leastAudience = 3
	// maxAired bounds a message's header, proof, properties and body together, so that it fits a beacon.
	maxAired = 800
	// A node airs at most airedPerSecond bytes of new messages, after a burst of airedAtOnce. A backlog goes faster in
	// contacts.
	airedPerSecond, airedAtOnce = 2 << 10, 6 << 10
	// maxAirings is how often one node airs one message. With three packets in ten lost, one neighbour in 1,400 is
	// left.
	maxAirings = 6
	// A node waits up to airWaitEach for each neighbour before it airs what many may be about to, so that one can speak
	// for all, or so that their beacons do not collide.
	airWaitEach, maxAirWait = 20 * time.Millisecond, time.Second

	// airedFor is how long an airing is remembered, and airingsKept how many are.
	airedFor    = 15 * time.Second
	airingsKept = 1024
	maxAirers   = 4
	// quietAfter is how long after the last airing the air counts as quiet.
	quietAfter = 2 * time.Second
)

// airKey stands for a message in a bulletin.
type airKey uint32

func airKeyOf(id message.ID) airKey { return airKey(id.Key()) }

// airing is a message that has lately been aired, by this node or another, or is about to be.
type airing struct {
	id message.ID
	// entry is nil if the message is not held.
	entry *buffer.Entry
	began time.Duration
	// airers are the first few others that were heard to air it.
	airers []uint64
	// toList is how many more of this node's beacons will list it.
	toList int

	// This node's own part.
	dueAt   time.Duration // zero unless it is going to air it
	aired   int           // times
	airedAt time.Duration
	gaveUp  bool // contacts must do the rest
}

// isOurs reports whether this node answers for the message.
func (a *airing) isOurs() bool { return !a.gaveUp && (a.aired > 0 || a.dueAt != 0) }

// air is the airings.
type air struct {
	byKey map[airKey]*airing
	all   []*airing // oldest first
	// latest is the last topic or queue message to have been considered.
	latest message.ID
	// busyUntil is when the air will count as quiet.
	busyUntil time.Duration
	// spentUntil is when the bytes that have been aired will have been paid for.
	spentUntil time.Duration
	// The list of neighbours goes in the next hearsLeft beacons, and again after beaconsSinceHears have lacked it.
	hearsLeft, beaconsSinceHears int
}

func (r *air) of(id message.ID) *airing {
	if a := r.byKey[airKeyOf(id)]; a != nil && a.id == id {
		return a
	}
	return nil
}

// begin returns nil if there are too many.
func (r *air) begin(id message.ID, now time.Duration) *airing {
	if len(r.all) >= airingsKept || r.byKey[airKeyOf(id)] != nil {
		return nil
	}
	if r.byKey == nil {
		r.byKey = map[airKey]*airing{}
	}
	a := &airing{id: id, began: now}
	r.byKey[airKeyOf(id)] = a
	r.all = append(r.all, a)
	r.busyUntil = now + quietAfter
	return a
}

// afford reports whether so many more bytes may be aired, and if so counts them.
func (r *air) afford(now time.Duration, bytes int) bool {
	until := max(r.spentUntil, now) + time.Duration(bytes)*time.Second/airedPerSecond
	if until-now > airedAtOnce*time.Second/airedPerSecond {
		return false
	}
	r.spentUntil = until
	return true
}

func mayBeAired(e *buffer.Entry) bool {
	return e.Stream.Kind != message.KindQueue && !e.Is(buffer.InSession) && e.Size() <= maxAired+buffer.Overhead
}

// considerAiring follows an entry that has just been revealed. Among is how many were together.
func (n *Locked) considerAiring(e *buffer.Entry, among int) {
	const mostTogether = 16
	if !e.Is(buffer.Shared) {
		return
	}
	if !e.Stream.Kind.IsControl() {
		n.air.latest = e.ID()
	}
	a := n.air.of(e.ID())
	if a != nil {
		a.entry = e
		a.toList = timesListed
	}
	if n.peers.listeners < leastAudience {
		return
	}
	now := n.Store.Now()
	// Its origin must have it on disk that it has left, and there is no waiting for that.
	mayLeave := !e.Is(buffer.Own) || e.Stream.Kind.IsControl() || n.Store.Foreseen(e)
	suitable := mayLeave && mayBeAired(e) && among <= mostTogether && !n.followsUnaired(e)
	worthIt := suitable && len(n.audience(e, a)) >= leastAudience
	if !worthIt || !n.air.afford(now, int(e.Size()-buffer.Overhead)) {
		n.giveUpEarlier(e)
		return
	}
	if a == nil {
		a = n.air.begin(e.ID(), now)
	}
	if a == nil {
		return
	}
	a.entry = e
	a.dueAt = now
	if !e.Is(buffer.Own) || e.Stream.Kind.IsReceipt() {
		a.dueAt += rand.N(min(time.Duration(n.peers.listeners)*airWaitEach, maxAirWait))
	}
}

// followsUnaired reports whether a message is part of a run that is going by contacts.
func (n *Locked) followsUnaired(e *buffer.Entry) bool {
	const closeBehind = 100 * time.Millisecond
	before := e.Stream.Get(e.Seq - 1)
	if before == nil || e.Stream.Kind.IsControl() || e.Arrived-before.Arrived > closeBehind {
		return false
	}
	a := n.air.of(before.ID())
	return a == nil || a.gaveUp
}

// giveUpEarlier follows a message that goes by contacts. Those before it that have yet to be aired go with it, so that
// it does not overtake them.
func (n *Locked) giveUpEarlier(e *buffer.Entry) {
	for seq := e.Seq - 1; ; seq-- {
		a := n.air.of(message.ID{Stream: e.Stream.ID, Seq: seq})
		if a == nil || a.gaveUp || a.dueAt == 0 || a.aired > 0 {
			return
		}
		n.giveUpAiring(a)
	}
}

// audience returns the neighbours that want a message, and would not have it unless this node aired it. The airing may
// be nil.
func (n *Locked) audience(e *buffer.Entry, a *airing) (peers []*Peer) {
	for p := range n.peers.all {
		if p.awaits(n, e) && (a == nil || a.aired > 0 || !p.overheard(a)) {
			peers = append(peers, p)
		}
	}
	return peers
}

// giveUpAiring leaves to contacts the neighbours that this node answered for.
func (n *Locked) giveUpAiring(a *airing) {
	if !a.isOurs() {
		return
	}
	a.gaveUp = true
	a.dueAt = 0
	for p := range n.peers.all {
		leftToAnother := a.aired == 0 && p.overheard(a)
		if p.presumed.Contains(a.entry.Order) && !leftToAnother {
			p.considerAgain(a.entry)
		}
	}
	n.peers.signal()
}

// tickAir forgets the airings that are old.
func (n *Locked) tickAir(now time.Duration) {
	old := 0
	for ; old < len(n.air.all) && now-n.air.all[old].began >= airedFor; old++ {
		n.giveUpAiring(n.air.all[old])
		delete(n.air.byKey, airKeyOf(n.air.all[old].id))
	}
	n.air.all = slices.Delete(n.air.all, 0, old)
}

// NextAiring returns how soon a beacon should go, if the node has something to air.
func (c *Core) NextAiring() (wait time.Duration, due bool) {
	c.Do(func(n *Locked) {
		now := n.Store.Now()
		for _, a := range n.air.all {
			if a.dueAt != 0 && a.dueAt <= now && !n.stillWorthAiring(now, a) {
				continue
			}
			if a.dueAt != 0 && (!due || a.dueAt-now < wait) {
				wait, due = a.dueAt-now, true
			}
		}
	})
	return wait, due
}

// stillWorthAiring is asked when a message is due, since another node may have aired it meanwhile. If it is not, then
// this node's part is over.
func (n *Locked) stillWorthAiring(now time.Duration, a *airing) bool {
	least := leastAudience
	if a.aired > 0 {
		least = 1 // a repeat is still cheaper than a contact
	}
	if now < a.entry.Deadline && len(n.audience(a.entry, a)) >= least {
		return true
	}
	n.giveUpAiring(a)
	return false
}

// AirBusyFor returns how long it will be until the air counts as quiet, if nothing more is aired.
func (c *Core) AirBusyFor() time.Duration {
	return Get(c, func(n *Locked) time.Duration { return n.air.busyUntil - n.Store.Now() })
}

// LatestWasAired reports whether the last topic or queue message that the node gained was aired.
func (c *Core) LatestWasAired() bool {
	return Get(c, func(n *Locked) bool { return n.air.of(n.air.latest) != nil })
}
