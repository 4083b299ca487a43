//go:build field

package field

import (
	"fmt"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// internet is a bridge, in a namespace of its own, that joins servers and NAT routers.
type internet struct {
	t     *testing.T
	field *harness.Field
	core  harness.Namespace
	hosts int
}

func newInternet(t *testing.T) *internet {
	w := &internet{t: t, field: harness.NewField(t), core: harness.NewNamespace(t)}
	w.core.IP("link add core up type bridge")
	return w
}

// attach gives a namespace an interface wan0 with a public address.
func (w *internet) attach(ns harness.Namespace) (address string) {
	w.hosts++
	address = fmt.Sprint("10.88.0.", w.hosts)
	w.core.IP(fmt.Sprintf("link add h%d up master core type veth peer name wan0 netns %s", w.hosts, ns.Name))
	keepOrder(w.core, fmt.Sprint("h", w.hosts))
	ns.IP("addr add " + address + "/24 dev wan0")
	ns.IP("link set wan0 up gso_max_segs 1")
	return address
}

// keepOrder has one processor receive all of a veth's packets. Otherwise each is handled by the one that sent it,
// which reorders them as no cable does.
func keepOrder(ns harness.Namespace, device string) {
	ns.Run("sh", "-c", "f=/sys/class/net/"+device+"/queues/rx-0/rps_cpus; [ ! -e $f ] || echo 1 >$f")
}

type server struct {
	*harness.Node
	tcp, http string
}

// rendezvous starts a server that has no radio.
func (w *internet) rendezvous(name string, settings ...string) server {
	settings = append([]string{"overlay.mode=rendezvous", "overlay.listen=0.0.0.0:9701"}, settings...)
	n := w.field.NewNode(name, settings...)
	address := w.attach(n.Namespace)
	n.Start()
	return server{n, "tcp://" + address + ":9701", "http://" + address + ":9700"}
}

// backbone starts three rendezvous, of which two are told only of the first.
func (w *internet) backbone(settings ...string) []server {
	servers := []server{w.rendezvous("hub1", settings...)}
	for _, name := range []string{"hub2", "hub3"} {
		servers = append(servers, w.rendezvous(name, "overlay.seeds="+servers[0].tcp))
	}
	for _, s := range servers {
		harness.Eventually(w.t, "a full peer view", func() bool { return overlayOf(s.Node).View == 2 })
	}
	return servers
}

// uplinked is a node that has a radio, and a cable to a router that lets nothing in unasked.
type uplinked struct {
	*harness.Node
	router harness.Namespace
}

// unroutedEdge prepares an edge that has no route yet and is not started.
func (w *internet) unroutedEdge(name, seeds string, settings ...string) uplinked {
	settings = append([]string{"overlay.seeds=" + seeds}, settings...)
	n := uplinked{Node: w.field.NewNode(name, settings...), router: harness.NewNamespace(w.t)}
	w.attach(n.router)
	n.router.IP("link add lan0 up type veth peer name wan0 netns " + n.Namespace.Name)
	n.router.IP("addr add 192.168.1.1/24 dev lan0")
	keepOrder(n.router, "lan0")
	n.router.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
	n.router.Run("nft", `table ip router {
		chain out { type nat hook postrouting priority 100; oifname "wan0" masquerade; }
		chain pass { type filter hook forward priority 0; iifname "wan0" ct state new drop; }
	}`)
	n.Namespace.IP("addr add 192.168.1.2/24 dev wan0")
	n.Namespace.IP("link set wan0 up gso_max_segs 1")
	n.Plug()
	return n
}

func (n uplinked) route(verb string) { n.Namespace.IP("route " + verb + " default via 192.168.1.1") }

// idleEdge starts an edge with a route, and does not wait for a lease.
func (w *internet) idleEdge(name, seeds string, settings ...string) uplinked {
	n := w.unroutedEdge(name, seeds, settings...)
	n.route("add")
	n.Start()
	return n
}

func (w *internet) edge(name, seeds string, settings ...string) uplinked {
	n := w.idleEdge(name, seeds, settings...)
	n.awaitState(controlapi.OverlayConnected)
	return n
}

func overlayOf(n *harness.Node) controlapi.OverlayStatus {
	return harness.Get[controlapi.OverlayStatus](n.Daemon, "/v1/overlay")
}

func (n uplinked) awaitState(state string) {
	n.T.Helper()
	harness.Eventually(n.T, n.Name+"'s overlay to be "+state, func() bool { return overlayOf(n.Node).State == state })
}

func (n uplinked) leasedFrom() string {
	if r := overlayOf(n.Node).Rendezvous; r != nil {
		return r.Name
	}
	return ""
}

// commitSession sends bodies as one session.
func commitSession(n *harness.Node, to jms.Destination, bodies [][]byte) {
	n.T.Helper()
	session := n.Dial("").Session(jms.Transacted)
	for _, body := range bodies {
		if _, err := session.Producer(to).Send(n.T.Context(), &jms.Message{Body: body}); err != nil {
			n.T.Fatal(err)
		}
	}
	if _, err := session.Commit(n.T.Context()); err != nil {
		n.T.Fatal(err)
	}
}

func awaitReceipts(n *harness.Node) {
	n.T.Helper()
	harness.Eventually(n.T, n.Name+" to have every receipt", func() bool { return n.Status().Pending == 0 })
}
