package overlay_test

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/internal/peerinfosvc"
	"github.com/jims-mesh/jims/overlay/peerinfo"
)

func monitorsOf(p *overlay.Peer) int { return p.Info.(*peerinfosvc.Service).Monitors() }

func TestPeerInformationAndMonitors(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		begun, server := time.Now(), backbone(t, 1)[0]
		watcher, watched := edge(t, "watcher", tcpOf(server)), edge(t, "watched", tcpOf(server))
		introduce(watcher, watched)
		first := must(watcher.Info.Query(within(t, patience), watched.ID()))
		if first.Peer != watched.ID() || first.Traffic.MessagesIn == 0 || first.Traffic.BytesOut == 0 ||
			first.Traffic.LastIn.Before(begun.Truncate(time.Millisecond)) {
			t.Fatalf("%+v", first)
		}
		reports := make(chan peerinfo.Report, 1024)
		report := func(r peerinfo.Report) { reports <- r }
		remove := must(watcher.Info.AddMonitor(watched.ID(), peerinfo.MinInterval, time.Hour, report))
		a := next(t, reports)
		next(t, reports)
		c := next(t, reports)
		if c.Uptime <= a.Uptime || monitorsOf(watched) != 1 {
			t.Fatalf("%+v, then %+v", a, c)
		}
		remove()
		eventually(t, "the monitor to be removed", func() bool { return monitorsOf(watched) == 0 })

		brief := make(chan peerinfo.Report, 1024)
		reportBriefly := func(r peerinfo.Report) { brief <- r }
		defer must(watcher.Info.AddMonitor(watched.ID(), time.Hour, 100*time.Millisecond, reportBriefly))()
		next(t, brief)
		eventually(t, "the monitor to run out", func() bool { return monitorsOf(watched) == 0 })
	})
}
