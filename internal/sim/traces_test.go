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

// The buffer sizes, as baselines.tsv names them.
const small, large = "2MB", "1GB"

// traceOptions has the rate at which the baselines were run, and their way of counting a buffer.
func traceOptions(policy, buffer string, ttl time.Duration) Options {
	bytes := map[string]int64{small: 2e6, large: 1e9}[buffer]
	return Options{Policy: policy, TTL: ttl, Buffer: bytes, Rate: 250e3, BodiesOnly: true}
}

type baseline struct {
	delivered, transfers int
	latency              float64
}

func openTrace(t testing.TB, name string) string {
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

// shares is a result's figures as shares of a baseline's.
type shares struct{ delivered, transfers, latency float64 }

// compare also returns a row of a table.
func compare(trace, buffer string, r Result, b baseline) (shares, string) {
	s := shares{
		delivered: float64(r.Delivered) / float64(b.delivered),
		transfers: float64(r.Transfers) / float64(b.transfers),
		latency:   r.MedianLatencyS / b.latency,
	}
	row := fmt.Sprintf("| %s | %s %s | %d | %d (%.0f%%) | %d (%.0f%%) | %.2fx |\n",
		trace, buffer[:1], buffer[1:], r.Possible,
		r.Delivered, 100*s.delivered, r.Transfers, 100*s.transfers, s.latency)
	return s, row
}

// study checks the results on each trace, and gathers the manual's tables and charts.
type study struct {
	*testing.T
	theOne                     map[string]baseline
	queues, topics, simulators string // the tables' rows
	charts                     []Chart
}

func TestRecordedTraces(t *testing.T) {
	s := &study{T: t, theOne: baselines(t)}
	for _, trace := range []recording{
		{"hospital", 24 * time.Hour, 392, 1503, 25},
		{"workplace", 72 * time.Hour, 561, 2045, 35}, // Short of bandwidth: see docs/routing.md.
		{"upb2012", 168 * time.Hour, 233, 516, 25},
	} {
		contacts := openTrace(t, trace.name+".contacts.txt")
		queued := parse(t, contacts+openTrace(t, trace.name+".messages.txt"))
		published := parse(t, contacts+openTrace(t, trace.name+".topics.txt"))
		ours := make(map[string]Result)
		for _, policy := range routing.Names() {
			ours[policy] = run(t, queued, traceOptions(policy, large, trace.ttl))
		}
		s.plot(trace, ours)
		s.checkSimulators(trace, ours["direct"], ours["epidemic"])
		s.checkQueues(trace, small, run(t, queued, traceOptions("adaptive", small, trace.ttl)))
		s.checkQueues(trace, large, ours["adaptive"])
		s.checkTopics(trace, small, published)
		s.checkTopics(trace, large, published)
	}
	if *update {
		rewriteManual(t, s.tables(), SVG(s.charts...))
	}
}

func (s *study) baseline(trace recording, router, buffer string) baseline {
	return s.theOne[trace.name+" "+router+" "+buffer]
}

func (s *study) plot(trace recording, ours map[string]Result) {
	chart := Chart{Title: trace.name, XLabel: "transfers", YLabel: "delivered", Ceiling: float64(trace.possible)}
	for _, policy := range routing.Names() {
		chart.Series = append(chart.Series, mark(policy, ours[policy].Transfers, ours[policy].Delivered))
	}
	for _, router := range []string{"MaxProp", "ProphetV2", "SprayAndWait"} {
		b := s.baseline(trace, router, large)
		chart.Series = append(chart.Series, mark(router+" (The ONE)", b.transfers, b.delivered))
	}
	s.charts = append(s.charts, chart)
}

// checkSimulators holds this simulator against The ONE, under the two policies that both have.
func (s *study) checkSimulators(trace recording, direct, epidemic Result) {
	theirDirect := s.baseline(trace, "DirectDelivery", large).delivered
	theirEpidemic := s.baseline(trace, "Epidemic", large).delivered
	row := fmt.Sprintf("| %s | %d, %d | %d, %d |\n",
		trace.name, direct.Delivered, theirDirect, epidemic.Delivered, theirEpidemic)
	s.simulators += row
	lead := epidemic.Delivered - theirEpidemic
	if direct.Delivered != theirDirect || lead < -25 || lead > trace.epidemicLead || direct.Possible != trace.possible {
		s.Errorf("the simulators disagree: %s with %d possible", row, direct.Possible)
	}
}

func (s *study) checkQueues(trace recording, buffer string, adaptive Result) {
	share, row := compare(trace.name, buffer, adaptive, s.baseline(trace, "MaxProp", buffer))
	s.queues += row
	if share.delivered < 0.95 || share.transfers > 0.5 || share.latency > 1.1 {
		s.Errorf("queues fall short of MaxProp: %s", row)
	}
}

func (s *study) checkTopics(trace recording, buffer string, published *Scenario) {
	flood := run(s, published, traceOptions("epidemic", buffer, trace.ttl))
	adaptive := run(s, published, traceOptions("adaptive", buffer, trace.ttl))
	flooding := baseline{flood.Delivered, flood.Transfers, flood.MedianLatencyS}
	share, row := compare(trace.name, buffer, adaptive, flooding)
	s.topics += row
	// Flooding can be beaten only where a small buffer costs it deliveries.
	beatable := buffer == small && flood.Delivered < flood.Possible*99/100
	tooFew := share.delivered < 0.95 || beatable && share.delivered <= 1
	if tooFew || share.transfers > 0.7 || flood.Possible != trace.possibleTopics {
		s.Errorf("topics fall short of epidemic: %s", row)
	}
}

func (s *study) tables() string {
	const columns = "| Trace | Buffer | Possible | Delivered | Transfers | Median latency |\n" +
		"|---|---|--:|--:|--:|--:|\n"
	return "Queue messages, `adaptive` against MaxProp:\n\n" + columns + s.queues +
		"\nTopic messages, `adaptive` against `epidemic`:\n\n" + columns + s.topics +
		"\nDeliveries at 1 GB, this simulator and then The ONE:\n\n" +
		"| Trace | `direct` | `epidemic` |\n|---|--:|--:|\n" + s.simulators
}

func rewriteManual(t *testing.T, tables, plot string) {
	const page = "../../docs/routing.md"
	const start, end = "<!-- make routing-results -->\n", "<!-- end of results -->\n"
	old, err := os.ReadFile(page)
	before, _, started := strings.Cut(string(old), start)
	_, after, ended := strings.Cut(string(old), end)
	if !started || !ended {
		t.Fatalf("%s has no place for the results: %v", page, err)
	}
	files := map[string]string{page: before + start + tables + end + after, "../../docs/routing.svg": plot}
	for path, content := range files {
		if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func BenchmarkHospital(b *testing.B) {
	s := parse(b, openTrace(b, "hospital.contacts.txt")+openTrace(b, "hospital.messages.txt"))
	for _, buffer := range []string{small, large} {
		for _, policy := range []string{"adaptive", "epidemic"} {
			b.Run(policy+"/"+buffer, func(b *testing.B) {
				for b.Loop() {
					run(b, s, traceOptions(policy, buffer, 24*time.Hour))
				}
			})
		}
	}
}
