// Package resolver is JXTA's resolver service: queries and responses, addressed to named handlers. Discovery, pipes
// and peer information are built on it, and so can a program's own service be.
package resolver

import (
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
)

// Service is one peer's resolver, as overlay.Start makes it. None of its methods waits for the network.
type Service interface {
	// Handle registers the handler of a name, and fails if there is one already. A rendezvous passes on the
	// queries that it has no handler for.
	Handle(name string, handler Handler) (remove func(), err error)
	// NewQuery returns a query from this peer with a fresh, positive ID.
	NewQuery(handler, body string) Query
	// Send sends a query to one peer.
	Send(to id.ID, q Query) error
	// Walk sends a query to whoever may know: from an edge to its rendezvous, and from there along the peer view.
	Walk(q Query) error
	// Answer responds to a query. It may be called at any time, and more than once.
	Answer(q Query, body string) error

	sealed.Interface
}

// Handler is what a service registers. Either function may be nil.
type Handler struct {
	// Query hears a query, and says whether a rendezvous should pass it on along the peer view.
	Query func(Query) (passOn bool)
	// Response hears an answer.
	Response func(Response)
}

// Query is a question for a handler.
type Query struct {
	Handler string
	ID      int32
	Source  id.ID // the peer that asks
	// Body is usually an XML document. It travels as XML text, so it loses surrounding white space and cannot hold
	// binary data.
	Body string
}

// Response is an answer to the query with the same ID.
type Response struct {
	Handler string
	ID      int32
	From    id.ID
	Body    string
}
