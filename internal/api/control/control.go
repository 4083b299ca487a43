// Package control serves the HTTP and JSON API on the daemon's second socket. Its types are in controlapi.
package control

import (
	"net/http"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// Reporter describes the node as a whole.
type Reporter interface {
	Status() controlapi.Status
	Peers() []controlapi.Peer
	Buffer() controlapi.Buffer
}

// NewMux returns the API. HandleOverlay adds the rest.
func NewMux(core *mesh.Core, b *broker.Broker, node Reporter) *http.ServeMux {
	mux := http.NewServeMux()
	m := messaging{core, b}
	handle(mux, "GET /v1/status", func(*http.Request) (controlapi.Status, error) {
		s := node.Status()
		s.Interfaces = list(s.Interfaces)
		s.Interests = list(s.Interests)
		s.Transfers = list(s.Transfers)
		s.Problems = list(s.Problems)
		return s, nil
	})
	handle(mux, "GET /v1/peers", func(*http.Request) ([]controlapi.Peer, error) {
		peers := list(node.Peers())
		for i, p := range peers {
			peers[i].Addresses = list(p.Addresses)
			peers[i].Interests = list(p.Interests)
		}
		return peers, nil
	})
	handle(mux, "GET /v1/buffer", func(*http.Request) (controlapi.Buffer, error) {
		buffer := node.Buffer()
		buffer.Destinations = list(buffer.Destinations)
		return buffer, nil
	})
	handle(mux, "GET /v1/outbox", m.outbox, "limit")
	handle(mux, "GET /v1/outbox/{id}", m.sent, "wait")
	handle(mux, "DELETE /v1/outbox/{id}", m.cancel)
	handle(mux, "GET /v1/queues", m.queues)
	handle(mux, "GET /v1/browse", m.browse, "destination", "selector", "limit")
	handle(mux, "GET /v1/subscriptions", m.subscriptions)
	handle(mux, "DELETE /v1/subscriptions", m.unsubscribe, "client_id", "name")
	route(mux, "GET /v1/follow", m.follow, "destination", "selector")
	handle(mux, "POST /v1/messages", m.publish, "destination", "priority", "ttl", "dedup_id")
	handle(mux, "POST /v1/retry", m.retry)
	handle(mux, "POST /v1/retry/{id}", m.retry)
	handleInsight(mux, core, node)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { refuseRoute(mux, w, r) })
	return mux
}
