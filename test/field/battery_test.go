//go:build field

package field

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

// beaconsSent reads OutBcastPkts, the sixth of the namespace's further IP counters.
func beaconsSent(n *harness.Node) int {
	counters := n.Namespace.Run("cat", "/proc/net/netstat")
	count, _ := strconv.Atoi(regexp.MustCompile(`IpExt:(?: \d+){5} (\d+)`).FindStringSubmatch(counters)[1])
	return count
}

// beaconsDuring counts one node's beacons while another, standing in for a clock, sends 60.
func beaconsDuring(t *testing.T, clock, n *harness.Node) int {
	start, before := beaconsSent(clock), beaconsSent(n)
	harness.Eventually(t, "60 beacons", func() bool { return beaconsSent(clock) >= start+60 })
	return beaconsSent(n) - before
}

func swapMessages(t *testing.T, a, b *harness.Node) {
	for from, to := range map[*harness.Node]*harness.Node{a: b, b: a} {
		from.AwaitKnows(to.Name)
		from.Jims("send", "post@"+to.Name, "from "+from.Name)
		got := to.Jims("pull", "post", "--count", "1", "--timeout", "60s")
		if !strings.Contains(got, "from "+from.Name) {
			t.Errorf("%s got %q", to.Name, got)
		}
	}
}

func TestALowPowerNodeIsQuietOnlyWhileAlone(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	usual := f.Start("usual", "beacon.interval=50ms")
	frugal := f.Start("frugal", "beacon.interval=50ms", "beacon.profile=low-power", "beacon.slow_interval=10m")
	if sent := beaconsDuring(t, usual, frugal); sent > 3 {
		t.Errorf("alone, it sent %d beacons", sent)
	}
	f.Join(usual, frugal)
	swapMessages(t, usual, frugal)
	if sent := beaconsDuring(t, usual, frugal); sent < 20 {
		t.Errorf("in company, it sent only %d beacons", sent)
	}
	f.Part(usual, frugal)
	harness.Eventually(t, "it to fall quiet again", func() bool { return beaconsDuring(t, usual, frugal) <= 3 })
}

func TestANodeWithAFlatBatteryIsSlowButSteady(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	usual := f.Start("usual", "beacon.interval=50ms", "sociability.time_unit=200ms")
	flat := f.NewNode("flat", "beacon.interval=50ms", "beacon.profile=low-power", "beacon.slow_interval=1s")
	// "ip netns exec" gives the daemon a /sys of its own.
	flat.Command = slices.Insert(flat.Command, len(flat.Command)-1, "sh", "-ec",
		`mount -t tmpfs none /sys/class; b=/sys/class/power_supply/BAT0; mkdir -p $b; `+
			`echo Battery >$b/type; echo 9 >$b/capacity; exec "$0" "$@"`)
	flat.Plug()
	flat.Start()
	f.Join(usual, flat)
	swapMessages(t, usual, flat)
	harness.Eventually(t, "the meeting to count", func() bool { return usual.Status().Sociability.Score > 0 })
	score := usual.Status().Sociability.Score
	if sent := beaconsDuring(t, usual, flat); sent < 1 || sent > 15 {
		t.Errorf("it sent %d beacons to the other's 60", sent)
	}
	if now := usual.Status().Sociability.Score; now > score*1.1 {
		t.Errorf("slow beacons were counted as new meetings: the score rose from %g to %g", score, now)
	}
}
