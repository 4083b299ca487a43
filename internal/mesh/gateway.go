package mesh

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// noUplink is the distance of a node with no way to the overlay. It also ends the counting when an uplink goes.
	noUplink = 16
	// memberFor is how long a node that was last heard of by radio counts as part of the group.
	memberFor  = 24 * time.Hour
	maxMembers = 1024
)

// gateway is the node's place between its ad-hoc group and the overlay. Beacons give each node's distance from the
// nearest uplink, and messages that have to leave the group flow down that slope.
type gateway struct {
	linked   bool
	distance uint8                    // 1 with an uplink, 2 beside a node that has one, and so on
	members  map[uint64]time.Duration // when each was last heard of by radio; nil until the overlay asks
}

// SetUplink says whether this node can take messages onto the overlay.
func (c *Core) SetUplink(linked bool) {
	c.Lock()
	defer c.Unlock()
	if c.gateway.members == nil {
		c.gateway.members = map[uint64]time.Duration{}
	}
	c.gateway.linked = linked
	c.measureUplink()
}

func (c *Core) measureUplink() {
	distance := uint8(1)
	if !c.gateway.linked {
		distance = noUplink
		for p := range c.peers {
			if p.usable && p.uplink != 0 {
				distance = min(distance, min(p.uplink, noUplink)+1)
			}
		}
	}
	if distance != c.gateway.distance {
		c.gateway.distance = distance
		c.view.targetsChanged()
		c.signal()
	}
}

// advertised is the distance as a beacon has it, with zero for none.
func (g *gateway) advertised() uint8 { return g.distance % noUplink }

// heardUplink follows a neighbour's beacon.
func (p *Peer) heardUplink(now time.Duration, distance uint8) {
	p.core.noteMember(now, p.key)
	if distance != p.uplink {
		p.uplink, p.stale = distance, true
	}
	if distance != 0 || p.core.gateway.distance != noUplink {
		p.core.measureUplink()
	}
}

// lostNeighbour reconsiders what has to leave the group, which the neighbour's messages now may.
func (c *Core) lostNeighbour() {
	if c.gateway.distance != noUplink {
		c.view.targetsChanged()
		c.measureUplink()
	}
}

func (c *Core) noteMember(now time.Duration, node uint64) {
	if _, known := c.gateway.members[node]; c.gateway.members != nil && (known || len(c.gateway.members) < maxMembers) {
		c.gateway.members[node] = now
	}
}

// noteArrival marks a message that came over the overlay. One that came by radio shows a policy that learns
// nothing who else is in the group.
func (p *Peer) noteArrival(e *buffer.Entry) {
	c := p.core
	if _, acquainted := c.policy.(routing.Acquainted); p.far == nil && !acquainted {
		c.noteMember(c.store.Now(), e.Stream.Origin.Key())
	} else if p.far != nil && !e.Stream.Kind.IsControl() {
		c.store.MarkFar(e)
	}
}

func (c *Core) closeness(node uint64) (connected bool, likelihood uint8) {
	if policy, acquainted := c.policy.(routing.Acquainted); acquainted {
		return policy.Closeness(node)
	}
	for p := range c.peers {
		if p.usable && p.key == node {
			return true, 0
		}
	}
	return false, 0
}

// outbound reports whether a message may be wanted beyond the nodes that radio reaches now.
func (c *Core) outbound(e *buffer.Entry, view *routing.Message) bool {
	return !view.Spare && !e.Is(buffer.Far) && (len(view.Targets) == 0 || slices.ContainsFunc(view.Targets, c.distant))
}

func (c *Core) distant(node uint64) bool {
	connected, _ := c.closeness(node)
	return !connected
}

// Group returns the keys of up to limit nodes that this one can reach by radio, now or likely soon, in order.
func (c *Core) Group(limit int) []uint64 {
	c.Lock()
	defer c.Unlock()
	now, scores := c.store.Now(), map[uint64]int{}
	for node, heard := range c.gateway.members {
		if scores[node] = 1; now-heard > memberFor {
			delete(c.gateway.members, node)
			delete(scores, node)
		}
	}
	for id := range c.directory.nodes {
		if _, listed := scores[id.Key()]; !listed {
			scores[id.Key()] = 0
		}
	}
	var group []uint64
	for node := range scores {
		connected, likelihood := c.closeness(node)
		if scores[node] += int(likelihood); connected {
			scores[node] = 1 << 9
		}
		if scores[node] > 0 && node != c.self.Key() {
			group = append(group, node)
		}
	}
	slices.SortFunc(group, func(a, b uint64) int { return cmp.Or(cmp.Compare(scores[b], scores[a]), cmp.Compare(a, b)) })
	return slices.Sorted(slices.Values(group[:min(len(group), limit)]))
}

// Demand is who lacks the messages that this node holds.
type Demand struct {
	// Nodes are the keys of the targets that radio does not reach, and Topics those that may have more subscribers.
	Nodes  map[uint64]bool
	Topics map[string]bool
	// Latest rises with each message that has to leave the group.
	Latest uint32
	// version is the state that the rest was worked out from.
	version [2]uint64
}

// Demand looks through the buffer, unless nothing has changed since an earlier look.
func (c *Core) Demand(earlier Demand) Demand {
	c.Lock()
	defer c.Unlock()
	version := [2]uint64{uint64(c.shelves.order), c.view.generation}
	if earlier.Nodes != nil && version == earlier.version {
		return earlier
	}
	now, d := c.store.Now(), Demand{map[uint64]bool{}, map[string]bool{}, earlier.Latest, version}
	for e := range c.store.Entries() {
		if !e.Is(buffer.Shared) || e.Stream.Kind.IsControl() || e.Deadline <= now {
			continue
		}
		view := c.viewOf(now, e)
		for _, target := range view.Targets {
			if !d.Nodes[target] && c.distant(target) {
				d.Nodes[target] = true
			}
		}
		if e.Stream.Kind == message.KindTopic && !view.Spare {
			d.Topics[e.Stream.Name] = true
		}
		if e.Order > d.Latest && c.outbound(e, view) {
			d.Latest = e.Order
		}
	}
	return d
}

// Announced returns the interests that the node has told others of.
func (c *Core) Announced() (patterns []string) {
	c.Lock()
	defer c.Unlock()
	return c.announcer.announced.Patterns()
}
