// Package directory knows the nodes: what each is called, and which topics it wants. It has the latest announcement of
// every node that has been heard of, and this node's own interests. The buffer's room for control messages bounds it.
package directory

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

const maxCachedTopics = 4096

// Options describe the node whose directory it is.
type Options struct {
	Self   identity.ID
	Name   string
	Store  *buffer.Store
	Denied func(identity.ID) bool
}

// Directory is one node's knowledge of the others.
type Directory struct {
	options   Options
	interests topic.Interests // what is subscribed to here now
	listings  map[identity.ID]*Listing
	silent    map[identity.ID]*silentNode
	byTopic   *cache.LRU[string, []uint64]
	revision  uint64
}

// Open returns a directory with the silent subscribers that the store remembers. Announcements are added as they are
// read.
func Open(options Options) *Directory {
	d := &Directory{
		options:  options,
		listings: map[identity.ID]*Listing{},
		silent:   map[identity.ID]*silentNode{},
		byTopic:  cache.New[string, []uint64](maxCachedTopics),
	}
	d.loadSilent()
	return d
}

// Revision rises whenever the answer to who wants a message may have changed.
func (d *Directory) Revision() uint64 { return d.revision }

// Get returns a node's latest announcement, or nil.
func (d *Directory) Get(id identity.ID) *Listing { return d.listings[id] }

// All yields every node's latest announcement, this node's too.
func (d *Directory) All() iter.Seq2[identity.ID, *Listing] { return maps.All(d.listings) }

// Add takes in an announcement. It returns the node's latest, and the one that has lost to that, if there was another.
func (d *Directory) Add(heard *Listing) (latest, outdated *Listing) {
	id := heard.Source.Stream.Origin
	latest, outdated = heard, d.listings[id]
	if outdated != nil && outdated.outranks(latest) {
		latest, outdated = outdated, latest
	}
	d.listings[id] = latest
	d.byTopic.Purge()
	d.revision++
	// A new node under a silent one's name is its replacement.
	d.forgetSilent(func(silent identity.ID, node *silentNode) bool { return silent == id || node.name == latest.Name })
	return latest, outdated
}

// Remove follows an announcement that has left the buffer.
func (d *Directory) Remove(e *buffer.Entry) {
	d.revision++
	id := e.Stream.Origin
	last := d.listings[id]
	if last == nil || last.Source != e {
		return
	}
	delete(d.listings, id)
	d.byTopic.Purge()
	d.noteSilent(id, last)
}

// Interests returns the topics that have subscribers on this node.
func (d *Directory) Interests() topic.Interests { return d.interests }

// SetInterests says which topics have subscribers on this node.
func (d *Directory) SetInterests(interests topic.Interests) {
	if !slices.Equal(d.interests.Patterns(), interests.Patterns()) {
		d.revision++
	}
	d.interests = interests
}

// WantedHere reports whether this node is a destination of a route's messages.
func (d *Directory) WantedHere(route *message.Route) bool {
	switch route.Kind {
	case message.KindQueue:
		return route.Node == d.options.Self
	case message.KindTopic:
		return d.interests.Wants(route.Name)
	}
	return false
}

// SubscribersOf returns the keys of the nodes that want a stream's topic. Only its origin waits for silent ones.
// The caller must not change the list.
func (d *Directory) SubscribersOf(route *message.Route) []uint64 {
	nodes := d.announcedSubscribers(route.Name)
	if route.Origin != d.options.Self {
		return nodes
	}
	for id, node := range d.silent {
		if node.interests.Wants(route.Name) {
			nodes = append(slices.Clip(nodes), id.Key())
		}
	}
	return nodes
}

func (d *Directory) announcedSubscribers(name string) []uint64 {
	nodes, cached := d.byTopic.Get(name)
	if cached {
		return nodes
	}
	for id, listing := range d.listings {
		if listing.Interests.Wants(name) {
			nodes = append(nodes, id.Key())
		}
	}
	slices.Sort(nodes)
	d.byTopic.Add(name, nodes)
	return nodes
}

// WithKeys returns the other nodes that have one of some keys, in order of their labels.
func (d *Directory) WithKeys(keys []uint64) (ids []identity.ID) {
	known := slices.AppendSeq(slices.Collect(maps.Keys(d.listings)), maps.Keys(d.silent))
	for _, id := range known {
		if id != d.options.Self && slices.Contains(keys, id.Key()) {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b identity.ID) int { return strings.Compare(d.Label(a), d.Label(b)) })
	return ids
}
