package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
)

// Link is what a transport says of the way to a peer. It is all that the mesh knows of transports.
type Link struct {
	// Shared is set if the peers on it are neighbours: they are heard because they are near. Meeting one counts toward
	// sociability, and the routing policy decides what it carries.
	Shared bool
	// Metered is set if every byte costs. What the peer holds is checked less often, and news that is nothing to it
	// does not call for a contact.
	Metered bool
	// Distant is set if it leads out of the group that radio reaches. The peer carries what its Reach says, routing
	// starts afresh beyond it, and what comes from it is not sent out again.
	Distant bool
}

// Reach is what a distant peer takes besides its own messages.
type Reach struct {
	// Store marks this node's rendezvous, which takes whatever has to leave the group.
	Store bool
	// Edge marks a peer with a lease from this node. It passes receipts on to no other peer of the overlay.
	Edge bool
	// Group has the keys of the nodes that it carries for, in order.
	Group []uint64
}

func (r Reach) carriesFor(node uint64) bool {
	_, found := slices.BinarySearch(r.Group, node)
	return found
}

// trustFor is how long a peer whose holdings may have changed is believed to hold what it once said it did. It may have
// evicted it since, but checking costs a contact.
func (l Link) trustFor() time.Duration {
	const usually, ifMetered = 5 * time.Minute, time.Hour
	if l.Metered {
		return ifMetered
	}
	return usually
}

// Describe records what a peer that sends no beacons wants and takes.
func (p *Peer) Describe(topics topic.Filter, reach Reach) {
	p.core.Do(func(n *Locked) {
		p.hear(n, wire.Standing{Topics: topics}, false)
		p.reach = reach
		p.stale = true
	})
}

// bridges reports whether the peer is a message's way to, over or from the overlay, whatever the policy thinks.
func (p *Peer) bridges(n *Locked, e *buffer.Entry, view *routing.Message) bool {
	if !p.link.Distant {
		nearerToUplink := p.uplink != 0 && p.uplink < n.peers.uplink.distance
		return nearerToUplink && n.outbound(e, view)
	}
	if p.reach.Store && n.outbound(e, view) {
		return true
	}
	// The peer may be a target although its filter lacks the topic: its announcement can come before its introduction.
	return slices.ContainsFunc(view.Targets, func(target uint64) bool {
		return target == p.key || p.reach.carriesFor(target)
	})
}

// stateFor returns the routing state that goes with a message to the peer.
func (p *Peer) stateFor(n *Locked, now time.Duration, e *buffer.Entry) routing.Copy {
	if p.link.Distant {
		return e.Copy.ForAnotherGroup()
	}
	return n.policy.Give(now, p.key, n.custody.View(now, e))
}

// canWait reports whether a control message need not be offered until the peer is in contact for some other reason.
func (p *Peer) canWait(n *Locked, e *buffer.Entry) bool {
	if !p.link.Metered || !p.reach.Edge || p.contact != nil || p.holdsOurs {
		return false
	}
	subject, isReceipt := n.receipts.SubjectOf(e)
	return isReceipt && !p.mayHold(subject)
}

// mayHold reports whether the peer may have the messages that a receipt is about.
func (p *Peer) mayHold(subject receipts.Subject) bool {
	if !subject.IsPage() {
		return p.known[subject.Stream] != nil
	}
	origin := subject.Run.Node
	return origin == p.id || p.reach.carriesFor(origin.Key())
}

// mustHearOfDisplaced reports whether the peer may believe that this node has members which it has since displaced.
func (p *Peer) mustHearOfDisplaced(n *Locked) bool {
	worthTelling := p.gaveMembers || !p.link.Metered
	return worthTelling && p.toldDisplacements != n.sessions.Displacements()
}

// condenseKnown replaces the list of control messages that a distant peer has with one number. A rendezvous would
// otherwise keep a mark for every node's announcement for every edge.
func (p *Peer) condenseKnown(n *Locked) {
	if !p.link.Distant || p.stale || len(p.declined) > 0 {
		return
	}
	p.sameUpTo[wire.Control] = max(p.sameUpTo[wire.Control], p.cursor)
	for id := range p.known {
		stream := n.Store.Stream(id)
		if stream != nil && stream.Kind.IsControl() && stream.Last().Order <= p.cursor {
			delete(p.known, id)
		}
	}
}
