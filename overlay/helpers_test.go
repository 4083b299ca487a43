package overlay_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const patience = 2 * time.Minute

type option func(*overlay.Config)

// start starts a peer on the network in memory.
func start(t testing.TB, config overlay.Config, options ...option) *overlay.Peer {
	t.Helper()
	return startOn(t, inMemory, config, options...)
}

// startOnSockets starts a peer on the system's TCP.
func startOnSockets(t testing.TB, config overlay.Config, options ...option) *overlay.Peer {
	t.Helper()
	return startOn(t, nil, config, options...)
}

func startOn(t testing.TB, network transport.Network, config overlay.Config, options ...option) *overlay.Peer {
	t.Helper()
	for _, apply := range options {
		apply(&config)
	}
	peer, err := overlay.StartOn(network, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(peer.Close)
	return peer
}

var hosts atomic.Uint32

// newLoopbackAddress returns a host that no other peer has, with any port. On a shared host, a peer that goes on
// dialling a closed port could meet another test's peer there.
func newLoopbackAddress() string {
	n := hosts.Add(1)
	return fmt.Sprintf("127.%d.%d.%d:0", 1+os.Getpid()%250, byte(n>>8), byte(n))
}

func listening(c *overlay.Config) {
	address := newLoopbackAddress()
	c.Endpoint.ListenTCP, c.Endpoint.ListenHTTP = address, address
}

// sharedLAN returns an option that puts peers in one multicast group, on the loopback interface.
// The sockets are real, and so is the time, so a test that uses it runs alone and not in parallel.
func sharedLAN() option {
	spare := must(net.ListenPacket("udp4", "127.0.0.1:0"))
	defer spare.Close()
	group := netip.AddrPortFrom(netip.MustParseAddr("224.0.1.85"), spare.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	return func(c *overlay.Config) { c.Endpoint.MulticastInterface, c.Endpoint.MulticastGroup = "lo", group }
}

// crash stops a peer without a word to anyone.
func crash(p *overlay.Peer) { p.Parts().Endpoint.Close() }

func manual(c *overlay.Config) { c.Rendezvous.Manual = true }

func secret(texts ...string) option {
	return func(c *overlay.Config) {
		for _, text := range texts {
			c.Endpoint.Secrets = append(c.Endpoint.Secrets, []byte(text))
		}
	}
}

func tcpOf(p *overlay.Peer) string  { return p.Endpoint.Addresses()[0] }
func httpOf(p *overlay.Peer) string { return p.Endpoint.Addresses()[1] }

// backbone starts n rendezvous that are seeded with the first alone, and waits until each knows all the others.
func backbone(t testing.TB, n int, options ...option) []*overlay.Peer {
	t.Helper()
	var peers []*overlay.Peer
	var seeds []string
	for i := range n {
		config := rendezvous.Config{Name: fmt.Sprint("rendezvous", i), Seeds: seeds, ViewInterval: time.Second}
		peers = append(peers, start(t, overlay.Config{Serve: true, Rendezvous: config}, append(options, listening)...))
		seeds = []string{tcpOf(peers[0])}
	}
	for _, peer := range peers {
		eventually(t, "a full peer view", func() bool { return len(peer.Rendezvous.View()) == n-1 })
	}
	return peers
}

func unconnectedEdge(t testing.TB, name, seed string, options ...option) *overlay.Peer {
	t.Helper()
	return start(t, overlay.Config{Rendezvous: rendezvous.Config{Name: name, Seeds: []string{seed}}}, options...)
}

func edge(t testing.TB, name, seed string, options ...option) *overlay.Peer {
	t.Helper()
	peer := unconnectedEdge(t, name, seed, options...)
	check(t, peer.Rendezvous.Connect(t.Context()))
	return peer
}

func failsWith(t testing.TB, want string, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// dial returns when both ends have the connection. Dial itself waits only for the caller's end.
func dial(t testing.TB, from endpoint.Service, to *overlay.Peer) {
	t.Helper()
	check(t, errorOf(from.Dial(t.Context(), tcpOf(to))))
	eventually(t, "the other end to have the connection", func() bool {
		_, connected := to.Endpoint.Neighbour(from.Route().Peer)
		return connected
	})
}

// introduce saves a peer the route query, after whose few seconds its message would be dropped.
func introduce(from, to *overlay.Peer) { from.Endpoint.Learn(to.Endpoint.Route()) }

func linked(a, b *overlay.Peer) bool {
	_, connected := a.Endpoint.Neighbour(b.ID())
	return connected
}

func rendezvousOf(p *overlay.Peer) id.ID {
	lease, _ := p.Rendezvous.Lease()
	return lease.Peer.ID
}

func within(t testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func next[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func text(s string) message.Message { return message.Message{message.Text("test", "text", s)} }

func hear(p *overlay.Peer, service string) <-chan string {
	heard := make(chan string, 64)
	p.Endpoint.Listen(service, "", func(in endpoint.Incoming) { heard <- in.Message.Text("test", "text") })
	return heard
}

// expectWords checks what a service hears next.
func expectWords(t testing.TB, heard <-chan string, words ...string) {
	t.Helper()
	for _, want := range words {
		if got := next(t, heard); got != want {
			t.Fatalf("got %q where %q was due", got, want)
		}
	}
}

func newPipe(kind adv.PipeType, name string) adv.Pipe {
	return adv.Pipe{ID: id.New(id.Pipe), Type: kind, Name: name}
}

func expect(t testing.TB, in pipe.Input, want string, from *overlay.Peer) {
	t.Helper()
	got, err := in.Receive(within(t, patience))
	if err != nil || len(got.Message) != 1 || got.Message.Text("test", "text") != want || got.Source != from.ID() {
		t.Fatalf("got %.60q in %d elements from %s, %v; want %.60q from %s",
			got.Message.Text("test", "text"), len(got.Message), got.Source, err, want, from.ID())
	}
}

// converse checks that a unicast pipe works from one peer to another.
func converse(t testing.TB, from, to *overlay.Peer) {
	t.Helper()
	line := newPipe(adv.Unicast, "line")
	in := must(to.Pipes.Listen(line, nil))
	defer in.Close()
	if err := must(from.Pipes.Bind(within(t, patience), line)).Send(text("hello")); err != nil {
		t.Fatal(err)
	}
	expect(t, in, "hello", from)
}

// find repeats a query until it has q.Limit results, since an index takes a moment to spread.
func find(t testing.TB, p *overlay.Peer, q discovery.Query) (results []discovery.Result) {
	t.Helper()
	wait := 250 * time.Millisecond
	eventually(t, fmt.Sprintf("results for %+v", q), func() bool {
		wait *= 2
		results = must(p.Discovery.Search(within(t, wait), q))
		return len(results) == q.Limit
	})
	return results
}

// settle returns once the rendezvous has dealt with all that an edge has sent so far.
func settle(t testing.TB, p *overlay.Peer) {
	t.Helper()
	must(p.Info.Query(within(t, patience), rendezvousOf(p)))
}

func events(p *overlay.Peer) <-chan rendezvous.EventKind {
	kinds := make(chan rendezvous.EventKind, 1024)
	p.Rendezvous.Subscribe(func(e rendezvous.Event) {
		select {
		case kinds <- e.Kind:
		default:
		}
	})
	return kinds
}

func await(t testing.TB, kinds <-chan rendezvous.EventKind, wanted ...rendezvous.EventKind) {
	t.Helper()
	for _, want := range wanted {
		for next(t, kinds) != want {
		}
	}
}

// logLines collects a peer's debug log.
type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	select {
	case l <- string(line):
	default:
	}
	return len(line), nil
}

func (l logLines) attach(c *overlay.Config) {
	c.Endpoint.Log = slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func (l logLines) await(t testing.TB, words string) {
	t.Helper()
	for !strings.Contains(next(t, l), words) {
	}
}
