package control_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
)

// ask makes a request, written as "METHOD /path", and returns the status and the body of its answer.
func ask(t *testing.T, d *daemontest.Daemon, request, body string) (int, []byte) {
	t.Helper()
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", paths.Control(d.Socket))
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: dial}}
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(t.Context(), method, "http://localhost"+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as curl -d does
	response, err := client.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, answer
}

func decode[T any](t *testing.T, d *daemontest.Daemon, request, body string) (value T) {
	t.Helper()
	if status, answer := ask(t, d, request, body); status != http.StatusOK || json.Unmarshal(answer, &value) != nil {
		t.Fatalf("%s: %d %s", request, status, answer)
	}
	return value
}

func TestEveryRefusalIsJSONAndSendsNothing(t *testing.T) {
	d := daemontest.Start(t)
	const send = "POST /v1/messages?destination=/queue/q"
	for _, c := range []struct {
		request string
		status  int
		code    refusal.Code
		words   string
	}{
		{"GET /v1/stats", 404, refusal.NotFound, `no route "/v1/stats"`},
		{"GET /v1/messages", 405, refusal.Invalid, "takes POST, not GET"},
		{"PUT /v1/outbox/x", 405, refusal.Invalid, "takes GET or DELETE, not PUT"},
		{"GET /v1/status?pretty", 400, refusal.Invalid, "takes none"},
		{"GET /v1/follow?topic=t", 400, refusal.Invalid, "takes destination, selector"},
		{"GET /v1/follow?destination=/queue/q", 400, refusal.Invalid, "browse it"},
		{"GET /v1/browse?destination=/queue/q&selector=a+LIKE+'b%'", 400, refusal.Invalid, "%25 for %"},
		{"GET /v1/outbox?limit=-1", 400, refusal.Invalid, "from 0 to 10000"},
		{send + "&dedup-id=x", 400, refusal.Invalid, "takes destination, priority, ttl, dedup_id"},
		{send + "&destination=/queue/r", 400, refusal.Invalid, "more than once"},
		{send + "&ttl=5000", 400, refusal.Invalid, "lacks a unit"},
		{send + "&priority=high", 400, refusal.Invalid, "0 to 9"},
		{send + "&priority=10", 400, refusal.Invalid, "0 to 9"},
		{send + "@nobody", 404, refusal.UnknownNode, "nobody"},
	} {
		var refused refusal.Error
		status, answer := ask(t, d, c.request, "x")
		err := json.Unmarshal(answer, &refused)
		if err != nil || status != c.status || refused.Code != c.code || !strings.Contains(refused.Reason, c.words) {
			t.Errorf("%s: %d %s, want %d, %s and %q", c.request, status, answer, c.status, c.code, c.words)
		}
	}
	if queues := decode[[]controlapi.Backlog](t, d, "GET /v1/queues", ""); len(queues) != 0 {
		t.Errorf("a refused request left %+v", queues)
	}
}

func TestAPostIsStoredOnceAndUnaltered(t *testing.T) {
	d := daemontest.Start(t)
	const send, body = "POST /v1/messages?destination=/queue/q&priority=7&ttl=2d&dedup_id=x", "ttl=1s&a=%zz\xff"
	first := decode[controlapi.Sent](t, d, send, body)
	d.Restart(t)
	if again := decode[controlapi.Sent](t, d, send, body); again.MessageID != first.MessageID || first.MessageID == "" {
		t.Errorf("%+v was repeated as %+v", first, again)
	}
	held := decode[[]controlapi.Message](t, d, "GET /v1/browse?destination=/queue/q", "")
	if len(held) != 1 || string(held[0].Body) != body || held[0].Headers["priority"] != "7" {
		t.Errorf("the queue holds %+v", held)
	}
}

func TestHealthFailsOnlyWhenMessagesAreRefused(t *testing.T) {
	d := daemontest.Start(t)
	for code, want := range map[health.Code]int{health.NoInterface: 200, health.BufferFull: 503, health.DiskLow: 503} {
		if err := d.Stop(); err != nil {
			t.Fatal(err)
		}
		d.Report.NodeStatus.Problems = []health.Problem{{Code: code}}
		d.Restart(t)
		status, answer := ask(t, d, "GET /healthz?probe=1", "")
		if status != want || !strings.Contains(string(answer), string(code)) {
			t.Errorf("with %s: %d %s", code, status, answer)
		}
	}
}

// Dashboards rely on these names, so the list may only grow.
func TestMetricsKeepTheirNames(t *testing.T) {
	_, answer := ask(t, daemontest.Start(t), "GET /metrics", "")
	var names []string
	for _, family := range regexp.MustCompile(`(?m)^# TYPE jims_(\w+) `).FindAllSubmatch(answer, -1) {
		names = append(names, string(family[1]))
	}
	want := []string{
		"build_info", "uptime_seconds", "neighbours", "known_nodes", "clients",
		"sociability_score", "sociability_threshold",
		"buffer_messages", "buffer_bytes", "buffer_max_bytes", "outbox_pending_messages",
		"contacts_total", "exchange_bytes_total", "messages_total",
		"problem", "gateway_connected", "gateway_backlog_messages",
	}
	if !slices.Equal(names, want) {
		t.Errorf("got %q", names)
	}
}
