//go:build field

package field

import (
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestOverlayLeaseFollowsTheRoute(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	hub := w.rendezvous("hub")
	n := w.unroutedEdge("edge", hub.tcp, "overlay.keepalive=1h") // so that only netlink can tell
	n.Start()
	n.awaitState(controlapi.OverlayNoRoute)
	if _, err := n.TryJims("", "overlay", "connect"); err == nil || !strings.Contains(err.Error(), "no route") {
		t.Errorf("connecting with no route: %v", err)
	}
	n.route("add")
	n.awaitState(controlapi.OverlayConnected)
	n.route("del")
	n.awaitState(controlapi.OverlayNoRoute)
	n.route("add")
	n.awaitState(controlapi.OverlayConnected)
	n.router.IP("link set lan0 down") // the cable is pulled, and the route stays
	n.awaitState(controlapi.OverlayNoRoute)

	hub.Stop()
	n.router.IP("link set lan0 up")
	harness.Eventually(t, "the problem to be reported", func() bool { return n.Problem("overlay-no-lease") != "" })
	hub.Start()
	n.awaitState(controlapi.OverlayConnected)
	if problem := n.Problem("overlay-no-lease"); problem != "" {
		t.Error(problem)
	}
}

func TestOverlayRetryModesKeepALinkQuiet(t *testing.T) {
	t.Parallel()
	for mode, trigger := range map[string]func(uplinked){
		"demand": func(n uplinked) { n.Jims("overlay", "connect") },
		"send":   func(uplinked) {},
		"stop": func(n uplinked) {
			n.Stop()
			n.Start()
		},
		"start": func(n uplinked) {
			n.Stop()
			n.Start()
		},
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			w := newInternet(t)
			hub := w.rendezvous("hub")
			inbox := hub.Subscribe(jms.Topic("readings"))
			n := w.idleEdge("edge", hub.tcp, "overlay.retry="+mode, "overlay.linger=1s")
			if mode == "start" {
				hub.AwaitKnows("edge")
			}
			var sent [][]byte
			for _, round := range []string{"first", "second"} {
				n.awaitState(controlapi.OverlayQuiet)
				harness.Eventually(t, "the lease to be given up", func() bool { return overlayOf(hub.Node).Edges == 0 })
				before := overlayOf(n.Node).Traffic
				more := harness.Bodies(round, 10, 100)
				n.Jims("send", "local", "this one stays here")
				if mode != "send" {
					n.Publish(jms.Topic("readings"), more)
				}
				_, _ = n.TryJims("", "subscribe", "nothing", "--timeout", "1500ms") // time in which to connect wrongly
				if after := overlayOf(n.Node).Traffic; after != before {
					t.Fatalf("the link was used unasked: %+v, then %+v", before, after)
				}
				if mode == "send" {
					n.Publish(jms.Topic("readings"), more)
				}
				trigger(n)
				sent = append(sent, more...)
				inbox.Expect(sent)
			}
		})
	}
}

func TestOverlayCommands(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	hubs := w.backbone()
	n := w.edge("edge", hubs[0].tcp)
	camp := w.edge("camp", hubs[1].tcp)
	off := w.field.Start("off")
	camp.Subscribe(jms.Topic("weather.>"))
	for _, check := range []struct {
		node          *harness.Node
		command, want string
	}{
		{off, "status", "off; set overlay.seeds"},
		{n.Node, "status", "hub1 at " + hubs[0].tcp},
		{hubs[0].Node, "status", "1 edge, 2 other rendezvous"},
		{hubs[0].Node, "peers", "edge"},
		{hubs[0].Node, "discover --wait 300ms", "camp"},
		{n.Node, "peers --json", hubs[0].Status().ID},
		{n.Node, "discover --wait 300ms hub*", "hub3"},
		{n.Node, "discover --wait 300ms --json --topic weather.wind", camp.Status().ID},
		{n.Node, "monitor camp --interval 100ms --count 3", "received"},
		{n.Node, "monitor hub1 --json --count 1", overlayOf(hubs[0].Node).PeerID},
	} {
		harness.Eventually(t, "`jims overlay "+check.command+"` to say "+check.want, func() bool {
			return strings.Contains(check.node.Jims(strings.Fields("overlay "+check.command)...), check.want)
		})
	}
	for _, check := range []struct {
		node          *harness.Node
		command, want string
	}{
		{off, "connect", "the overlay is off"},
		{off, "monitor hub1", "the overlay is off"},
		{hubs[0].Node, "connect", "is a rendezvous"},
		{n.Node, "monitor nobody", `0 peers on the overlay are called "nobody"`},
		{n.Node, "monitor hub1 --interval 1ms", "at least 100ms"},
		{n.Node, "discover --topic a.*", "without wildcards"},
	} {
		_, err := check.node.TryJims("", strings.Fields("overlay "+check.command)...)
		if err == nil || !strings.Contains(err.Error(), check.want) {
			t.Errorf("%s: %v", check.command, err)
		}
	}
}
