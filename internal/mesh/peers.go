package mesh

import (
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// peers is the nodes that this one can exchange with now.
type peers struct {
	all    map[*Peer]struct{}
	uplink uplink
	// listeners counts those that take messages from beacons.
	listeners int
	// partings are the neighbours that have left most lately.
	partings *cache.LRU[identity.ID, *parting]
	// watchers are the transports' channels, from Core.Watch.
	watchers []chan struct{}
}

func newPeers() peers {
	return peers{
		all:      map[*Peer]struct{}{},
		uplink:   uplink{distance: noUplink},
		partings: cache.New[identity.ID, *parting](partingsKept),
	}
}

// signal wakes the transports and the open contacts, to see whether they have something new to do.
func (ps *peers) signal() {
	for _, watcher := range ps.watchers {
		wake.Up(watcher)
	}
	for p := range ps.all {
		if p.contact != nil {
			wake.Up(p.contact.changed)
		}
	}
}

// isNeighbour reports whether some run of a node is in range, and can be connected to.
func (ps *peers) isNeighbour(node uint64) bool {
	for p := range ps.all {
		if p.usable && p.key == node {
			return true
		}
	}
	return false
}

// Meet begins to track a peer. Leave must follow.
func (c *Core) Meet(id identity.ID, link Link) *Peer {
	p := &Peer{core: c, id: id, key: id.Key(), link: link, retryWait: minRetry}
	c.Do(func(n *Locked) {
		p.toldDisplacements = n.sessions.Displacements()
		p.forget(n.Store.Now())
		n.peers.all[p] = struct{}{}
		if link.Shared {
			n.social.MetNewcomer()
			n.issueSheets() // it may be the only one to carry them away
			if n.receipts.Owes() && n.Store.Writable(0) == nil {
				n.Commit()
			}
		}
	})
	return p
}

// Leave ends the tracking of a peer whose contact, if any, is closed.
func (p *Peer) Leave() {
	p.core.Do(func(n *Locked) {
		delete(n.peers.all, p)
		if p.listens {
			n.peers.listeners--
			n.air.hearsLeft = timesListed
		}
		p.lose(n)
	})
}

// Advert returns what the node's beacon says.
func (c *Core) Advert() (standing wire.Standing, digests [wire.ShelfCount]uint64) {
	c.Do(func(n *Locked) {
		standing = n.standing()
		digests = n.offerable.Digests
	})
	return standing, digests
}

func (n *Locked) standing() wire.Standing {
	status := n.social.Status()
	return wire.Standing{
		Sociable: status.Sociable,
		Score:    float32(status.Score),
		Hint:     n.policy.Hint(),
		Topics:   n.announcer.Filter(),
		Uplink:   n.peers.uplink.advertised(),
	}
}
