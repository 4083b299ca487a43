package control

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// exposition writes Prometheus's text format. The client library would add megabytes to jimsd for these few lines.
type exposition struct {
	out  io.Writer
	name string
}

func (e *exposition) family(kind, name, help string) *exposition {
	e.name = "jims_" + name
	_, _ = fmt.Fprintf(e.out, "# HELP %s %s\n# TYPE %s %s\n", e.name, help, e.name, kind)
	return e
}

func (e *exposition) is(value float64) { _, _ = fmt.Fprintf(e.out, "%s %v\n", e.name, value) }

func (e *exposition) with(label, text string, value float64) *exposition {
	escaped := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`).Replace(text)
	_, _ = fmt.Fprintf(e.out, "%s{%s=\"%s\"} %v\n", e.name, label, escaped, value)
	return e
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// metrics has no label that a topic or another node can choose, so the number of series is bounded.
func (in insight) metrics(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	s := in.node.Status()
	counters := in.core.Status().Counters
	e := &exposition{out: w}
	e.family("gauge", "build_info", "The release that is running.").with("version", s.Version, 1)
	e.family("gauge", "uptime_seconds", "Time since the node started.").is(float64(s.Uptime))
	e.family("gauge", "neighbours", "Nodes in range.").is(float64(s.Neighbours))
	e.family("gauge", "known_nodes", "Nodes whose announcements are held.").is(float64(s.KnownNodes))
	e.family("gauge", "clients", "Programs that are connected.").is(float64(s.Clients))
	e.family("gauge", "sociability_score", "New neighbours per hour, scaled by free buffer and charge.").
		is(s.Sociability.Score)
	e.family("gauge", "sociability_threshold", "The score from which the node is sociable.").is(s.Sociability.Threshold)
	e.family("gauge", "buffer_messages", "Messages held.").is(float64(s.Buffer.Messages))
	e.family("gauge", "buffer_bytes", "Bytes held.").is(float64(s.Buffer.Bytes))
	e.family("gauge", "buffer_max_bytes", "The buffer's limit.").is(float64(s.Buffer.MaxBytes))
	e.family("gauge", "outbox_pending_messages", "This node's messages that are not yet delivered.").
		is(float64(s.Pending))
	e.family("counter", "contacts_total", "Exchanges with other nodes.").is(float64(s.Traffic.Contacts))
	e.family("counter", "exchange_bytes_total", "Bytes of exchanges.").
		with("direction", "sent", float64(s.Traffic.BytesSent)).
		with("direction", "received", float64(s.Traffic.BytesReceived))
	e.family("counter", "messages_total", "Topic and queue messages, by what happened to them here.").
		with("event", "published", float64(counters.Published)).
		with("event", "sent", float64(counters.Sent)).
		with("event", "received", float64(counters.Received)).
		with("event", "delivered", float64(counters.Delivered)).
		with("event", "refused", float64(counters.Refused)).
		with("event", "evicted", float64(counters.Evicted)).
		with("event", "expired", float64(counters.Expired))
	e.family("gauge", "problem", "Each problem that jims doctor would report.")
	for _, problem := range s.Problems {
		e.with("code", string(problem.Code), 1)
	}
	e.family("gauge", "gateway_connected", "Whether a gateway has its broker.")
	for _, g := range s.Gateways {
		e.with("gateway", g.Name, oneIf(g.State != controlapi.GatewayConnecting))
	}
	e.family("gauge", "gateway_backlog_messages", "Messages that wait for a broker's receipt.")
	for _, g := range s.Gateways {
		e.with("gateway", g.Name, float64(g.Backlog))
	}
}
