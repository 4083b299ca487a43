//go:build !race

// The simulator has one goroutine, so the race detector would only make these runs slow.

package sim

import (
	"flag"
	"fmt"
	"math"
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

// The buffer sizes: two as baselines.tsv names them, a node's default, and one that the field shapes overfill.
const small, large, usual, tight = "2MB", "1GB", "256MiB", "300kB"

var (
	bufferBytes  = map[string]int64{small: 2e6, large: 1e9, usual: 256 << 20, tight: 300e3}
	bufferLabels = map[string]string{small: "2 MB", large: "1 GB", usual: "256 MiB", tight: "300 kB"}
)

// traceRate is the one at which the baselines were run.
const traceRate = 250e3

// traceOptions counts a buffer as the baselines do.
func traceOptions(policy, buffer string, ttl time.Duration) Options {
	return Options{Policy: policy, TTL: ttl, Buffer: bufferBytes[buffer], Rate: traceRate, BodiesOnly: true}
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

// study checks the results on each trace, and gathers the manual's tables and charts.
type study struct {
	*testing.T
	theOne                        map[string]baseline
	maxProp, epidemic, simulators string // the tables' rows
	charts                        []Chart
}

func TestRecordedTraces(t *testing.T) {
	s := &study{T: t, theOne: baselines(t)}
	for _, shape := range []recording{
		{name: "valley", ttl: 14 * day}, {name: "huts", ttl: 10 * day},
		{name: "camps", ttl: 14 * day}, {name: "rounds", ttl: 21 * day},
	} {
		s.checkAgainstEpidemic(shape, usual, fieldAim)
		s.checkAgainstEpidemic(shape, tight, fieldAim)
	}
	s.checkAgainstEpidemic(recording{name: "malawi", ttl: 3 * day}, usual, villageAim)
	for _, trace := range []recording{
		{"hospital", 24 * time.Hour, 392, 1503, 25},
		{"workplace", 72 * time.Hour, 561, 2045, 35}, // Short of bandwidth: see docs/routing.md.
		{"upb2012", 168 * time.Hour, 233, 516, 25},
	} {
		contacts := openTrace(t, trace.name+".contacts.txt")
		queued := parse(t, contacts+openTrace(t, trace.name+".messages.txt"))
		ours := make(map[string]Result)
		for _, policy := range routing.Names() {
			ours[policy] = run(t, queued, traceOptions(policy, large, trace.ttl))
		}
		s.plot(trace, ours)
		s.checkSimulators(trace, ours["direct"], ours["epidemic"])
		s.checkQueues(trace, small, queued)
		s.checkQueues(trace, large, queued)
		s.checkAgainstEpidemic(trace, usual, indoorAim)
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

func (s *study) checkQueues(trace recording, buffer string, queued *Scenario) {
	maxProp := s.baseline(trace, "MaxProp", buffer)
	options := traceOptions("adaptive", buffer, trace.ttl)
	for _, options.BodiesOnly = range []bool{true, false} {
		adaptive := run(s, queued, options)
		delivered := share(adaptive.Delivered, maxProp.delivered)
		transfers := share(adaptive.Transfers, maxProp.transfers)
		latency := adaptive.MedianLatencyS / maxProp.latency
		row := fmt.Sprintf("| %s | %s | %d | %d (%.0f%%) | %d (%.0f%%) | %.2fx |\n", trace.name, bufferLabels[buffer],
			adaptive.Possible, adaptive.Delivered, 100*delivered, adaptive.Transfers, 100*transfers, latency)
		if delivered < 0.98 || transfers > 0.75 || latency > 1.1 {
			s.Errorf("queues fall short of MaxProp, with BodiesOnly %v: %s", options.BodiesOnly, row)
		}
		if options.BodiesOnly {
			s.maxProp += row
		}
	}
}

// aim is the least that adaptive must deliver and the most that it may cost, as shares of what epidemic does.
type aim struct{ delivered, transfers, controlBytes float64 }

var (
	fieldAim   = aim{delivered: 0.98, transfers: 1, controlBytes: math.Inf(1)}
	villageAim = aim{delivered: 0.98, transfers: 0.9, controlBytes: 1.5}
	// Indoors the aim is MaxProp's deliveries, which are up to 3% fewer than epidemic's.
	indoorAim = aim{delivered: 0.95, transfers: 0.9, controlBytes: math.Inf(1)}
)

// checkAgainstEpidemic runs one trace's workloads with a buffer that counts headers too, as a node's does.
func (s *study) checkAgainstEpidemic(trace recording, buffer string, limit aim) {
	contacts := openTrace(s, trace.name+".contacts.txt")
	for _, workload := range []struct{ file, label string }{{"messages", "queues"}, {"topics", "topics"}} {
		scenario := parse(s, contacts+openTrace(s, trace.name+"."+workload.file+".txt"))
		c := compare(s, scenario, Options{TTL: trace.ttl, Buffer: bufferBytes[buffer], Rate: traceRate})
		row := fmt.Sprintf("| %s | %s | %s | %d | %d (%.0f%%) | %d (%.0f%%) | %.0f MB (%.0f%%) | %.2fx |\n",
			trace.name, workload.label, bufferLabels[buffer], c.ours.Possible, c.ours.Delivered, 100*c.delivered(),
			c.ours.Transfers, 100*c.transfers(), float64(c.ours.LinkBytes)/1e6, 100*c.allBytes(), c.controlBytes())
		s.epidemic += row
		if c.delivered() < limit.delivered || c.transfers() > limit.transfers || c.controlBytes() > limit.controlBytes {
			s.Errorf("adaptive falls short of epidemic: %s", row)
		}
		if workload.file == "topics" && trace.possibleTopics > 0 && c.ours.Possible != trace.possibleTopics {
			s.Errorf("%d deliveries on topics are possible in %s", c.ours.Possible, trace.name)
		}
	}
}

func (s *study) tables() string {
	return "`adaptive` against `epidemic`:\n\n" +
		"| Trace | Messages | Buffer | Possible | Delivered | Transfers | All bytes sent | Control bytes |\n" +
		"|---|---|---|--:|--:|--:|--:|--:|\n" + s.epidemic +
		"\n`adaptive` against MaxProp, with queue messages:\n\n" +
		"| Trace | Buffer | Possible | Delivered | Transfers | Median latency |\n" +
		"|---|---|--:|--:|--:|--:|\n" + s.maxProp +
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
