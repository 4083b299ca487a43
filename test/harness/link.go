package harness

import (
	"fmt"
	"strings"
)

// Rate is how fast a link sends, and how much may wait for it.
type Rate struct {
	BitsPerSecond int
	// Burst is the bytes that may leave at once after a pause. It must hold a whole frame.
	Burst int
	// Queue is the bytes that may wait. Frames that do not fit are dropped.
	Queue int
}

func (r Rate) apply(ns Namespace, device string) {
	ns.t.Helper()
	const tbf = "tc qdisc replace dev %s root tbf rate %dbit burst %d limit %d"
	ns.Run(strings.Fields(fmt.Sprintf(tbf, device, r.BitsPerSecond, r.Burst, r.Queue))...)
}

// WireSized makes a node send packets of the interface's MTU, as a radio does, instead of veth's large ones.
func (n *Node) WireSized() {
	n.T.Helper()
	n.Namespace.IP("link set " + Interface + " gso_max_segs 1")
}

// UseCubic gives a node's TCP connections the congestion control that a Pi has. It is set on the route, because a
// namespace may take as its default only what the host allows to every user.
func (n *Node) UseCubic() {
	n.T.Helper()
	const route = "route replace 10.77.0.0/16 dev %s proto kernel scope link src %s congctl cubic"
	n.Namespace.IP(fmt.Sprintf(route, Interface, n.Address))
}

// Shape limits what a node sends to a rate such as "2mbit", with a burst and a queue that suit a fast link.
func (n *Node) Shape(rate string) {
	n.T.Helper()
	n.WireSized()
	n.Namespace.Run("tc", "qdisc", "replace", "dev", Interface, "root",
		"tbf", "rate", rate, "burst", "16kb", "latency", "50ms")
}

// Limit gives a node a queue of its own for what it sends.
func (n *Node) Limit(rate Rate) {
	n.T.Helper()
	n.WireSized()
	rate.apply(n.Namespace, Interface)
}

// Share puts what some nodes send through one queue, as one radio channel does. A frame passes it before the bridge
// copies or loses it, so a broadcast takes one turn, and so does a frame that nobody hears. A field has one such queue.
func (f *Field) Share(rate Rate, nodes ...*Node) {
	f.t.Helper()
	f.Air.addDetour("shared")
	rate.apply(f.Air, "shared")
	for _, n := range nodes {
		n.WireSized()
		f.Air.divert(n.port, "ingress", "shared")
		// TCP holds back while the kernel has a few of its packets, wherever they wait. It would never fill the shared
		// queue, and any other sender would starve it. A detour on the way out sends copies, which it cannot follow.
		n.Namespace.addDetour("copies")
		n.Namespace.divert(Interface, "egress", "copies")
	}
}

// addDetour makes a device that hands each frame back to where it was diverted from.
func (ns Namespace) addDetour(name string) {
	ns.t.Helper()
	ns.IP("link add " + name + " up txqueuelen 10000 type ifb") // long enough that it drops nothing itself
}

// divert sends all of a device's "ingress" or "egress" through a detour.
func (ns Namespace) divert(device, direction, detour string) {
	ns.t.Helper()
	const filter = "tc filter add dev %s %s protocol all u32 match u32 0 0 action mirred egress redirect dev %s"
	ns.Run("tc", "qdisc", "add", "dev", device, "clsact")
	ns.Run(strings.Fields(fmt.Sprintf(filter, device, direction, detour))...)
}

// Lose drops a share of all frames at random, ARP's among them. Each listener loses its own share of the broadcasts.
func (f *Field) Lose(percent int) {
	f.t.Helper()
	rule := fmt.Sprintf("add rule bridge radio loss numgen random mod 100 < %d drop", percent)
	f.Air.Run("nft", "flush chain bridge radio loss; "+rule)
}

// LoseBetween is Lose for the frames between two nodes, each way. It lasts as long as the field.
func (f *Field) LoseBetween(a, b *Node, percent int) {
	f.t.Helper()
	const rule = "add rule bridge radio faults iifname . oifname { %s, %s } numgen random mod 100 < %d drop"
	f.Air.Run("nft", fmt.Sprintf(rule, pair(a, b), pair(b, a), percent))
}

// DropFramesOver drops longer frames, Ethernet header included, and tells their senders nothing.
func (f *Field) DropFramesOver(bytes int) {
	f.t.Helper()
	f.Air.Run("nft", fmt.Sprintf("add rule bridge radio faults meta length > %d drop", bytes-ethernetHeader))
}

// Wall has a node's firewall drop what comes in and matches an nftables expression, such as AnyCall.
func (n *Node) Wall(match string) {
	n.T.Helper()
	n.Namespace.Run("nft", "table inet wall { chain in { type filter hook input priority 0; "+match+" drop; }; }")
}

// Matches for Wall. A beacon begins with "jims", and a stream's packet never does.
const (
	AnyTCP     = "meta l4proto tcp"
	AnyStream  = "meta l4proto udp @th,64,32 != 0x6a696d73"
	AnyCall    = AnyTCP + " drop; " + AnyStream
	Broadcasts = "meta pkttype broadcast"
)

// FlushARP makes a node forget its neighbours' hardware addresses, as it does during a long time apart.
func (n *Node) FlushARP() {
	n.T.Helper()
	n.Namespace.IP("neigh flush dev " + Interface)
}
