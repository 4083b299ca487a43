//go:build !race

// The simulator has one goroutine, so the race detector would only make these runs slow.

package sim

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/routing"
)

var update = flag.Bool("update", false, "rewrite the results in docs/routing.md and docs/routing.svg")

const traceDir = "../../../shared/traces"

type recording struct {
	name string
	ttl  time.Duration
	// The deliveries that have a time-respecting path, worked out independently.
	possible, possibleTopics int
	// epidemicLead is how many more deliveries than The ONE's epidemic router ours may make.
	epidemicLead int
}

type baseline struct {
	delivered, transfers int
	latency              float64
}

func openTrace(t *testing.T, name string) string {
	content, err := os.ReadFile(filepath.Join(traceDir, name))
	if os.IsNotExist(err) && os.Getenv("CI") != "true" && !*update {
		t.Skipf("the recorded traces may not be redistributed, and are not in %s", traceDir)
	} else if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// baselines reads The ONE's results, by "trace router buffer".
func baselines(t *testing.T) map[string]baseline {
	all := make(map[string]baseline)
	for line := range strings.Lines(openTrace(t, "baselines.tsv")) {
		var trace, router, buffer string
		var b baseline
		if _, err := fmt.Sscan(line, &trace, &router, &buffer, &b.delivered, &b.transfers, &b.latency); err == nil {
			all[trace+" "+router+" "+buffer] = b
		}
	}
	return all
}

// comparison is the cells that hold a result against another, as shares of it.
func comparison(r Result, b baseline) (delivered, transfers, latency float64, cells string) {
	delivered, transfers, latency = float64(r.Delivered)/float64(b.delivered), float64(r.Transfers)/float64(b.transfers), r.MedianLatencyS/b.latency
	return delivered, transfers, latency,
		fmt.Sprintf("%d | %d (%.0f%%) | %d (%.0f%%) | %.2fx |\n", r.Possible, r.Delivered, 100*delivered, r.Transfers, 100*transfers, latency)
}

func TestRecordedTraces(t *testing.T) {
	const heading = "\n\n| Trace | Buffer | Possible | Delivered | Transfers | Median latency |\n|---|---|--:|--:|--:|--:|\n"
	queues, topics := "Queue messages, `adaptive` against MaxProp:"+heading, "Topic messages, `adaptive` against `epidemic`:"+heading
	agreement := "Deliveries at 1 GB, this simulator and then The ONE:\n\n| Trace | `direct` | `epidemic` |\n|---|--:|--:|\n"
	var charts []Chart
	theOne := baselines(t)
	for _, trace := range []recording{
		{"hospital", 24 * time.Hour, 392, 1503, 25},
		{"workplace", 72 * time.Hour, 561, 2045, 35}, // Short of bandwidth: see docs/routing.md.
		{"upb2012", 168 * time.Hour, 233, 516, 25},
	} {
		contacts := openTrace(t, trace.name+".contacts.txt")
		queued, published := parse(t, contacts+openTrace(t, trace.name+".messages.txt")), parse(t, contacts+openTrace(t, trace.name+".topics.txt"))
		options := func(policy, buffer string) Options {
			return Options{Policy: policy, TTL: trace.ttl, Buffer: map[string]int64{"2MB": 2e6, "1GB": 1e9}[buffer], Rate: 250e3}
		}
		chart := Chart{Title: trace.name, XLabel: "transfers", YLabel: "delivered", Ceiling: float64(trace.possible)}
		plot := func(name string, transfers, delivered int) {
			chart.Series = append(chart.Series, Series{Name: name, Points: [][2]float64{{float64(transfers), float64(delivered)}}})
		}
		ours := make(map[string]Result)
		for _, policy := range routing.Names() {
			ours[policy] = run(t, queued, options(policy, "1GB"))
			plot(policy, ours[policy].Transfers, ours[policy].Delivered)
		}
		for _, router := range []string{"MaxProp", "ProphetV2", "SprayAndWait"} {
			b := theOne[trace.name+" "+router+" 1GB"]
			plot(router+" (The ONE)", b.transfers, b.delivered)
		}
		charts = append(charts, chart)

		direct, epidemic := theOne[trace.name+" DirectDelivery 1GB"].delivered, theOne[trace.name+" Epidemic 1GB"].delivered
		row := fmt.Sprintf("| %s | %d, %d | %d, %d |\n", trace.name, ours["direct"].Delivered, direct, ours["epidemic"].Delivered, epidemic)
		agreement += row
		if lead := ours["epidemic"].Delivered - epidemic; ours["direct"].Delivered != direct || lead < -25 || lead > trace.epidemicLead || ours["direct"].Possible != trace.possible {
			t.Errorf("the simulators disagree: %s with %d possible", row, ours["direct"].Possible)
		}

		for _, buffer := range []string{"2MB", "1GB"} {
			label := fmt.Sprintf("| %s | %s %s | ", trace.name, buffer[:1], buffer[1:])
			delivered, transfers, latency, cells := comparison(run(t, queued, options("adaptive", buffer)), theOne[trace.name+" MaxProp "+buffer])
			if queues += label + cells; delivered < 0.95 || transfers > 0.5 || latency > 1.1 {
				t.Errorf("queues fall short of MaxProp: %s%s", label, cells)
			}

			flood := run(t, published, options("epidemic", buffer))
			delivered, transfers, _, cells = comparison(run(t, published, options("adaptive", buffer)), baseline{flood.Delivered, flood.Transfers, flood.MedianLatencyS})
			topics += label + cells
			// Flooding can be beaten only where a small buffer costs it deliveries.
			beatable := buffer == "2MB" && flood.Delivered < flood.Possible*99/100
			if delivered < 0.95 || transfers > 0.7 || beatable && delivered <= 1 || flood.Possible != trace.possibleTopics {
				t.Errorf("topics fall short of epidemic: %s%s", label, cells)
			}
		}
	}
	if *update {
		rewriteManual(t, queues+"\n"+topics+"\n"+agreement, SVG(charts...))
	}
}

func rewriteManual(t *testing.T, tables, plot string) {
	const page, start, end = "../../docs/routing.md", "<!-- make routing-results -->\n", "<!-- end of results -->\n"
	old, err := os.ReadFile(page)
	before, _, started := strings.Cut(string(old), start)
	_, after, ended := strings.Cut(string(old), end)
	if !started || !ended {
		t.Fatalf("%s has no place for the results: %v", page, err)
	}
	for path, content := range map[string]string{page: before + start + tables + end + after, "../../docs/routing.svg": plot} {
		if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
