//go:build field

package field

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// swapBodies has each of two nodes send the other short messages and a long one, and waits for their receipts.
func swapBodies(a, b *harness.Node) {
	a.T.Helper()
	for from, to := range map[*harness.Node]*harness.Node{a: b, b: a} {
		bodies := slices.Concat(harness.Bodies(from.Name, 20, 100), harness.Bodies("long", 1, 300_000))
		inbox := to.Subscribe(jms.Queue("post"))
		from.AwaitKnows(to.Name)
		from.Publish(jms.Queue("post@"+to.Name), bodies)
		inbox.Expect(bodies)
		harness.Eventually(a.T, "the receipts", func() bool { return from.Status().Pending == 0 })
	}
}

func giveIPv6(n *harness.Node, address string) {
	n.Namespace.Run("sh", "-c", "echo 0 >/proc/sys/net/ipv6/conf/"+harness.Interface+"/disable_ipv6")
	n.Namespace.IP("addr add " + address + "/64 nodad dev " + harness.Interface)
}

func TestAListedNeighbourIsReachedWithoutBroadcast(t *testing.T) {
	t.Parallel()
	const noInterface = "interfaces="
	for name, c := range map[string]struct {
		host     string // b's; its IPv4 address if empty
		settings []string
	}{
		"behind an access point that filters it": {},
		"on a VPN that neither has named":        {settings: []string{noInterface}},
		"over IPv6":                              {host: "[fd00::2]", settings: []string{noInterface}},
		"by a link-local address":                {host: "[fe80::2%" + harness.Interface + "]"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			a := f.NewNode("a", c.settings...)
			b := f.NewNode("b", append(slices.Clone(c.settings), "port=4800")...)
			for i, n := range []*harness.Node{a, b} {
				n.Plug()
				n.WireSized()
				n.Wall(harness.Broadcasts)
				giveIPv6(n, fmt.Sprint("fd00::", i+1))
				giveIPv6(n, fmt.Sprint("fe80::", i+1))
			}
			// One list serves a whole fleet, so it has the node itself, and one that is not there.
			a.Settings = append(a.Settings,
				fmt.Sprintf("neighbours=%s:4800,%s:4747,10.77.9.9:4747", cmp.Or(c.host, b.Address), a.Address))
			f.Lose(10)
			f.Join(a, b)
			a.Start()
			b.Start()
			swapBodies(a, b)
			b.Kill()
			b.Start()
			bodies := harness.Bodies("after a restart", 1, 100)
			b.Publish(jms.Topic("t"), bodies)
			a.Subscribe(jms.Topic("t")).Expect(bodies)
			for _, n := range []*harness.Node{a, b} {
				isWell := func() bool { return len(n.Status().Problems) == 0 }
				harness.Eventually(t, n.Name+" to report no problem", isWell)
			}
			if listed := a.Status().Listed; len(listed) != 3 || !listed[0].Answering || listed[2].Answering {
				t.Errorf("a says of those that it lists: %+v", listed)
			}
		})
	}
}

func TestANeighbourThatIsNoLongerListedIsLetGo(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	b := f.Start("b", "interfaces=lo")
	a := f.Start("a", "interfaces=lo", "neighbours="+b.Address+":4747")
	f.Join(a, b)
	a.AwaitKnows("b")
	a.Stop()
	a.Settings = []string{"interfaces=lo"}
	a.Start()
	if !f.FallsQuiet(harness.Patience) {
		t.Error("they go on answering each other")
	}
}

func TestNodesOfThisReleaseExchangeByDatagrams(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a, b := f.Start("a"), f.Start("b")
	f.Join(a, b)
	swapBodies(a, b)
	// A busy machine may leave datagrams unanswered for long enough that TCP is tried.
	if tcp, all := f.TCPBytes(), f.UnicastBytes(); tcp > all/10 {
		t.Errorf("%d of %d bytes were TCP", tcp, all)
	}
}

func TestEitherOfDatagramsAndTCPIsEnough(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*harness.Node){
		"a firewall stops TCP":       func(n *harness.Node) { n.Wall(harness.AnyTCP) },
		"a firewall stops datagrams": func(n *harness.Node) { n.Wall(harness.AnyStream) },
		"one has turned all that is new off": func(n *harness.Node) {
			n.Wall(harness.AnyStream)
			n.Settings = append(n.Settings,
				"exchange.datagrams=false", "exchange.compress=false", "exchange.broadcast=false")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewField(t)
			a, b := f.Start("a"), f.NewNode("b")
			b.Plug()
			prepare(b)
			b.Start()
			a.WireSized()
			b.WireSized()
			f.DropFramesOver(1400)
			f.Join(a, b)
			swapBodies(a, b)
		})
	}
}
