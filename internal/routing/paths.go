package routing

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"
)

const (
	// maxHops is the length of the longest path.
	maxHops = 64
	// relearnWithin is how long a route that a new epoch has dropped may take to come back.
	relearnWithin = 30 * time.Second
)

// paths knows a next hop to every node that is connected to this one right now.
//
// It is a distance vector that never withdraws a route. A node that loses a link
// starts a new epoch instead; whoever hears of a later epoch forgets all routes
// and learns them again. Within an epoch routes are only added or shortened, so
// they cannot loop or count to infinity, and the talk ends. The hint is the epoch
// and a digest of who can be reached: neighbours that agree on it have nothing
// to tell each other, which keeps a crowd in one room silent.
type paths struct {
	self    uint64
	epoch   uint32
	digest  uint32
	routes  map[uint64]route
	encoded []byte // the routes as gossip, or nil after a change
	// dropped has the routes that new epochs have lately dropped, and that have not come back.
	dropped map[uint64]droppedRoute
}

type route struct {
	via  uint64
	hops uint8
	// since is when the node came within reach, by this path or any before it.
	since time.Duration
}

type droppedRoute struct{ since, at time.Duration }

func newPaths(self uint64) paths {
	return paths{
		self: self, epoch: 1, digest: scramble(self),
		routes: make(map[uint64]route), dropped: make(map[uint64]droppedRoute),
	}
}

func (p *paths) hint() uint64 { return uint64(p.epoch)<<32 | uint64(p.digest) }

func epochOf(hint uint64) uint32 { return uint32(hint >> 32) }

// behind reports whether a hint is from a later epoch, allowing for wrap-around.
func (p *paths) behind(hint uint64) bool { return hint != 0 && int32(epochOf(hint)-p.epoch) > 0 }

// relearning reports whether a node that has no route had one so lately that it may still be within reach.
func (p *paths) relearning(now time.Duration, node uint64) bool {
	d, was := p.dropped[node]
	return was && now-d.at < relearnWithin
}

// giveUp forgets the dropped routes that have not come back in time, and reports whether there were any.
func (p *paths) giveUp(now time.Duration) bool {
	before := len(p.dropped)
	maps.DeleteFunc(p.dropped, func(_ uint64, d droppedRoute) bool { return now-d.at >= relearnWithin })
	return len(p.dropped) < before
}

func (p *paths) reset(now time.Duration, epoch uint32) {
	if len(p.dropped) >= maxRoutes {
		clear(p.dropped)
	}
	for node, r := range p.routes {
		p.dropped[node] = droppedRoute{since: r.since, at: now}
	}
	clear(p.routes)
	p.epoch = epoch
	p.digest = scramble(p.self)
	p.encoded = nil
}

// add reports whether the route is to a node that had none.
func (p *paths) add(now time.Duration, node, via uint64, hops uint8) bool {
	old, known := p.routes[node]
	noShorter := known && old.hops <= hops
	noRoom := !known && len(p.routes) >= maxRoutes
	if node == p.self || noShorter || noRoom {
		return false
	}
	r := route{via: via, hops: hops, since: now}
	if known {
		r.since = old.since
	} else if p.relearning(now, node) {
		r.since = p.dropped[node].since
	}
	delete(p.dropped, node)
	p.routes[node], p.encoded = r, nil
	if !known {
		p.digest += scramble(node)
	}
	return !known
}

// merge takes in a neighbour's routes, and reports whether any was to a new node.
func (p *paths) merge(now time.Duration, via uint64, records []byte) (grew bool) {
	for record := range slices.Chunk(records, routeSize) {
		if hops := record[8]; hops > 0 && hops < maxHops {
			grew = p.add(now, binary.BigEndian.Uint64(record), via, hops+1) || grew
		}
	}
	return grew
}

func (p *paths) encode() []byte {
	if p.encoded == nil {
		p.encoded = make([]byte, 0, routeSize*len(p.routes))
		for _, node := range slices.Sorted(maps.Keys(p.routes)) {
			p.encoded = append(binary.BigEndian.AppendUint64(p.encoded, node), p.routes[node].hops)
		}
	}
	return p.encoded
}

// scramble spreads a key's bits, so that different sets of keys have different sums.
func scramble(x uint64) uint32 {
	x = (x ^ x>>31) * 0x9e3779b97f4a7c15
	x = (x ^ x>>29) * 0x9e3779b97f4a7c15
	return uint32(x >> 32)
}
