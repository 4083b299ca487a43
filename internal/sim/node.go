package sim

import (
	"time"

	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

const (
	beaconInterval = time.Second
	// Replaying every beacon would take most of a run's time, so they are replayed in runs. The first run after a
	// change is one beacon. Each later one is runGrowth times the time since the change, up to longestRun.
	runGrowth  = 4
	longestRun = 5 * time.Minute
)

// standing is what a node's beacon says of its sociability.
type standing struct {
	Sociable bool
	Score    float64
}

// node is one simulated daemon.
type node struct {
	*world
	index   int32
	key     uint64
	policy  routing.Policy
	tracker *sociability.Tracker
	// The tracker's table remembers a node for tableLife. It has heard every neighbour since tableKept.
	tableLife, tableKept time.Duration
	store
	control

	shelves wire.Shelves
	// shared is the messages that it would offer, and done those that it would not ask for.
	shared, done [wire.ShelfCount]bitset
	// claims has the exchange on which it has asked for each message that has yet to come.
	claims  map[*envelope]*exchange
	streams map[message.Route]*stream
	serial  uint32

	partings *cache.LRU[int32, parting] // by node

	peers     []*peer
	unheardBy []*peer // nodes that have come into range and have yet to hear it, by their end of the link
	radioBusy bool
	standing  standing
	ticked    time.Duration
	changed   time.Duration // when a neighbour last came or went, or its hint changed
	listening alarm
	reviewing alarm
	// nextBackground is the earliest time for another call that carries only control traffic.
	nextBackground time.Duration
}

func newNode(w *world, index int32) (*node, error) {
	n := &node{
		world: w, index: index, key: NodeKey(index), ticked: -beaconInterval,
		claims: make(map[*envelope]*exchange), streams: make(map[message.Route]*stream),
		partings: cache.New[int32, parting](partingsKept),
	}
	var err error
	if n.policy, err = routing.New(w.options.Policy, n.key); err != nil {
		return nil, err
	}
	config := sociability.DefaultConfig()
	n.tableLife = config.Refresh
	if n.tracker, err = sociability.New(config); err != nil {
		return nil, err
	}
	n.store = store{byID: make(map[int]*entry), free: w.options.Buffer, planner: evict.NewPlanner[int](n)}
	n.listening = newAlarm(w, n.listen)
	n.reviewing = newAlarm(w, n.review)
	n.announce()
	return n, nil
}

// share makes a message one that the node would offer.
func (n *node) share(m *envelope) {
	n.shared[m.shelf].set(m.index)
	n.shelves.Digests[m.shelf] ^= m.key
	n.shelves.Counts[m.shelf]++
}

// unshare reverses share, and reports whether the message was shared.
func (n *node) unshare(m *envelope) bool {
	if !n.shared[m.shelf].has(m.index) {
		return false
	}
	n.shared[m.shelf].unset(m.index)
	n.shelves.Digests[m.shelf] ^= m.key
	n.shelves.Counts[m.shelf]--
	return true
}

// tick brings the node's standing up to date, as sending a beacon does.
func (n *node) tick() {
	if n.now-n.ticked < beaconInterval {
		return
	}
	n.keepTable()
	resources := sociability.Resources{FreeBuffer: float64(n.free) / float64(n.options.Buffer), Battery: 1}
	status := n.tracker.Status(n.now, resources)
	n.standing = standing{Sociable: status.Sociable, Score: status.Score}
	n.ticked = n.now
	n.policy.Tick(n.now, routing.Self{})
}

// keepTable replays enough of a long run of beacons to keep the neighbours in the sociability table, which drops a node
// that it has not heard for a while, and would count it as newly met. It comes before each use of the table.
func (n *node) keepTable() {
	if len(n.peers) == 0 {
		n.tableKept = n.now
	}
	for n.now-n.tableKept > n.tableLife {
		n.tableKept += n.tableLife
		for _, p := range n.peers {
			if p.link.inRange && p.counted < n.tableKept {
				p.countBeacons(n.tableKept)
			}
		}
	}
}

// listen replays the beacons between a node and each of its neighbours.
func (n *node) listen() {
	if len(n.peers) == 0 {
		return
	}
	for _, p := range n.peers {
		if p.link.inRange {
			p.hearBeacons()
			p.reverse.hearBeacons()
		}
	}
	run := min(max(runGrowth*(n.now-n.changed), beaconInterval), longestRun)
	n.listening.ringBy(n.now + run)
	n.review()
	for _, p := range n.peers {
		p.reverse.review()
		if p.doubtAt != 0 && p.doubtAt < n.now+run {
			p.reviewing.ringBy(p.doubtAt)
		}
	}
}

// stir has the node's next beacons replayed one by one, because its neighbours may act on them.
func (n *node) stir() {
	n.changed = n.now
	n.listening.ringBy(n.now + beaconInterval)
}

// noteHint stirs the node if its hint is no longer what it was.
func (n *node) noteHint(was uint64) {
	if n.policy.Hint() != was {
		n.stir()
	}
}

// review does what is due for each peer. It follows every change to what the node holds or knows.
func (n *node) review() {
	for _, p := range n.peers {
		p.review()
		if p.exchange == nil && p.reverse.digests != n.shelves.Digests {
			n.listening.ringBy(n.now + beaconInterval) // the next beacon tells the peer of the change
		}
	}
}
