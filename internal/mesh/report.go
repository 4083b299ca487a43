package mesh

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/sociability"
)

// Status is the core at a glance.
type Status struct {
	Policy      string
	Sociability sociability.Status
	Usage       buffer.Usage
	Interests   []string
	Counters    Counters
}

// Status returns the core's state.
func (c *Core) Status() Status {
	c.Lock()
	defer c.Unlock()
	return Status{c.policy.Name(), c.standing, c.store.Usage(), c.interests.Patterns(), c.counters}
}

// Acknowledge ends the problems that report past events and have the given codes, or all such if none is given.
// It returns them once that is on disk, or the disk has failed.
func (c *Core) Acknowledge(ctx context.Context, codes []health.Code) []health.Problem {
	c.Lock()
	ended := c.options.Health.Acknowledge(codes...)
	commit := c.Commit()
	c.Unlock()
	_ = commit.Wait(ctx) // a failing disk is a problem of its own
	return ended
}

// Node is another node that has announced itself.
type Node struct {
	ID        identity.ID
	Name      string
	Interests []string
}

// Nodes lists the nodes heard of, by name.
func (c *Core) Nodes() (nodes []Node) {
	c.Lock()
	defer c.Unlock()
	for id, node := range c.directory.nodes {
		if id != c.self {
			nodes = append(nodes, Node{id, node.name, node.interests.Patterns()})
		}
	}
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Or(cmp.Compare(a.Name, b.Name), slices.Compare(a.ID[:], b.ID[:])) })
	return nodes
}

// maxMeetings bounds the nodes whose last meeting is remembered.
const maxMeetings = 4096

// Meeting is what a node said when it was last heard.
type Meeting struct {
	at       time.Duration
	Sociable bool
	Score    float64
}

func (c *Core) noteMeeting(node uint64, meeting Meeting) {
	if c.meetings[node] = meeting; len(c.meetings) > maxMeetings {
		delete(c.meetings, slices.MinFunc(slices.Collect(maps.Keys(c.meetings)), func(a, b uint64) int { return cmp.Compare(c.meetings[a].at, c.meetings[b].at) }))
	}
}

// LastMeeting returns what a node last said in this run, and how long ago.
func (c *Core) LastMeeting(id identity.ID) (meeting Meeting, ago time.Duration, ok bool) {
	c.Lock()
	defer c.Unlock()
	meeting, ok = c.meetings[id.Key()]
	return meeting, c.store.Now() - meeting.at, ok
}

// Series returns the node's sociability over this run, and the time now on the samples' clock.
func (c *Core) Series() (samples []events.Sample, now time.Duration) {
	c.Lock()
	defer c.Unlock()
	return c.series.Samples(), c.store.Now()
}

// Holding is the held messages for one destination.
type Holding struct {
	Kind     message.Kind
	Name     string
	Node     identity.ID
	NodeName string
	Messages int
	Bytes    int64
	// Of the messages: published here; owed to a consumer here; known to have reached every subscriber;
	// still lacking chunks; and, all told, not to be evicted.
	Own, Owed, Spare, Partial, Kept int
	ByPriority                      [message.MaxPriority + 1]int
	// FirstExpiry is the shortest remaining lifetime.
	FirstExpiry time.Duration
}

// Holdings lists the topic and queue messages in the buffer by destination, the largest first.
func (c *Core) Holdings() (list []Holding) {
	c.Lock()
	defer c.Unlock()
	now, places := c.store.Now(), map[message.Route]int{}
	count := func(counter *int, is bool) {
		if is {
			*counter++
		}
	}
	for stream := range c.store.Streams() {
		if stream.Kind.IsControl() {
			continue
		}
		destination := message.Route{Kind: stream.Kind, Name: stream.Name, Node: stream.Node}
		if _, listed := places[destination]; !listed {
			places[destination] = len(list)
			list = append(list, Holding{Kind: stream.Kind, Name: stream.Name, Node: stream.Node, NodeName: c.NameOf(stream.Node), FirstExpiry: message.MaxTTL})
		}
		h := &list[places[destination]]
		for e := range stream.Entries() {
			duty, owed := c.dutyTo(now, e), e.Owed()
			h.Messages, h.Bytes, h.FirstExpiry = h.Messages+1, h.Bytes+e.Size(), min(h.FirstExpiry, max(0, e.Deadline-now))
			h.ByPriority[e.Priority]++
			count(&h.Own, e.Is(buffer.Own))
			count(&h.Owed, owed)
			count(&h.Spare, duty == noDuty && c.released(now, e))
			count(&h.Partial, e.Is(buffer.Partial))
			count(&h.Kept, duty != noDuty && duty != toDeadLetters)
		}
	}
	slices.SortFunc(list, func(a, b Holding) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) })
	return list
}

// Transfer is a long message that has partly arrived, or is on its way to a neighbour.
type Transfer struct {
	ID          message.ID
	Route       message.Route
	NodeName    string
	Outgoing    bool
	Done, Total int64
}

// Transfers lists the long messages in transit.
func (c *Core) Transfers() (list []Transfer) {
	c.Lock()
	defer c.Unlock()
	add := func(e *buffer.Entry, outgoing bool, chunks uint64) {
		total := int64(e.BodySize)
		list = append(list, Transfer{e.ID(), e.Stream.Route, c.NameOf(e.Stream.Node), outgoing, min(int64(chunks)*message.ChunkSize, total), total})
	}
	for id, partial := range c.partials {
		add(c.store.Get(id), false, partial.have.Len())
	}
	for u := range c.uploads {
		add(u.Entry, true, uint64(u.reached.Load()))
	}
	slices.SortFunc(list, func(a, b Transfer) int { return cmp.Compare(a.ID.String(), b.ID.String()) })
	return list
}
