package mesh

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// maxInterests bounds the patterns in an announcement.
const maxInterests = 4096

const (
	maxNodeName     = 63
	maxCachedTopics = 4096
	minIDPrefix     = 8
)

// Why a name does not lead to a node.
var (
	ErrUnknownNode   = errors.New("unknown node")
	ErrAmbiguousNode = errors.New("ambiguous node name")
)

// directory is the latest announcement of each node. It is bounded by the buffer's room for control messages.
type directory struct {
	nodes   map[identity.ID]*listing
	byTopic map[string][]uint64
	silent  map[identity.ID]*silentNode
}

type listing struct {
	version    uint64
	name       string
	interests  topic.Interests
	filter     topic.Filter
	readsPages bool
	disowned   []identity.Epoch
	source     *buffer.Entry
}

func newDirectory() directory {
	return directory{map[identity.ID]*listing{}, map[string][]uint64{}, map[identity.ID]*silentNode{}}
}

// subscribers returns the keys of the nodes that want a topic.
func (d *directory) subscribers(name string) []uint64 {
	nodes, cached := d.byTopic[name]
	if cached {
		return nodes
	}
	for id, node := range d.nodes {
		if node.interests.Wants(name) {
			nodes = append(nodes, id.Key())
		}
	}
	if slices.Sort(nodes); len(d.byTopic) >= maxCachedTopics {
		clear(d.byTopic)
	}
	d.byTopic[name] = nodes
	return nodes
}

// forgetAnnouncement follows one that has left the buffer.
func (c *Core) forgetAnnouncement(e *buffer.Entry) {
	d, id := &c.directory, e.Stream.Origin
	if node := d.nodes[id]; node != nil && node.source == e {
		delete(d.nodes, id)
		clear(d.byTopic)
		c.noteSilent(id, node)
	}
	c.view.targetsChanged()
}

// outranks settles equal versions, which clones can make, in the same way on every node.
func (l *listing) outranks(other *listing) bool {
	if l.version != other.version {
		return l.version > other.version
	}
	return bytes.Compare(l.source.Stream.ID[:], other.source.Stream.ID[:]) > 0
}

func (c *Core) learnAnnouncement(e *buffer.Entry, m *message.Message) {
	var body message.Announcement
	if _, err := body.UnmarshalMsg(m.Body); err != nil || len(body.Name) > maxNodeName || len(body.Interests) > maxInterests {
		return
	}
	interests := topic.NewInterests(slices.DeleteFunc(body.Interests, func(pattern string) bool { return topic.CheckPattern(pattern) != nil }))
	latest := &listing{
		version: body.Version, name: body.Name, interests: interests, filter: interests.Filter(),
		readsPages: body.ReadsPages, source: e,
	}
	for _, epoch := range body.Disowned[:min(len(body.Disowned), maxDisowned)] {
		latest.disowned = append(latest.disowned, identity.Epoch(epoch))
	}
	loser := c.directory.nodes[m.Origin]
	disownedChange := len(latest.disowned) > 0 || loser != nil && len(loser.disowned) > 0
	if m.Origin == c.self && !e.Is(buffer.Own) {
		c.heardDisowned(latest.disowned)
	}
	if m.Origin == c.self && !e.Is(buffer.Own) && c.noteEpoch(identity.Epoch(m.Epoch)) {
		c.announcer.heardTwin(identity.Epoch(m.Epoch), interests)
	}
	if loser != nil && loser.outranks(latest) {
		latest, loser = loser, latest
	}
	c.directory.nodes[m.Origin] = latest
	clear(c.directory.byTopic)
	// A new node under a silent one's name is its replacement.
	c.forgetSilent(func(id identity.ID, node *silentNode) bool { return id == m.Origin || node.name == latest.name })
	if m.Origin != c.self {
		c.reportUnheard(latest)
	}
	if disownedChange {
		c.reviewDisowned(m.Origin)
	}
	c.view.targetsChanged()
	c.outboxChanged()
	if loser != nil && loser.source.Stream != latest.source.Stream {
		c.store.Remove(loser.source, buffer.Expired) // a fate, so that it is not fetched again
	}
}

// Resolve finds a node by its name, its full ID, or the beginning of its ID.
func (c *Core) Resolve(name string) (identity.ID, error) {
	if id, err := identity.ParseID(name); err == nil {
		return id, nil
	}
	c.Lock()
	defer c.Unlock()
	matching := func(match func(id identity.ID, name string) bool) (ids []identity.ID) {
		if match(c.self, c.options.Name) {
			ids = append(ids, c.self)
		}
		for id, node := range c.directory.nodes {
			if id != c.self && match(id, node.name) {
				ids = append(ids, id)
			}
		}
		return ids
	}
	ids := matching(func(_ identity.ID, label string) bool { return label == name })
	if len(ids) == 0 && len(name) >= minIDPrefix {
		ids = matching(func(id identity.ID, _ string) bool { return strings.HasPrefix(id.String(), name) })
	}
	switch len(ids) {
	case 0:
		if alike := matching(func(_ identity.ID, label string) bool { return strings.EqualFold(label, name) }); len(alike) > 0 {
			return identity.ID{}, fmt.Errorf("%w: no node is called %q; did you mean %q?", ErrUnknownNode, name, c.NameOf(alike[0]))
		}
		return identity.ID{}, fmt.Errorf("%w: no node called %q has been heard of; check `jims peers`, or give the full ID that `jims status` shows on that node", ErrUnknownNode, name)
	case 1:
		return ids[0], nil
	}
	var choices []string
	for _, id := range ids[:min(len(ids), 5)] {
		choices = append(choices, id.String())
	}
	slices.Sort(choices)
	return identity.ID{}, fmt.Errorf("%w: %d nodes are called %q; give a full ID, such as %s", ErrAmbiguousNode, len(ids), name, strings.Join(choices, " or "))
}

// NameOf returns a node's name, or nothing if it has not been heard. The caller holds the lock.
func (c *Core) NameOf(id identity.ID) string {
	if id == c.self {
		return c.options.Name
	}
	if node := c.directory.nodes[id]; node != nil {
		return node.name
	}
	if node := c.directory.silent[id]; node != nil {
		return node.name
	}
	return ""
}
