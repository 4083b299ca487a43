package mesh

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

const (
	// noUplink is the distance of a node with no way to the overlay. When an uplink goes, its neighbours' distances
	// count up from each other until they reach this.
	noUplink = 16
	// memberFor is how long a node that was last heard of by radio counts as part of the group.
	memberFor  = 24 * time.Hour
	maxMembers = 1024
)

// uplink is the node's place between its group and the overlay. Beacons give each node's distance from the nearest
// uplink, and a message that has to leave the group goes to whichever neighbour is nearer.
type uplink struct {
	here     bool                     // this node has one
	distance uint8                    // 1 with an uplink, 2 beside a node that has one, and so on
	members  map[uint64]time.Duration // when each was last heard of by radio; nil until the overlay asks
	// revision rises when there may be a change in which messages have to leave the group, or in their way out.
	revision uint64
}

// advertised is the distance as a beacon has it, with zero for none.
func (u *uplink) advertised() uint8 { return u.distance % noUplink }

func (u *uplink) noteMember(now time.Duration, node uint64) {
	if u.members == nil {
		return
	}
	if _, known := u.members[node]; known || len(u.members) < maxMembers {
		u.members[node] = now
	}
}

// SetUplink says whether this node can take messages onto the overlay.
func (c *Core) SetUplink(here bool) {
	c.Do(func(n *Locked) {
		u := &n.peers.uplink
		if u.members == nil {
			u.members = map[uint64]time.Duration{}
		}
		u.here = here
		n.peers.measureUplink()
	})
}

func (ps *peers) measureUplink() {
	distance := uint8(1)
	if !ps.uplink.here {
		distance = noUplink
		for p := range ps.all {
			if p.usable && p.uplink != 0 {
				distance = min(distance, min(p.uplink, noUplink)+1)
			}
		}
	}
	if distance != ps.uplink.distance {
		ps.uplink.distance = distance
		ps.uplink.revision++
		ps.signal()
	}
}

// heardUplink follows a neighbour's beacon.
func (ps *peers) heardUplink(now time.Duration, p *Peer, distance uint8) {
	ps.uplink.noteMember(now, p.key)
	if distance != p.uplink {
		p.uplink = distance
		p.stale = true
	}
	if distance != 0 || ps.uplink.distance != noUplink {
		ps.measureUplink()
	}
}

// lostNeighbour has the buffer looked at again, since messages for that neighbour may now have to leave the group.
func (ps *peers) lostNeighbour() {
	if ps.uplink.distance != noUplink {
		ps.uplink.revision++
		ps.measureUplink()
	}
}

// noteWayIn marks a message that came from outside the group. One that came from inside shows that its origin is a
// member, which is worth noting if the policy does not keep track of that.
func (p *Peer) noteWayIn(n *Locked, e *buffer.Entry) {
	_, policyKnows := n.policy.(routing.Acquainted)
	switch {
	case p.link.Distant && !e.Stream.Kind.IsControl():
		n.Store.MarkFar(e)
	case !p.link.Distant && !policyKnows:
		n.peers.uplink.noteMember(n.Store.Now(), e.Stream.Origin.Key())
	}
}

// closeness says whether radio reaches a node now, and otherwise how likely it is to soon.
func (n *Locked) closeness(node uint64) (connected bool, likelihood uint8) {
	if policy, knows := n.policy.(routing.Acquainted); knows {
		return policy.Closeness(node)
	}
	return n.peers.isNeighbour(node), 0
}

func (n *Locked) outOfReach(node uint64) bool {
	connected, _ := n.closeness(node)
	return !connected
}

// outbound reports whether a message may be wanted beyond the nodes that radio reaches now.
func (n *Locked) outbound(e *buffer.Entry, view *routing.Message) bool {
	if view.Spare || e.Is(buffer.Far) {
		return false
	}
	return len(view.Targets) == 0 || slices.ContainsFunc(view.Targets, n.outOfReach)
}

// Group returns the keys of up to limit nodes that this one can reach by radio, now or likely soon, in order.
func (c *Core) Group(limit int) []uint64 {
	scores := Get(c, (*Locked).groupScores)
	closestFirst := slices.SortedFunc(maps.Keys(scores), func(a, b uint64) int {
		return cmp.Or(cmp.Compare(scores[b], scores[a]), cmp.Compare(a, b))
	})
	return slices.Sorted(slices.Values(closestFirst[:min(len(closestFirst), limit)]))
}

// groupScores returns how close each node is that is close at all.
func (n *Locked) groupScores() map[uint64]int {
	const (
		heardScore     = 1   // is added to the likelihood of a node that has been heard of lately
		connectedScore = 512 // is more than any other node can score
	)
	now := n.Store.Now()
	members := n.peers.uplink.members
	maps.DeleteFunc(members, func(_ uint64, heard time.Duration) bool { return now-heard > memberFor })
	scores := map[uint64]int{}
	for id := range n.directory.All() {
		scores[id.Key()] = 0
	}
	for node := range members {
		scores[node] = heardScore
	}
	for node := range scores {
		connected, likelihood := n.closeness(node)
		scores[node] += int(likelihood)
		if connected {
			scores[node] = connectedScore
		}
	}
	maps.DeleteFunc(scores, func(node uint64, score int) bool { return score == 0 || node == n.core.self.Key() })
	return scores
}

// Demand is who lacks the messages that this node holds.
type Demand struct {
	// Nodes are the keys of the targets that radio does not reach, and Topics those that may have more subscribers.
	Nodes  map[uint64]bool
	Topics map[string]bool
	// Latest rises with each message that has to leave the group.
	Latest uint32

	// order and targets are offerable.latest and targetsGeneration as they were when the rest was worked out.
	order   uint32
	targets uint64
}

// Demand looks through the buffer, unless nothing has changed since an earlier look.
func (c *Core) Demand(earlier Demand) Demand {
	return Get(c, func(n *Locked) Demand {
		if earlier.Nodes != nil && earlier.order == n.offerable.latest && earlier.targets == n.targetsGeneration() {
			return earlier
		}
		return n.demand(earlier.Latest)
	})
}

func (n *Locked) demand(latest uint32) Demand {
	d := Demand{
		Nodes:   map[uint64]bool{},
		Topics:  map[string]bool{},
		Latest:  latest,
		order:   n.offerable.latest,
		targets: n.targetsGeneration(),
	}
	now := n.Store.Now()
	for e := range n.Store.Entries() {
		if !e.Is(buffer.Shared) || e.Stream.Kind.IsControl() || e.Deadline <= now {
			continue
		}
		view := n.custody.View(now, e)
		for _, target := range view.Targets {
			if !d.Nodes[target] && n.outOfReach(target) {
				d.Nodes[target] = true
			}
		}
		if e.Stream.Kind == message.KindTopic && !view.Spare {
			d.Topics[e.Stream.Name] = true
		}
		if e.Order > d.Latest && n.outbound(e, view) {
			d.Latest = e.Order
		}
	}
	return d
}

// Announced returns the interests that the node has told others of.
func (c *Core) Announced() []string {
	return Get(c, func(n *Locked) []string { return n.announcer.Interests().Patterns() })
}
