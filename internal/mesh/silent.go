package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// An announcement expires when its node has been switched off, or out of reach, for a month. That does not show that
// its subscribers have gone. If a publisher forgot them, it would take another subscriber's receipt for full delivery,
// and let the messages go without a word.

const (
	silentPrefix = "silent/"
	// silentFor is how long a subscriber is waited for after its announcement has expired.
	silentFor = 180 * 24 * time.Hour
	maxSilent = 64
)

// silentNode is a subscriber to topics published here, whose announcement has expired.
type silentNode struct {
	name      string
	interests topic.Interests
	until     time.Duration
}

func (c *Core) loadSilent() {
	for key, value := range c.store.TakeState(silentPrefix) {
		var record stored.Silent
		id, idErr := identity.ParseID(key)
		_, recordErr := record.UnmarshalMsg(value)
		if idErr != nil || recordErr != nil || c.denied[id] {
			c.store.PutState(silentPrefix+key, nil)
			continue
		}
		c.directory.silent[id] = &silentNode{record.Name, topic.NewInterests(record.Interests), time.Duration(record.Until)}
	}
}

// noteSilent follows the end of a node's announcement.
func (c *Core) noteSilent(id identity.ID, last *listing) {
	if id == c.self || c.denied[id] || len(c.directory.silent) >= maxSilent || !c.publishesTo(last.interests) {
		return
	}
	for _, other := range c.directory.nodes {
		if other.name == last.name {
			return // it has been replaced
		}
	}
	node := &silentNode{last.name, last.interests, c.store.Now() + silentFor}
	c.directory.silent[id] = node
	record := stored.Silent{Name: node.name, Interests: node.interests.Patterns(), Until: int64(node.until)}
	encoded, _ := record.MarshalMsg(nil)
	c.store.PutState(silentPrefix+id.String(), encoded)
}

// publishesTo reports whether this node is known to have published to a topic of some interests.
func (c *Core) publishesTo(interests topic.Interests) bool {
	if len(interests.Patterns()) == 0 {
		return false
	}
	wanted := func(route *message.Route) bool {
		return route.Origin == c.self && route.Kind == message.KindTopic && interests.Wants(route.Name)
	}
	for stream := range c.store.Streams() {
		if wanted(&stream.Route) {
			return true
		}
	}
	for _, route := range c.store.OwnStreams() {
		if wanted(&route) {
			return true
		}
	}
	return false
}

// forgetSilent stops waiting for the silent nodes that pass a test.
func (c *Core) forgetSilent(gone func(id identity.ID, node *silentNode) bool) {
	for id, node := range c.directory.silent {
		if gone(id, node) {
			delete(c.directory.silent, id)
			c.store.PutState(silentPrefix+id.String(), nil)
			c.view.targetsChanged()
		}
	}
}

// subscribersOf returns the keys of the nodes that want a stream's topic. Only its origin waits for silent ones.
func (c *Core) subscribersOf(route *message.Route) []uint64 {
	nodes := c.directory.subscribers(route.Name)
	if route.Origin != c.self {
		return nodes
	}
	for id, node := range c.directory.silent {
		if node.interests.Wants(route.Name) {
			nodes = append(slices.Clip(nodes), id.Key())
		}
	}
	return nodes
}
