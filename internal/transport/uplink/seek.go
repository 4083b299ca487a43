package uplink

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/pipe"
)

const (
	// storeAnswersWithin is how long a rendezvous has to show an introduction before its edge stops counting on it.
	storeAnswersWithin = 3 * time.Second
	// A peer that arrives says so by itself, so queries for an absent one soon become rare.
	firstRequery, lastRequery = 2 * time.Second, 30 * time.Minute
	// Queries are queryGap apart on average, in bursts of up to queriesAtOnce.
	queryGap      = 20 * time.Millisecond
	queriesAtOnce = 50
	// acquaintances is how many nodes an edge with no JIMS rendezvous swaps announcements with unprompted.
	acquaintances = 4
	// refusalMemory is how long an edge goes on seeking after its rendezvous had no room.
	refusalMemory = 2 * time.Minute
)

// seeker finds the peers that want what this node holds.
type seeker struct {
	demand    mesh.Demand
	asked     map[string]*backoff // by subject
	nextQuery time.Time
	refused   time.Time  // when the rendezvous was last seen to have no room
	arrivals  pipe.Input // nil unless seeking
}

// storeless reports whether this is an edge whose rendezvous is no JIMS node.
func (d *dispatcher) storeless(now time.Time) bool {
	return d.store != "" && d.peers[d.store] == nil && now.Sub(d.leased) >= storeAnswersWithin
}

// seek asks for the introductions that the buffer calls for, and reports whether this node delivers across the overlay
// itself.
func (d *dispatcher) seek(now time.Time) bool {
	s := &d.seeker
	if store := d.peers[d.store]; store != nil && store.state.Refusing() {
		s.refused = now
	}
	if !d.Settings.Serves() && !d.storeless(now) && now.Sub(s.refused) > refusalMemory {
		if s.arrivals != nil {
			s.arrivals.Close()
			*s = seeker{}
		}
		return false
	}
	if s.arrivals == nil {
		s.arrivals, _ = d.peer.Pipes.Listen(arrivalsPipe(), d.hearArrival) // nothing else listens to it
		s.asked = map[string]*backoff{}
	}
	s.demand = d.Core.Demand(s.demand)
	subjects := d.subjects(now)
	maps.DeleteFunc(s.asked, func(subject string, _ *backoff) bool { return subjects[subject] == 0 })
	if earliest := now.Add(-queriesAtOnce * queryGap); s.nextQuery.Before(earliest) {
		s.nextQuery = earliest
	}
	for subject, limit := range subjects {
		s.asked[subject] = cmp.Or(s.asked[subject], &backoff{})
		if !s.asked[subject].due(now) || s.nextQuery.After(now) {
			continue
		}
		s.asked[subject].fail(now, firstRequery, lastRequery)
		s.nextQuery = s.nextQuery.Add(queryGap)
		for _, key := range d.keys {
			query := discovery.Query{Type: discovery.Others, Field: "Key", Value: tag(key, subject), Limit: limit}
			_ = d.peer.Discovery.Ask(query) // it is repeated
		}
	}
	return true
}

// subjects returns what to ask for, with how many answers are wanted.
func (d *dispatcher) subjects(now time.Time) map[string]int {
	subjects := map[string]int{}
	uncovered := maps.Clone(d.seeker.demand.Nodes)
	for _, r := range d.peers {
		for _, target := range r.targets() {
			delete(uncovered, target)
		}
	}
	for target := range uncovered {
		subjects[nodeSubject(target)] = acquaintances
	}
	// With JIMS rendezvous, announcements name every subscriber. Without, subscribers are found by their interests.
	if d.storeless(now) {
		subjects[everyNode] = acquaintances
		for name := range d.seeker.demand.Topics {
			subjects[topicSubject(name)] = discovery.MaxResults
			subjects[everyTopic] = discovery.MaxResults
		}
	}
	return subjects
}

// wanted reports whether the owner of an introduction takes something that this node holds.
func (d *dispatcher) wanted(intro introduced) bool {
	demand := d.seeker.demand
	if slices.ContainsFunc(intro.targets(), func(target uint64) bool { return demand.Nodes[target] }) {
		return true
	}
	for name := range demand.Topics {
		if topic.Filter(intro.Topics).Wants(name) {
			return true
		}
	}
	return d.storeless(time.Now()) && len(d.peers) < acquaintances
}
