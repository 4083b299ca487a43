package directory

import (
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

// IsSilent reports whether a node is a subscriber that is still waited for, although its announcement has expired.
func (d *Directory) IsSilent(id identity.ID) bool { return d.silent[id] != nil }

// Tick stops waiting for those that have been silent too long.
func (d *Directory) Tick(now time.Duration) {
	d.forgetSilent(func(_ identity.ID, node *silentNode) bool { return node.until <= now })
}

func (d *Directory) loadSilent() {
	store := d.options.Store
	for key, value := range store.TakeState(silentPrefix) {
		var record stored.Silent
		id, idErr := identity.ParseID(key)
		_, recordErr := record.UnmarshalMsg(value)
		if idErr != nil || recordErr != nil || d.options.Denied(id) {
			store.PutState(silentPrefix+key, nil)
			continue
		}
		d.silent[id] = &silentNode{
			name:      record.Name,
			interests: topic.NewInterests(record.Interests),
			until:     time.Duration(record.Until),
		}
	}
}

// noteSilent follows the end of a node's announcement.
func (d *Directory) noteSilent(id identity.ID, last *Listing) {
	if id == d.options.Self || d.options.Denied(id) || len(d.silent) >= maxSilent || !d.publishesTo(last.Interests) {
		return
	}
	for _, other := range d.listings {
		if other.Name == last.Name {
			return // it has been replaced
		}
	}
	node := &silentNode{name: last.Name, interests: last.Interests, until: d.options.Store.Now() + silentFor}
	d.silent[id] = node
	record := stored.Silent{Name: node.name, Interests: node.interests.Patterns(), Until: int64(node.until)}
	encoded, _ := record.MarshalMsg(nil)
	d.options.Store.PutState(silentPrefix+id.String(), encoded)
}

// publishesTo reports whether this node is known to have published to a topic of some interests.
func (d *Directory) publishesTo(interests topic.Interests) bool {
	if len(interests.Patterns()) == 0 {
		return false
	}
	wanted := func(route *message.Route) bool {
		return route.Origin == d.options.Self && route.Kind == message.KindTopic && interests.Wants(route.Name)
	}
	for stream := range d.options.Store.Streams() {
		if wanted(&stream.Route) {
			return true
		}
	}
	for _, route := range d.options.Store.OwnStreams() {
		if wanted(&route) {
			return true
		}
	}
	return false
}

// forgetSilent stops waiting for the silent nodes that pass a test.
func (d *Directory) forgetSilent(gone func(id identity.ID, node *silentNode) bool) {
	for id, node := range d.silent {
		if gone(id, node) {
			delete(d.silent, id)
			d.options.Store.PutState(silentPrefix+id.String(), nil)
			d.revision++
		}
	}
}
