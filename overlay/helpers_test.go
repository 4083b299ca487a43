package overlay_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const patience = 40 * time.Second

type option func(*overlay.Config)

func start(t testing.TB, config overlay.Config, options ...option) *overlay.Peer {
	t.Helper()
	for _, apply := range options {
		apply(&config)
	}
	peer, err := overlay.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(peer.Close)
	return peer
}

func listening(c *overlay.Config) {
	c.Endpoint.ListenTCP, c.Endpoint.ListenHTTP = "127.0.0.1:0", "127.0.0.1:0"
}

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
	if err := peer.Rendezvous.Connect(within(t, patience)); err != nil {
		t.Fatal(err)
	}
	return peer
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

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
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

func newPipe(kind adv.PipeType, name string) adv.Pipe {
	return adv.Pipe{ID: id.New(id.Pipe), Type: kind, Name: name}
}

func expect(t testing.TB, in pipe.Input, want string, from *overlay.Peer) {
	t.Helper()
	got, err := in.Receive(within(t, patience))
	if err != nil || len(got.Message) != 1 || got.Message.Text("test", "text") != want || got.Source != from.ID() {
		t.Fatalf("got %.60q in %d elements from %s, %v; want %.60q from %s", got.Message.Text("test", "text"), len(got.Message), got.Source, err, want, from.ID())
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

func (l logLines) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}
