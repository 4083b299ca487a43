package control

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/transport/uplink"
)

const (
	usualDiscoveryWait   = 2 * time.Second
	maxDiscoveryWait     = 25 * time.Second
	usualMonitorInterval = 5 * time.Second
	maxMonitorInterval   = 30 * time.Minute
)

// HandleOverlay adds the overlay's routes. The uplink is nil if the overlay is off.
func HandleOverlay(mux *http.ServeMux, u *uplink.Uplink) {
	handle(mux, "GET /v1/overlay", func(*http.Request) (controlapi.OverlayStatus, error) {
		return overlayStatus(u), nil
	})
	if u == nil {
		mux.HandleFunc("/v1/overlay/", func(w http.ResponseWriter, _ *http.Request) {
			const reason = "the overlay is off; start jimsd with --set overlay.seeds=tcp://HOST:9701"
			refuse(w, refusal.New(refusal.Invalid, reason))
		})
		return
	}
	handle(mux, "POST /v1/overlay/connect", func(r *http.Request) (controlapi.OverlayStatus, error) {
		err := u.Connect(r.Context())
		return overlayStatus(u), err
	})
	handle(mux, "GET /v1/overlay/peers", func(*http.Request) ([]controlapi.OverlayPeer, error) {
		return list(u.Peers()), nil
	})
	handle(mux, "GET /v1/overlay/discover", func(r *http.Request) ([]controlapi.OverlayPeer, error) {
		wait, err := durationParameter(r, "wait", usualDiscoveryWait, maxDiscoveryWait)
		if err != nil {
			return nil, err
		}
		ctx, cancel := context.WithTimeout(r.Context(), wait)
		defer cancel()
		peers, err := u.Discover(ctx, r.FormValue("name"), r.FormValue("topic"))
		return list(peers), err
	}, "name", "topic", "wait")
	route(mux, "GET /v1/overlay/monitor", func(w http.ResponseWriter, r *http.Request) {
		monitor(w, r, u)
	}, "peer", "interval")
}

func overlayStatus(u *uplink.Uplink) controlapi.OverlayStatus {
	s := controlapi.OverlayStatus{Mode: controlapi.OverlayOff, State: controlapi.OverlayOff}
	if u != nil {
		s = u.Status()
	}
	s.Addresses = list(s.Addresses)
	s.Seeds = list(s.Seeds)
	s.Retry = list(s.Retry)
	return s
}

func durationParameter(r *http.Request, name string, usual, longest time.Duration) (time.Duration, error) {
	if r.FormValue(name) == "" {
		return usual, nil
	}
	d, err := units.ParseDuration(r.FormValue(name))
	if err != nil || d <= 0 || d > longest {
		return 0, refusal.New(refusal.Invalid,
			"%s must be a duration such as %v, above zero and at most %v", name, usual, longest)
	}
	return d, nil
}

// monitor answers with a line of JSON for each report, and a last line with the refusal that ended them.
func monitor(w http.ResponseWriter, r *http.Request, u *uplink.Uplink) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	response := http.NewResponseController(w)
	lines := json.NewEncoder(w)
	begun := false
	interval, err := durationParameter(r, "interval", usualMonitorInterval, maxMonitorInterval)
	if err == nil {
		err = u.Monitor(r.Context(), r.FormValue("peer"), interval, func(report controlapi.OverlayReport) error {
			begun = true
			_ = response.SetWriteDeadline(time.Now().Add(interval + lineTimeout))
			if err := lines.Encode(report); err != nil {
				return err
			}
			return response.Flush()
		})
	}
	refused := stompd.Refusal(err)
	if !begun {
		w.WriteHeader(statusOf(refused.Code))
	}
	_ = lines.Encode(refused) // the client may have left
}
