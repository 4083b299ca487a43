//go:build agreement

package virtual

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/sim"
)

var (
	agreementTraces = flag.String("agreement", "valley", "the traces to replay on real nodes, separated by commas")
	agreementBuffer = flag.Int64("agreement-buffer", 1e9, "each node's buffer in those replays, in bytes")
)

const (
	traceDir = "../../../shared/traces"
	// tolerance is how far the simulator may be from the daemon, in deliveries and in transfers.
	tolerance = 0.02
	// generatedVillages stands for a scenario that is generated, not read. No trace has its lasting crowds.
	generatedVillages = "villages"
)

// traceTTLs has the TTL of each trace's workloads.
var traceTTLs = map[string]time.Duration{
	"hospital": 24 * time.Hour, "workplace": 72 * time.Hour, "upb2012": 168 * time.Hour, "malawi": 72 * time.Hour,
	"valley": 14 * 24 * time.Hour, "huts": 10 * 24 * time.Hour, "camps": 14 * 24 * time.Hour,
	"rounds": 21 * 24 * time.Hour, generatedVillages: 12 * time.Hour,
}

func TestSimulatorAgreesWithDaemons(t *testing.T) {
	for trace := range strings.SplitSeq(*agreementTraces, ",") {
		for _, workload := range []string{"messages", "topics"} {
			for _, policy := range []string{"adaptive", "epidemic"} {
				t.Run(trace+"/"+workload+"/"+policy, func(t *testing.T) {
					options := sim.Options{
						Policy: policy, TTL: traceTTLs[trace], Buffer: *agreementBuffer, Rate: traceRate,
					}
					checkAgreement(t, readTrace(t, trace, workload), options)
				})
			}
		}
	}
}

func readTrace(t *testing.T, trace, workload string) *sim.Scenario {
	if traceTTLs[trace] == 0 {
		t.Fatalf("there is no trace called %q", trace)
	}
	if trace == generatedVillages {
		return villages(t, workload)
	}
	var reader sim.Reader
	for _, part := range []string{"contacts", workload} {
		name := trace + "." + part + ".txt"
		content, err := os.ReadFile(filepath.Join(traceDir, name))
		if os.IsNotExist(err) && os.Getenv("CI") == "" {
			t.Skipf("the traces may not be redistributed, and are not in %s", traceDir)
		}
		if err != nil {
			t.Fatal(err)
		}
		if err := reader.Read(name, bytes.NewReader(content)); err != nil {
			t.Fatal(err)
		}
	}
	return reader.Scenario()
}

func villages(t *testing.T, workload string) *sim.Scenario {
	s := must(sim.Villages{
		Villages: 3, Size: 6, Ferries: 2, Trip: time.Hour, Stay: 10 * time.Minute, Duration: 24 * time.Hour,
	}.Generate())
	traffic := sim.Traffic{Count: 200, Size: 10_000, Over: s.End(), Seed: 1}
	if workload == "topics" {
		traffic.Topics, traffic.Subscribers = 4, 3
	}
	if err := traffic.AddTo(s); err != nil {
		t.Fatal(err)
	}
	return s
}

func checkAgreement(t *testing.T, s *sim.Scenario, options sim.Options) {
	simulated, daemons := simulate(t, s, options), replayOnDaemons(t, s, options)
	deliveries := figures{int64(simulated.delivered), int64(daemons.delivered)}
	transfers := figures{int64(simulated.transfers), int64(daemons.transfers)}
	control := figures{simulated.controlBytes, daemons.controlBytes}
	t.Logf("simulator/daemons: deliveries %v, transfers %v, control bytes %v", deliveries, transfers, control)
	if simulated.refused+daemons.refused > 0 {
		t.Logf("refused for lack of room: %v", figures{int64(simulated.refused), int64(daemons.refused)})
	}
	if !deliveries.within(tolerance) || !transfers.within(tolerance) {
		t.Errorf("deliveries and transfers must agree within %.0f%%", 100*tolerance)
	}
}
