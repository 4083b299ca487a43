package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// farTrustFor is long because checking costs a contact, perhaps on a metered link.
	farTrustFor = time.Hour
	// bridgePreference ranks a copy on its way to or from the overlay with the policies' surest.
	bridgePreference = 3
)

// Reach is what a peer on the overlay takes besides its own messages.
type Reach struct {
	// Store marks this node's rendezvous, which takes whatever has to leave the group.
	Store bool
	// Edge marks a peer with a lease from this node, which is not woken for receipts that are nothing to it.
	Edge bool
	// Group has the keys of the nodes that it carries for, in order.
	Group []uint64
}

// farPeer is the state of a peer on the overlay. The routing policy never hears of one: it is no neighbour, meeting
// it says nothing of sociability, and what it is given follows from its Reach alone.
type farPeer struct {
	Reach
	epoch     identity.Epoch // of its latest contact
	holdsOurs bool           // it held the same messages as this node, so any receipt may concern it
	skipped   bool           // receipts have been passed over since its last contact
}

// MeetFar begins to track a peer on the overlay. Leave must follow.
func (c *Core) MeetFar(id identity.ID) *Peer {
	c.Lock()
	defer c.Unlock()
	p := &Peer{core: c, id: id, key: id.Key(), retryWait: minRetry, far: &farPeer{}}
	p.forget(c.store.Now())
	c.peers[p] = struct{}{}
	return p
}

// Describe records what a peer on the overlay wants and takes.
func (p *Peer) Describe(topics topic.Filter, reach Reach) {
	p.core.Lock()
	defer p.core.Unlock()
	p.hear(wire.Standing{Topics: topics}, false)
	p.far.Reach, p.stale = reach, true
}

// NoteRun records the epoch under which a peer on the overlay has shaken hands. Its Peer outlasts its restarts, and one
// that has restarted may have lost what it was known to hold.
func (p *Peer) NoteRun(epoch identity.Epoch) {
	p.core.Lock()
	defer p.core.Unlock()
	if p.far.epoch != 0 && p.far.epoch != epoch {
		p.forget(p.core.store.Now())
	}
	p.far.epoch = epoch
}

// Refusing reports whether the peer has lately had no room for something.
func (p *Peer) Refusing() bool {
	p.core.Lock()
	defer p.core.Unlock()
	return p.retryAt != 0
}

func (p *Peer) trustTime() time.Duration {
	if p.far != nil {
		return farTrustFor
	}
	return trustFor
}

// bridges reports whether the peer is a message's way to, over or from the overlay, whatever the policy thinks.
func (p *Peer) bridges(e *buffer.Entry, view *routing.Message) bool {
	if p.far == nil {
		return p.uplink != 0 && p.uplink < p.core.gateway.distance && p.core.outbound(e, view)
	}
	return p.far.Store && p.core.outbound(e, view) || slices.ContainsFunc(view.Targets, func(target uint64) bool {
		_, carried := slices.BinarySearch(p.far.Group, target)
		return carried || target == p.key // its announcement may be ahead of its card
	})
}

// farCopy is what a peer on the overlay is given. The far side is new ground, so routing starts afresh there.
func (c *Core) farCopy(now time.Duration, view *routing.Message) routing.Copy {
	fresh := c.policy.Originate(now, view)
	fresh.Hops = max(view.Copy.Hops, view.Copy.Hops+1)
	return fresh
}

// passesOver reports whether a control message can wait until an edge is in contact for some other reason.
func (p *Peer) passesOver(e *buffer.Entry) bool {
	if p.far == nil || !p.far.Edge || p.contact != nil || p.far.holdsOurs {
		return false
	}
	r := p.core.receipts.bySource[e.Stream.ID]
	if r == nil || p.concerns(r) {
		return false
	}
	p.far.skipped = true
	return true
}

// concerns reports whether an edge may hold the messages that a receipt names.
func (p *Peer) concerns(r *receipt) bool {
	if !r.subject.isPage() {
		return p.known[r.subject.stream] != nil
	}
	_, carriesForOrigin := slices.BinarySearch(p.far.Group, r.subject.run.node.Key())
	return carriesForOrigin || r.subject.run.node == p.id
}

func (p *Peer) openFar() {
	if p.far != nil && p.far.skipped {
		p.stale, p.far.skipped = true, false
	}
}

// closeFar replaces the list of control messages that the peer has with one number, since a rendezvous would
// otherwise keep a mark for every node's announcement for every edge.
func (p *Peer) closeFar() {
	if p.far == nil || p.stale || len(p.declined) > 0 {
		return
	}
	p.sameUpTo[wire.Control] = max(p.sameUpTo[wire.Control], p.cursor)
	for id := range p.known {
		if stream := p.core.store.Stream(id); stream != nil && stream.Kind.IsControl() && stream.Last().Order <= p.cursor {
			delete(p.known, id)
		}
	}
}
