package mesh

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh/custody"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/mesh/room"
	"github.com/jims-mesh/jims/internal/mesh/social"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/sociability"
)

// Counters are totals since the node started. They count topic and queue messages only.
type Counters struct {
	Published, Sent, Received, Delivered, Refused, Evicted, Expired uint64
}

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
	return Get(c, func(n *Locked) Status {
		return Status{
			Policy:      n.policy.Name(),
			Sociability: n.social.Status(),
			Usage:       n.Store.Usage(),
			Interests:   n.directory.Interests().Patterns(),
			Counters:    n.counters,
		}
	})
}

// Crowding is room.Allocator.Crowding.
func (c *Core) Crowding() *room.FullError {
	return Get(c, func(n *Locked) *room.FullError { return n.room.Crowding() })
}

// Acknowledge ends the problems that report past events and have the given codes, or all such if none is given.
// It returns them once that is on disk, or the disk has failed.
func (c *Core) Acknowledge(ctx context.Context, codes []health.Code) (ended []health.Problem) {
	commit := Get(c, func(n *Locked) *buffer.Commit {
		ended = c.options.Health.Acknowledge(codes...)
		return n.Commit()
	})
	_ = commit.Wait(ctx) // a failing disk is a problem of its own
	return ended
}

// Resolve finds a node by its name, its full ID, or the beginning of its ID.
func (c *Core) Resolve(name string) (identity.ID, error) {
	if id, err := identity.ParseID(name); err == nil {
		return id, nil
	}
	return Try(c, func(n *Locked) (identity.ID, error) { return n.directory.Resolve(name) })
}

// Label returns a node's name or, if that is not known, the start of its ID.
func (c *Core) Label(id identity.ID) string {
	return Get(c, func(n *Locked) string { return n.directory.Label(id) })
}

// Node is another node that has announced itself.
type Node struct {
	ID        identity.ID
	Name      string
	Interests []string
}

// Nodes lists the nodes heard of, by name.
func (c *Core) Nodes() (nodes []Node) {
	c.Do(func(n *Locked) {
		for id, listing := range n.directory.All() {
			if id != c.self {
				nodes = append(nodes, Node{ID: id, Name: listing.Name, Interests: listing.Interests.Patterns()})
			}
		}
	})
	slices.SortFunc(nodes, func(a, b Node) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), slices.Compare(a.ID[:], b.ID[:]))
	})
	return nodes
}

// LastMeeting returns what a node last said in this run, and how long ago.
func (c *Core) LastMeeting(id identity.ID) (meeting social.Meeting, ago time.Duration, met bool) {
	c.Do(func(n *Locked) {
		meeting, met = n.social.LastMeeting(id.Key())
		ago = n.Store.Now() - meeting.At
	})
	return meeting, ago, met
}

// Series returns the node's sociability over this run, and the time now on the samples' clock.
func (c *Core) Series() (samples []events.Sample, now time.Duration) {
	c.Do(func(n *Locked) {
		samples = n.social.Series()
		now = n.Store.Now()
	})
	return samples, now
}

// Holding is the held messages for one destination.
type Holding struct {
	Kind     message.Kind
	Name     string
	Node     identity.ID
	NodeName string
	Messages int
	Bytes    int64

	// How many of the messages are each of these.
	Own        int // published here
	Owed       int // to a consumer here
	Spare      int // known to have reached every subscriber
	Partial    int // still lacking chunks
	Kept       int // not to be evicted, for any reason
	ByPriority [message.MaxPriority + 1]int

	// FirstExpiry is the shortest remaining lifetime.
	FirstExpiry time.Duration
}

// Holdings lists the topic and queue messages in the buffer by destination, the largest first.
func (c *Core) Holdings() []Holding {
	list := Get(c, (*Locked).holdings)
	slices.SortFunc(list, func(a, b Holding) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name))
	})
	return list
}

func (n *Locked) holdings() (list []Holding) {
	now := n.Store.Now()
	places := map[message.Route]int{}
	for stream := range n.Store.Streams() {
		if stream.Kind.IsControl() {
			continue
		}
		destination := message.Route{Kind: stream.Kind, Name: stream.Name, Node: stream.Node}
		if _, listed := places[destination]; !listed {
			places[destination] = len(list)
			list = append(list, Holding{
				Kind:        stream.Kind,
				Name:        stream.Name,
				Node:        stream.Node,
				NodeName:    n.directory.NameOf(stream.Node),
				FirstExpiry: message.MaxTTL,
			})
		}
		holding := &list[places[destination]]
		for e := range stream.Entries() {
			holding.add(n.custody, now, e)
		}
	}
	return list
}

func (h *Holding) add(assessor *custody.Assessor, now time.Duration, e *buffer.Entry) {
	count := func(counter *int, is bool) {
		if is {
			*counter++
		}
	}
	duty := assessor.DutyTo(now, e)
	h.Messages++
	h.Bytes += e.Size()
	h.FirstExpiry = min(h.FirstExpiry, max(0, e.Deadline-now))
	h.ByPriority[e.Priority]++
	count(&h.Own, e.Is(buffer.Own))
	count(&h.Owed, e.Owed())
	count(&h.Spare, duty == custody.NoDuty && assessor.Released(e))
	count(&h.Partial, e.Is(buffer.Partial))
	count(&h.Kept, duty != custody.NoDuty && duty != custody.ToDeadLetters)
}

// Transfer is a long message that has partly arrived, or is on its way to a peer.
type Transfer struct {
	ID          message.ID
	Route       message.Route
	NodeName    string
	Outgoing    bool
	Done, Total int64
}

// Transfers lists the long messages in transit.
func (c *Core) Transfers() (list []Transfer) {
	c.Do(func(n *Locked) {
		for id, have := range n.transfers.partials {
			list = append(list, n.transferOf(n.Store.Get(id), false, have.Len()))
		}
		for u := range n.transfers.uploads {
			list = append(list, n.transferOf(u.entry, true, uint64(u.reached.Load())))
		}
	})
	slices.SortFunc(list, func(a, b Transfer) int { return cmp.Compare(a.ID.String(), b.ID.String()) })
	return list
}

func (n *Locked) transferOf(e *buffer.Entry, outgoing bool, chunks uint64) Transfer {
	total := int64(e.BodySize)
	return Transfer{
		ID:       e.ID(),
		Route:    e.Stream.Route,
		NodeName: n.directory.NameOf(e.Stream.Node),
		Outgoing: outgoing,
		Done:     min(int64(chunks)*message.ChunkSize, total),
		Total:    total,
	}
}
