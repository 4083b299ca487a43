package routing

import "time"

const (
	// rememberFor is how long utilities that have been exchanged with a neighbour serve for later meetings with it, and
	// departedKept how many neighbours that have left are remembered so.
	rememberFor  = 12 * time.Hour
	departedKept = 64
	// departedBytes is about the most memory that their tables take.
	departedBytes = 40 << 10
)

// neighbour is what the policy knows of a node in range.
type neighbour struct {
	node  uint64
	hint  uint64        // its latest
	since time.Duration // when it came into range
	heard time.Duration // when its hint last came
	// met is when the latest meeting with it was counted.
	met time.Duration

	generation   uint64
	reconsidered time.Duration // when its generation last changed for no other reason than time

	conversation
	whereItLeads

	steady bool // the link has lasted long enough to be part of paths
	// routes is its latest table of paths until that has been merged, and routesEpoch the epoch of that table.
	routes      []byte
	routesEpoch uint32
	// It is sent this node's paths if its hint differs at tellFrom or later. tellings counts the times that it has been
	// sent them since they last changed.
	tellFrom time.Duration
	tellings int
}

// conversation is what has been said to a neighbour and heard from it. It outlasts a meeting.
type conversation struct {
	spokenTo bool // it has been sent gossip
	spoke    bool // it has sent gossip

	ratings    ratings
	sightings  sightings
	lowBattery bool
	// weight is how much the meetings since its ratings were last taken in count, from 0 to 1.
	weight float32

	// introduced is set once it has been sent this node's utilities. They had toldRevision, at toldAt.
	introduced     bool
	toldRevision   uint64
	toldAt         time.Duration
	toldLowBattery bool
}

// usesTickets reports whether it runs the first release's policy, which sends no sightings.
func (c *conversation) usesTickets() bool { return len(c.ratings) > 0 && len(c.sightings) == 0 }

// whereItLeads is what a neighbour's acquaintances show, beside this node's.
type whereItLeads struct {
	// getsAbout is the sum of its utilities for its acquaintances.
	getsAbout float32
	// leadsElsewhere is set if the two have no acquaintance in common, as far as it has said.
	leadsElsewhere bool
	// wayOut is set if it may be a way out of this node's crowd: they have only one acquaintance in common, or it is
	// the only way to one of its own.
	wayOut bool
}

// sizeUp works out where a neighbour leads, and what its habits are.
func (a *adaptive) sizeUp(now time.Duration, n *neighbour) {
	w := whereItLeads{getsAbout: n.ratings.of(a.self)}
	var h habits
	// Those that are here now are not counted, or a ferry would seem to belong to each village at which it stops.
	inCommon := 0
	a.utilities.eachSighted(n.ratings, n.sightings, func(r *row, utility float32, s sighting) {
		if !s.acquainted() {
			return
		}
		w.getsAbout += utility
		h.add(utility)
		if !r.acquainted(now) {
			w.wayOut = w.wayOut || r.via == shortKey(n.node)
		} else if !r.inRange && !s.justNow() {
			inCommon++
		}
	})
	w.leadsElsewhere = inCommon == 0
	w.wayOut = w.wayOut || inCommon == 1
	n.whereItLeads = w
	a.learnHabits(h)
	a.reconsider(n)
}
