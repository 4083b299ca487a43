package control

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// list makes an empty list [] in JSON, not null.
func list[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

// route adds a route that refuses any parameter but those named, since a misspelt ttl or dedup_id must not pass unseen.
func route(mux *http.ServeMux, pattern string, serve http.HandlerFunc, parameters ...string) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if err := checkQuery(r.URL.RawQuery, parameters); err != nil {
			refuse(w, err)
			return
		}
		serve(w, r)
	})
}

func checkQuery(raw string, parameters []string) error {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return refusal.New(refusal.Invalid, "%v; in a value, write %%25 for %% and %%3B for ;", err)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if !slices.Contains(parameters, name) {
			known := cmp.Or(strings.Join(parameters, ", "), "none")
			return refusal.New(refusal.Invalid, "there is no parameter %q; this route takes %s", name, known)
		}
		if len(query[name]) > 1 {
			return refusal.New(refusal.Invalid, "%s is given more than once; keep one", name)
		}
	}
	return nil
}

// handle adds a route whose answer is JSON, and whose error becomes a refusal.
func handle[T any](mux *http.ServeMux, pattern string, answer func(*http.Request) (T, error), parameters ...string) {
	route(mux, pattern, func(w http.ResponseWriter, r *http.Request) {
		if value, err := answer(r); err != nil {
			refuse(w, err)
		} else {
			writeJSON(w, http.StatusOK, value)
		}
	}, parameters...)
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client may have left
}

func refuse(w http.ResponseWriter, err error) {
	refused := stompd.Refusal(err)
	writeJSON(w, statusOf(refused.Code), refused)
}

// refuseRoute answers a request that matches no route, in JSON where the mux itself would use plain text.
func refuseRoute(mux *http.ServeMux, w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodDelete} {
		_, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL})
		if strings.HasPrefix(pattern, method) {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		const reason = "this version of jimsd has no route %q; docs/api.md lists them"
		refuse(w, refusal.New(refusal.NotFound, reason, r.URL.Path))
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	reason := "this route takes " + strings.Join(allowed, " or ") + ", not " + r.Method
	writeJSON(w, http.StatusMethodNotAllowed, refusal.Error{Code: refusal.Invalid, Reason: reason})
}

// lineTimeout is how long a client of a streamed answer may leave a line unread.
const lineTimeout = time.Minute

// stream answers with a line of JSON for each item that next returns, until it fails or the client leaves.
func stream[T any](w http.ResponseWriter, next func() ([]T, error)) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	response := http.NewResponseController(w)
	lines := json.NewEncoder(w)
	for response.Flush() == nil {
		_ = response.SetWriteDeadline(time.Time{})
		items, err := next()
		if err != nil {
			return
		}
		_ = response.SetWriteDeadline(time.Now().Add(lineTimeout))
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
