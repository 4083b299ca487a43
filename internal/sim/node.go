package sim

import (
	"time"

	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

const (
	beaconInterval = time.Second
	// Beacons are replayed one interval after a change, and otherwise in runs
	// that grow to this length.
	longestRun = 5 * time.Minute
)

// node is one simulated daemon.
type node struct {
	*world
	index   int32
	key     uint64
	policy  routing.Policy
	tracker *sociability.Tracker
	store

	sides    []*side
	turn     int // the side that was served last
	busy     bool
	standing routing.Self
	ticked   time.Duration
	listenAt time.Duration // zero if it has no neighbour
	changed  time.Duration
}

func newNode(w *world, index int32) (*node, error) {
	n := &node{world: w, index: index, key: keyOf(int(index)), ticked: -beaconInterval}
	var err error
	if n.policy, err = routing.New(w.options.Policy, n.key); err != nil {
		return nil, err
	}
	if n.tracker, err = sociability.New(sociability.DefaultConfig()); err != nil {
		return nil, err
	}
	n.store = store{
		byID:    make(map[int]*held),
		chunks:  make(map[int]int64),
		holds:   newBitset(len(w.Messages)),
		known:   newBitset(w.records()),
		free:    w.options.Buffer,
		planner: evict.NewPlanner[int](n),
	}
	n.learnRecord(int(index))
	return n, nil
}

// tick brings the node's standing up to date, as sending a beacon does.
func (n *node) tick() {
	if n.now-n.ticked < beaconInterval {
		return
	}
	status := n.tracker.Status(n.now, sociability.Resources{FreeBuffer: float64(n.free) / float64(n.options.Buffer), Battery: 1})
	n.standing, n.ticked = routing.Self{Sociable: status.Sociable, Score: status.Score}, n.now
	n.policy.Tick(n.now, n.standing)
}

// listen replays the beacons between a node and each of its neighbours.
func (n *node) listen() {
	n.listenAt = 0
	for _, s := range n.sides {
		s.hear()
		s.reverse.hear()
	}
	n.listenAfter(min(max(4*(n.now-n.changed), beaconInterval), longestRun))
	n.serve()
	for _, s := range n.sides {
		if s.reverse.hasNews() {
			s.peer.serve()
		}
	}
}

func (n *node) listenAfter(wait time.Duration) {
	if at := n.now + wait; len(n.sides) > 0 && (n.listenAt == 0 || at < n.listenAt) {
		n.listenAt = at
		n.agenda.add(event{at: at, node: n})
	}
}

// noteChange has the node's next beacon replayed if its hint is no longer was.
func (n *node) noteChange(was uint64) {
	if n.policy.Hint() != was {
		n.stir()
	}
}

func (n *node) stir() {
	n.changed = n.now
	n.listenAfter(beaconInterval)
}

// serve starts the most urgent job on any of the node's links, taking them in turn.
func (n *node) serve() {
	for urgency := control; urgency <= relay && !n.busy; urgency++ {
		for range n.sides {
			n.turn = (n.turn + 1) % len(n.sides)
			if s := n.sides[n.turn]; !s.peer.busy && s.link.start(urgency) {
				return
			}
		}
	}
}
