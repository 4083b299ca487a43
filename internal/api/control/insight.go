package control

import (
	"net/http"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// gatherFor lets a burst become one event before a watcher is shown it.
const gatherFor = 100 * time.Millisecond

// insight is the routes that say what the node has been doing.
type insight struct {
	core *mesh.Core
	node Reporter
}

func handleInsight(mux *http.ServeMux, core *mesh.Core, node Reporter) {
	in := insight{core, node}
	handle(mux, "GET /v1/trace/{id}", in.trace)
	handle(mux, "GET /v1/contacts", in.contacts)
	handle(mux, "GET /v1/sociability", in.sociability)
	handle(mux, "DELETE /v1/problems", in.acknowledge)
	handle(mux, "DELETE /v1/problems/{code}", in.acknowledge)
	route(mux, "GET /v1/events", in.watch)
	// Probes and scrapers add parameters of their own.
	mux.HandleFunc("GET /healthz", in.health)
	mux.HandleFunc("GET /metrics", in.metrics)
}

func (in insight) destination(route *message.Route) string {
	if route == nil || route.Kind.IsControl() {
		return ""
	}
	d := broker.Destination{Queue: route.Kind == message.KindQueue, Name: route.Name}
	if d.Queue && route.Node != in.core.ID() {
		d.Node = in.core.Label(route.Node)
	}
	return d.String()
}

func (in insight) describe(list []events.Event) []controlapi.Event {
	described := make([]controlapi.Event, len(list))
	for i, e := range list {
		d := &described[i]
		*d = controlapi.Event{
			Number:      e.Number,
			Age:         controlapi.SecondsOf(time.Since(e.At)),
			Kind:        string(e.Kind),
			Destination: in.destination(e.Route),
			Detail:      e.Detail,
		}
		if e.Seqs.First > 0 {
			d.MessageID = message.ID{Stream: e.Stream, Seq: e.Seqs.First}.String()
			d.Messages = e.Seqs.Len()
		}
		if !e.Node.IsZero() {
			d.Node = in.core.Label(e.Node)
			d.NodeID = e.Node.String()
		}
		if m := e.Moved; m != nil {
			d.Contact = &controlapi.Contact{
				Took:             controlapi.SecondsOf(m.Took),
				Cut:              m.Cut,
				MessagesSent:     m.MessagesSent,
				MessagesReceived: m.MessagesReceived,
				BytesSent:        m.BytesSent,
				BytesReceived:    m.BytesReceived,
			}
		}
	}
	return described
}

func (in insight) contacts(*http.Request) ([]controlapi.Event, error) {
	return in.describe(in.core.Events().Contacts()), nil
}

func (in insight) trace(r *http.Request) (controlapi.Trace, error) {
	id, err := idOf(r)
	if err != nil {
		return controlapi.Trace{}, err
	}
	t, err := in.core.Trace(id)
	trace := controlapi.Trace{
		MessageID:   id.String(),
		Destination: in.destination(t.Route),
		Held:        t.Held,
		HeldFor:     controlapi.SecondsOf(t.Since),
		Remaining:   controlapi.SecondsOf(t.Remaining),
		Carriers:    t.Carriers,
		Receipts:    list(t.Receipts),
		Waiting:     list(t.Waiting),
		Reason:      t.Reason,
		Events:      in.describe(t.Events),
	}
	if t.Route != nil {
		trace.Origin = in.core.Label(t.Route.Origin)
	}
	return trace, err
}

func (in insight) sociability(*http.Request) ([]controlapi.Sample, error) {
	samples, now := in.core.Series()
	series := make([]controlapi.Sample, len(samples))
	for i, s := range samples {
		series[i] = controlapi.Sample{Age: controlapi.SecondsOf(now - s.At), Score: s.Score, Threshold: s.Threshold}
	}
	return series, nil
}

func (in insight) watch(w http.ResponseWriter, r *http.Request) {
	last := in.core.Events().Latest()
	stream(w, func() ([]controlapi.Event, error) {
		time.Sleep(gatherFor)
		list, err := in.core.Events().After(r.Context(), last)
		if err == nil {
			last = list[len(list)-1].Number
		}
		return in.describe(list), err
	})
}

// health fails only when the node cannot take messages. Having no neighbours is normal here.
func (in insight) health(w http.ResponseWriter, _ *http.Request) {
	report := controlapi.Health{Problems: list(in.node.Status().Problems)}
	report.OK = !slices.ContainsFunc(report.Problems, func(p health.Problem) bool {
		return p.Code == health.DiskLow || p.Code == health.DiskFailing || p.Code == health.BufferFull
	})
	status := http.StatusOK
	if !report.OK {
		status = http.StatusServiceUnavailable
	}
	writeJSON(w, status, report)
}
