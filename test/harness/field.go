package harness

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
)

// Interface is the name of each node's interface on the field.
const Interface = "mesh0"

var namespaces atomic.Int32

// Namespace is a network namespace that lasts until the test ends.
type Namespace struct {
	t    testing.TB
	Name string
}

// NewNamespace makes a namespace with loopback up and IPv6, whose chatter would blur the byte counts, off.
func NewNamespace(t testing.TB) Namespace {
	t.Helper()
	ns := Namespace{t, fmt.Sprintf("jims-%d-%d", os.Getpid(), namespaces.Add(1))}
	if out, err := exec.Command("ip", "netns", "add", ns.Name).CombinedOutput(); err != nil {
		t.Fatalf("cannot make a network namespace (%v: %s); this suite needs root, iproute2 and nftables", err, out)
	}
	t.Cleanup(func() { _ = exec.Command("ip", "netns", "delete", ns.Name).Run() })
	ns.Run("sh", "-c", "ip link set lo up; f=/proc/sys/net/ipv6/conf/default/disable_ipv6; [ ! -e $f ] || echo 1 >$f")
	return ns
}

// Enter returns the words that run a command in the namespace.
func (ns Namespace) Enter(command ...string) []string {
	return append([]string{"ip", "netns", "exec", ns.Name}, command...)
}

// Run runs a command in the namespace.
func (ns Namespace) Run(command ...string) string {
	ns.t.Helper()
	return Run(ns.t, "ip", ns.Enter(command...)[1:]...)
}

// IP runs the ip command in the namespace.
func (ns Namespace) IP(args string) string {
	ns.t.Helper()
	return Run(ns.t, "ip", append([]string{"-n", ns.Name}, strings.Fields(args)...)...)
}

// Field is a radio channel: a bridge that passes a frame only to the nodes that hear its sender. At first nobody does.
type Field struct {
	t       testing.TB
	Air     Namespace
	KeyFile string
	nodes   int
}

// NewField makes an empty field with a network key of its own.
func NewField(t testing.TB) *Field {
	t.Helper()
	f := &Field{t: t, Air: NewNamespace(t), KeyFile: NewKeyFile(t)}
	f.Air.IP("link add air type bridge mcast_snooping 0")
	f.Air.IP("link set air up")
	f.Air.Run("nft", `table bridge radio {
		set hears { type ifname . ifname; }
		counter crossed {}
		counter tcpbytes {}
		counter unicast {}
		counter broadcast {}
		chain loss {}
		chain faults {}
		chain sent {
			type filter hook prerouting priority 0;
			meta pkttype { broadcast, multicast } counter name broadcast accept
			counter name unicast
		}
		chain forward {
			type filter hook forward priority 0; policy drop;
			jump loss
			jump faults
			iifname . oifname @hears meta protocol { ip, ip6 } meta pkttype other counter name crossed
			iifname . oifname @hears ip protocol tcp counter name tcpbytes
			iifname . oifname @hears accept
		}
	}`)
	return f
}

// Node is a daemon in a namespace of its own, on a field.
type Node struct {
	*Daemon
	Namespace Namespace
	Address   string
	field     *Field
	port      string
}

// NewNode prepares a node that has no interface yet and is not started.
func (f *Field) NewNode(name string, settings ...string) *Node {
	f.t.Helper()
	f.nodes++
	n := &Node{
		Namespace: NewNamespace(f.t),
		Address:   fmt.Sprintf("10.77.%d.%d", f.nodes/200, f.nodes%200+1),
		field:     f,
		port:      fmt.Sprint("p", f.nodes),
	}
	n.Daemon = NewDaemon(f.t, name, f.KeyFile, append([]string{"interfaces=" + Interface}, settings...)...)
	n.Command = n.Namespace.Enter(n.Command...)
	return n
}

// Plug gives a node its interface and address.
func (n *Node) Plug() {
	n.T.Helper()
	const addVeth = "link add %s up master air type veth peer name %s netns %s"
	n.field.Air.IP(fmt.Sprintf(addVeth, n.port, Interface, n.Namespace.Name))
	n.Namespace.IP(fmt.Sprintf("addr add %s/16 dev %s", n.Address, Interface))
	n.Namespace.IP("link set " + Interface + " up")
}

// Start returns a new node that is plugged in and ready.
func (f *Field) Start(name string, settings ...string) *Node {
	f.t.Helper()
	n := f.NewNode(name, settings...)
	n.Plug()
	n.Start()
	return n
}

func (f *Field) change(verb string, pairs []string) {
	f.t.Helper()
	if len(pairs) == 0 {
		return
	}
	elements := " element bridge radio hears { " + strings.Join(pairs, ", ") + " }\n"
	script := "add" + elements
	if verb == "delete" {
		script += "delete" + elements // adding first makes deleting an absent pair harmless
	}
	command := f.Air.Enter("nft", "-f", "-")
	nft := exec.Command(command[0], command[1:]...)
	nft.Stdin = strings.NewReader(script)
	if out, err := nft.CombinedOutput(); err != nil {
		f.t.Fatalf("nft: %v\n%s", err, out)
	}
}

func pair(from, to *Node) string { return fmt.Sprintf("%q . %q", from.port, to.port) }

func allPairs(nodes []*Node) (pairs []string) {
	for _, a := range nodes {
		for _, b := range nodes {
			if a != b {
				pairs = append(pairs, pair(a, b))
			}
		}
	}
	return pairs
}

func spokes(hub *Node, others []*Node) (pairs []string) {
	for _, other := range others {
		pairs = append(pairs, pair(hub, other), pair(other, hub))
	}
	return pairs
}

// Join puts nodes in range of each other.
func (f *Field) Join(nodes ...*Node) {
	f.t.Helper()
	f.change("add", allPairs(nodes))
}

// Part takes nodes out of range of each other.
func (f *Field) Part(nodes ...*Node) {
	f.t.Helper()
	f.change("delete", allPairs(nodes))
}

// Visit puts one node in range of some others, leaving those as they are among themselves.
func (f *Field) Visit(visitor *Node, others ...*Node) {
	f.t.Helper()
	f.change("add", spokes(visitor, others))
}

// Leave reverses Visit.
func (f *Field) Leave(visitor *Node, others ...*Node) {
	f.t.Helper()
	f.change("delete", spokes(visitor, others))
}

// OneWay lets a listener hear a speaker that cannot hear it.
func (f *Field) OneWay(speaker, listener *Node) {
	f.t.Helper()
	f.change("add", []string{pair(speaker, listener)})
}

// Knows reports whether a daemon has heard a node's announcement.
func (d *Daemon) Knows(name string) bool {
	d.T.Helper()
	for _, peer := range d.Peers() {
		if peer.Name == name {
			return true
		}
	}
	return false
}

// AwaitKnows waits for a daemon to hear a node's announcement.
func (d *Daemon) AwaitKnows(name string) {
	d.T.Helper()
	Eventually(d.T, d.Name+" to hear of "+name, func() bool { return d.Knows(name) })
}
