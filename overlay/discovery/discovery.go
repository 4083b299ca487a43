// Package discovery is JXTA's discovery service: it publishes advertisements, caches them until they expire, and
// finds those of other peers. Every peer publishes its own peer advertisement, and a rendezvous its rendezvous
// advertisement.
//
// Any XML document of up to 16 KiB can be an advertisement. These children are searchable, the first of which
// identifies it:
//
//	jxta:PA                 PID, Name                               Peers
//	jxta:PGA                GID, Name, Desc, MSID                   Groups
//	jxta:RA                 DstPID                                  Others
//	jxta:RdvAdvertisement   RdvPeerId, RdvServiceName, RdvGroupId   Others
//	any other, pipes too    Id, Name, Key (which may repeat)        Others
package discovery

import (
	"context"
	"time"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
)

// Service is one peer's discovery service, as overlay.Start makes it.
type Service interface {
	// Publish keeps an advertisement for its lifetime and lets other peers find it, in place of any with the same ID.
	Publish(advertisement *document.Element, lifetime time.Duration) error
	// PublishRemote puts an advertisement into another peer's cache, for two hours at most. If to is empty, that is
	// an edge's rendezvous, or a rendezvous' two neighbours in the peer view.
	PublishRemote(to id.ID, advertisement *document.Element, lifetime time.Duration) error
	// Withdraw removes an advertisement from the cache and the index. Other peers' copies last until they expire.
	Withdraw(advertisement *document.Element)

	// Local returns all that the cache holds for a query, whatever its Limit and Peer.
	Local(q Query) ([]Result, error)
	// Search asks other peers, and returns when q.Limit different advertisements have come or ctx ends, which is no
	// error. Peers with no match say nothing, so ctx should have a deadline.
	Search(ctx context.Context, q Query) ([]Result, error)
	// Ask sends a query and returns. What comes back goes to the cache and to the listeners.
	Ask(q Query) error
	// Subscribe adds a listener for every advertisement that arrives, asked for or not.
	Subscribe(listener func(Result)) (remove func())

	sealed.Interface
}

// Type is a class of advertisements.
type Type int

// The types, numbered as on the wire.
const (
	Peers Type = iota
	Groups
	Others
)

// MaxResults is the most advertisements that one peer gives for one query.
const MaxResults = 50

// Query selects advertisements.
type Query struct {
	Type Type
	// Field names a searchable child. Without one, the query selects all of the type.
	Field string
	// Value is the field's text. It may begin or end with *, and matches any if it is empty.
	Value string
	// Limit is how many are wanted; MaxResults by default. Several peers may each give that many.
	Limit int
	// Peer, if set, is the peer to ask.
	Peer id.ID
}

// Result is an advertisement that was found.
type Result struct {
	Advertisement *document.Element
	Lifetime      time.Duration // what is left of it
	From          id.ID         // the peer whose cache it came from
}
