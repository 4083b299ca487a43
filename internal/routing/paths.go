package routing

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"time"
)

// maxHops is the length of the longest path.
const maxHops = 64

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
}

type route struct {
	via  uint64
	hops uint8
}

func newPaths(self uint64) paths {
	return paths{self: self, epoch: 1, digest: scramble(self), routes: make(map[uint64]route)}
}

func (p *paths) hint() uint64 { return uint64(p.epoch)<<32 | uint64(p.digest) }

func epochOf(hint uint64) uint32 { return uint32(hint >> 32) }

// behind reports whether a hint is from a later epoch, allowing for wrap-around.
func (p *paths) behind(hint uint64) bool { return hint != 0 && int32(epochOf(hint)-p.epoch) > 0 }

func (p *paths) reset(epoch uint32) {
	clear(p.routes)
	p.epoch = epoch
	p.digest = scramble(p.self)
	p.encoded = nil
}

// add reports whether the route is to a node that had none.
func (p *paths) add(node uint64, r route) bool {
	old, known := p.routes[node]
	noShorter := known && old.hops <= r.hops
	noRoom := !known && len(p.routes) >= maxRoutes
	if node == p.self || noShorter || noRoom {
		return false
	}
	p.routes[node], p.encoded = r, nil
	if !known {
		p.digest += scramble(node)
	}
	return !known
}

// merge takes in a neighbour's routes, and reports whether any was to a new node.
func (p *paths) merge(via uint64, records []byte) (grew bool) {
	for record := range slices.Chunk(records, routeSize) {
		if hops := record[8]; hops > 0 && hops < maxHops {
			grew = p.add(binary.BigEndian.Uint64(record), route{via, hops + 1}) || grew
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

const (
	// An upheaval is a new epoch, with any others that follow within churnBurst. It counts half after churnHalfLife.
	churnBurst    = 5 * time.Second
	churnHalfLife = 10 * time.Minute
	// Each recent upheaval beyond calmUpheavals adds probationStep to a new link's wait, up to probationLimit.
	calmUpheavals  = 6
	probationStep  = 10 * time.Second
	probationLimit = 2 * time.Minute
)

// churn counts recent upheavals. Where they are many, a new link must last a
// while before paths use it, so that passers-by and a flapping link neither
// flood the network with epochs nor upset the routes between steady nodes.
type churn struct {
	upheavals float64
	last      time.Duration
}

func (c *churn) at(now time.Duration) float64 {
	return c.upheavals * math.Exp2(-float64(now-c.last)/float64(churnHalfLife))
}

func (c *churn) count(now time.Duration) {
	if c.upheavals == 0 || now-c.last >= churnBurst {
		c.upheavals, c.last = c.at(now)+1, now
	}
}

// probation is how long a new link must last before paths use it.
func (c *churn) probation(now time.Duration) time.Duration {
	if c.upheavals <= calmUpheavals {
		return 0
	}
	return min(time.Duration((c.at(now)-calmUpheavals)*float64(probationStep)), probationLimit)
}
