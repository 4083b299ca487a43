// Package control serves the HTTP and JSON API on the daemon's second socket. Its types are in controlapi.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/controlapi"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/refusal"
	"github.com/jims-mesh/jims/internal/stompd"
)

const (
	maxConnections = 256
	maxHeaderBytes = 32 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = maxWait + time.Minute
	stopTimeout    = 2 * time.Second
)

// Reporter describes the node as a whole.
type Reporter interface {
	Status() controlapi.Status
	Peers() []controlapi.Peer
	Buffer() controlapi.Buffer
}

// NewMux returns the API. More routes can be added with Handle.
func NewMux(core *mesh.Core, b *broker.Broker, node Reporter) *http.ServeMux {
	mux, m := http.NewServeMux(), messaging{core, b}
	Handle(mux, "GET /v1/status", func(*http.Request) (controlapi.Status, error) {
		s := node.Status()
		s.Interfaces, s.Interests, s.Transfers, s.Problems = list(s.Interfaces), list(s.Interests), list(s.Transfers), list(s.Problems)
		return s, nil
	})
	Handle(mux, "GET /v1/peers", func(*http.Request) ([]controlapi.Peer, error) {
		peers := list(node.Peers())
		for i, p := range peers {
			peers[i].Addresses, peers[i].Interests = list(p.Addresses), list(p.Interests)
		}
		return peers, nil
	})
	Handle(mux, "GET /v1/buffer", func(*http.Request) (controlapi.Buffer, error) {
		buffer := node.Buffer()
		buffer.Destinations = list(buffer.Destinations)
		return buffer, nil
	})
	Handle(mux, "GET /v1/outbox", m.outbox)
	Handle(mux, "GET /v1/outbox/{id}", m.sent)
	Handle(mux, "DELETE /v1/outbox/{id}", m.cancel)
	Handle(mux, "GET /v1/queues", m.queues)
	Handle(mux, "GET /v1/browse", m.browse)
	Handle(mux, "GET /v1/subscriptions", m.subscriptions)
	Handle(mux, "DELETE /v1/subscriptions", m.unsubscribe)
	mux.HandleFunc("GET /v1/follow", m.follow)
	Handle(mux, "POST /v1/messages", m.publish)
	handleInsight(mux, core, node)
	return mux
}

// list makes an empty list [] in JSON, not null.
func list[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

// Handle adds a route whose answer is JSON, and whose error becomes a refusal.
func Handle[T any](mux *http.ServeMux, pattern string, answer func(*http.Request) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		value, err := answer(r)
		if err == nil {
			_ = json.NewEncoder(w).Encode(value) // the client may have left
			return
		}
		refuse(w, err)
	})
}

func refuse(w http.ResponseWriter, err error) {
	refused := stompd.Refusal(err)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(statusOf(refused.Code))
	_ = json.NewEncoder(w).Encode(refused)
}

// stream answers with a line of JSON for each item that next returns, until it fails or the client leaves.
func stream[T any](w http.ResponseWriter, next func() ([]T, error)) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	response, lines := http.NewResponseController(w), json.NewEncoder(w)
	for response.Flush() == nil {
		_ = response.SetWriteDeadline(time.Time{})
		items, err := next()
		if err != nil {
			return
		}
		_ = response.SetWriteDeadline(time.Now().Add(time.Minute))
		for _, item := range items {
			_ = lines.Encode(item) // the flush reports a client that has left
		}
	}
}

func statusOf(code refusal.Code) int {
	switch code {
	case refusal.NotFound, refusal.UnknownDestination, refusal.UnknownNode:
		return http.StatusNotFound
	case refusal.InUse, refusal.TooLate:
		return http.StatusConflict
	case refusal.Unavailable:
		return http.StatusServiceUnavailable
	case refusal.BufferFull:
		return http.StatusInsufficientStorage
	case refusal.Failed:
		return http.StatusInternalServerError
	}
	return http.StatusBadRequest
}

// Serve answers requests until ctx ends, and closes the listener.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: readTimeout, IdleTimeout: readTimeout, WriteTimeout: writeTimeout,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	stopped := make(chan struct{})
	keep := context.AfterFunc(ctx, func() {
		defer close(stopped)
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
		defer cancel()
		if server.Shutdown(grace) != nil {
			server.Close()
		}
	})
	err := server.Serve(netutil.LimitListener(listener, maxConnections))
	if !errors.Is(err, http.ErrServerClosed) {
		keep()
		return err
	}
	<-stopped
	return nil
}
