package directory

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// minIDPrefix is how much of an ID must be typed to name its node.
	minIDPrefix = 8
	// choicesShown is how many IDs the error for an ambiguous name lists.
	choicesShown = 5
)

// Why a name does not lead to a node.
var (
	ErrUnknownNode   = errors.New("unknown node")
	ErrAmbiguousNode = errors.New("ambiguous node name")
)

// NameOf returns a node's name, or nothing if it has not been heard.
func (d *Directory) NameOf(id identity.ID) string {
	if id == d.options.Self {
		return d.options.Name
	}
	if listing := d.listings[id]; listing != nil {
		return listing.Name
	}
	if node := d.silent[id]; node != nil {
		return node.name
	}
	return ""
}

// Label returns a node's name or, if that is not known, the start of its ID.
func (d *Directory) Label(id identity.ID) string {
	if name := d.NameOf(id); name != "" {
		return name
	}
	return id.Short()
}

// DestinationOf writes a route's destination as a program would.
func (d *Directory) DestinationOf(route *message.Route) string {
	switch {
	case route.Kind == message.KindTopic:
		return "/topic/" + route.Name
	case route.Node == d.options.Self:
		return "/queue/" + route.Name
	}
	return "/queue/" + route.Name + "@" + d.Label(route.Node)
}

// Resolve finds a node by its name, or by the beginning of its ID.
func (d *Directory) Resolve(name string) (identity.ID, error) {
	ids := d.matching(func(_ identity.ID, announced string) bool { return announced == name })
	if len(ids) == 0 && len(name) >= minIDPrefix {
		ids = d.matching(func(id identity.ID, _ string) bool { return strings.HasPrefix(id.String(), name) })
	}
	switch len(ids) {
	case 0:
		return identity.ID{}, d.unknown(name)
	case 1:
		return ids[0], nil
	}
	return identity.ID{}, ambiguous(name, ids)
}

func (d *Directory) matching(matches func(id identity.ID, name string) bool) (ids []identity.ID) {
	self := d.options.Self
	if matches(self, d.options.Name) {
		ids = append(ids, self)
	}
	for id, listing := range d.listings {
		if id != self && matches(id, listing.Name) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (d *Directory) unknown(name string) error {
	alike := d.matching(func(_ identity.ID, announced string) bool { return strings.EqualFold(announced, name) })
	if len(alike) > 0 {
		return fmt.Errorf("%w: no node is called %q; did you mean %q?", ErrUnknownNode, name, d.NameOf(alike[0]))
	}
	return fmt.Errorf("%w: no node called %q has been heard of; "+
		"check `jims peers`, or give the full ID that `jims status` shows on that node", ErrUnknownNode, name)
}

func ambiguous(name string, ids []identity.ID) error {
	var choices []string
	for _, id := range ids[:min(len(ids), choicesShown)] {
		choices = append(choices, id.String())
	}
	slices.Sort(choices)
	return fmt.Errorf("%w: %d nodes are called %q; give a full ID, such as %s",
		ErrAmbiguousNode, len(ids), name, strings.Join(choices, " or "))
}
