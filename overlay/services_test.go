package overlay_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/peerinfosvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/secure"
	"github.com/jims-mesh/jims/overlay/internal/srdi"
	"github.com/jims-mesh/jims/overlay/peerinfo"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/resolver"
)

func named(name string, limit int) discovery.Query {
	return discovery.Query{Type: discovery.Others, Field: "Name", Value: name, Limit: limit}
}

func TestDiscoveryFindsEveryHolder(t *testing.T) {
	t.Parallel()
	for _, n := range []int{1, 2, 5} { // with fewer than three there are no replicas
		servers := backbone(t, n)
		for i, server := range servers {
			for _, holder := range []*overlay.Peer{server, edge(t, fmt.Sprint("holder", i), tcpOf(server))} {
				if err := holder.Discovery.Publish(newPipe(adv.Unicast, "weather").Document(), time.Hour); err != nil {
					t.Fatal(err)
				}
			}
		}
		for _, server := range servers {
			asker := edge(t, "asker", tcpOf(server))
			find(t, asker, named("weather", 2*n))
			find(t, asker, named("*eat*", 2*n))
			find(t, asker, discovery.Query{Type: discovery.Peers, Field: "Name", Value: "holder*", Limit: n})
			if cached := must(asker.Discovery.Local(named("weather", 0))); len(cached) != 2*n {
				t.Fatalf("%d of %d were cached", len(cached), 2*n)
			}
		}
	}
}

func TestRemotePublishing(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1)[0]
	from, to := edge(t, "from", tcpOf(server)), edge(t, "to", tcpOf(server))
	for peer, target := range map[*overlay.Peer]id.ID{to: to.ID(), server: ""} {
		if err := from.Discovery.PublishRemote(target, newPipe(adv.Unicast, "gift").Document(), time.Hour); err != nil {
			t.Fatal(err)
		}
		eventually(t, "the advertisement", func() bool { return len(must(peer.Discovery.Local(named("gift", 0)))) == 1 })
	}
	if err := from.Discovery.Publish(document.New("Big", document.Text("Desc", strings.Repeat("x", 20<<10))), time.Hour); err == nil {
		t.Error("an advertisement over the limit was published")
	}
}

func TestIndexIsReplicatedAndRemovedWhenThePeerLeaves(t *testing.T) {
	t.Parallel()
	servers, key := backbone(t, 4), srdi.Key{Table: "Table", Field: "Field", Value: "value"}
	indexes := map[id.ID]*srdi.Index{}
	attach := func(p *overlay.Peer) {
		indexes[p.ID()] = srdi.New(p.Parts().Endpoint, p.Parts().Rendezvous, p.Parts().Resolver, srdi.Config{Handler: "test", Own: func() []srdi.Entry { return nil }})
		p.Parts().Resolver.Handle("test", resolversvc.Handler{Index: indexes[p.ID()].Hear})
	}
	for _, server := range servers {
		attach(server)
	}
	replica := servers[0].Parts().Rendezvous.Ranks()[srdi.Replica(key, len(servers))]
	home := servers[slices.IndexFunc(servers, func(p *overlay.Peer) bool { return p.ID() != replica })]
	knownAt := func(want ...id.ID) func() bool {
		return func() bool {
			return !slices.ContainsFunc(servers, func(p *overlay.Peer) bool {
				return len(indexes[p.ID()].Holders(key)) > 0 != slices.Contains(want, p.ID())
			})
		}
	}
	for how, leave := range map[string]func(*overlay.Peer){
		"withdrawal": func(p *overlay.Peer) { indexes[p.ID()].Push(srdi.Entry{Key: key}) },
		"cancelling": func(p *overlay.Peer) { p.Rendezvous.Disconnect() },
		"failure":    func(p *overlay.Peer) { p.Parts().Endpoint.Close() },
	} {
		holder := edge(t, "holder", tcpOf(home))
		attach(holder)
		indexes[holder.ID()].Push(srdi.Entry{Key: key, Lifetime: time.Hour})
		eventually(t, "the entry at its rendezvous and its replica only", knownAt(home.ID(), replica))
		leave(holder)
		eventually(t, "removal after "+how, knownAt())
	}
}

func TestResolverWalksQueriesThatItHasNoHandlerFor(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 4)
	oracle, asker := servers[3], edge(t, "asker", tcpOf(servers[0]))
	must(oracle.Resolver.Handle("echo", resolver.Handler{Query: func(q resolver.Query) bool { return oracle.Resolver.Answer(q, q.Body+"!") != nil }}))
	responses := make(chan resolver.Response, 1)
	must(asker.Resolver.Handle("echo", resolver.Handler{Response: func(r resolver.Response) { responses <- r }}))
	q := asker.Resolver.NewQuery("echo", "<a & b>")
	if err := asker.Resolver.Walk(q); err != nil {
		t.Fatal(err)
	}
	if got := next(t, responses); got != (resolver.Response{Handler: "echo", ID: q.ID, From: oracle.ID(), Body: "<a & b>!"}) {
		t.Fatalf("%+v", got)
	}
}

func TestBindingIsCachedAndFollowsAPipeThatMoves(t *testing.T) {
	t.Parallel()
	servers, line := backbone(t, 3), newPipe(adv.Unicast, "line")
	sender, first, second := edge(t, "sender", tcpOf(servers[0])), edge(t, "first", tcpOf(servers[1])), edge(t, "second", tcpOf(servers[2]))
	if _, err := sender.Pipes.Bind(within(t, 0), line); err == nil {
		t.Fatal("a pipe with no listener was bound")
	}
	in := must(first.Pipes.Listen(line, nil))
	must(sender.Pipes.Bind(within(t, patience), line))
	if cached, err := sender.Pipes.Bind(within(t, 0), line); err != nil || cached.Peer() != first.ID() {
		t.Fatalf("the binding was not cached: %v", err)
	}
	in.Close()
	if _, err := in.Receive(t.Context()); !errors.Is(err, pipe.ErrClosed) {
		t.Fatal(err)
	}
	in = must(second.Pipes.Listen(line, nil))
	eventually(t, "the new binding", func() bool {
		out := must(sender.Pipes.Bind(within(t, patience), line))
		return out.Send(text("moved")) == nil && out.Peer() == second.ID()
	})
	expect(t, in, "moved", sender)

	must(first.Pipes.Listen(line, nil))
	if out := must(sender.Pipes.Bind(within(t, patience), line, first.ID())); out.Peer() != first.ID() {
		t.Fatal("bound to a peer that was not asked for")
	}
}

func TestPropagatePipeReachesEveryListenerOnce(t *testing.T) {
	t.Parallel()
	servers, channel := backbone(t, 4), newPipe(adv.Propagate, "channel")
	var sender *overlay.Peer
	var inputs []pipe.Input
	for _, server := range servers {
		sender = edge(t, "listener", tcpOf(server))
		inputs = append(inputs, must(server.Pipes.Listen(channel, nil)), must(sender.Pipes.Listen(channel, nil)))
		settle(t, sender)
	}
	for _, from := range []*overlay.Peer{sender, servers[1], sender} {
		if err := must(from.Pipes.Bind(t.Context(), channel)).Send(text("news")); err != nil {
			t.Fatal(err)
		}
		for _, in := range inputs {
			expect(t, in, "news", from)
		}
	}
}

func TestSecurePipe(t *testing.T) {
	t.Parallel()
	servers, line := backbone(t, 2), newPipe(adv.UnicastSecure, "line")
	from, to := edge(t, "from", tcpOf(servers[0])), edge(t, "to", httpOf(servers[1]))
	in, long := must(to.Pipes.Listen(line, nil)), strings.Repeat("secret ", 30000)
	out := must(from.Pipes.Bind(within(t, patience), line))
	plain := adv.Pipe{ID: line.ID, Type: adv.Unicast}
	if err := errors.Join(from.Pipes.To(plain, to.ID()).Send(text("in the clear")), out.Send(text("one")), out.Send(text(long))); err != nil {
		t.Fatal(err)
	}
	expect(t, in, "one", from)
	expect(t, in, long, from)
}

func TestSecureTransportRefusesAKeyThatIsNotTheIDs(t *testing.T) {
	t.Parallel()
	log := make(logLines, 64)
	honest := start(t, overlay.Config{Endpoint: endpoint.Config{Log: log.logger()}}, listening)
	line := newPipe(adv.UnicastSecure, "line")
	must(honest.Pipes.Listen(line, func(pipe.Received) { t.Error("the impostor's message was delivered") }))
	impostor := must(endpointsvc.New(id.New(id.Peer), endpoint.Config{}))
	t.Cleanup(impostor.Close)
	transport := secure.New(impostor, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	must(impostor.Dial(t.Context(), tcpOf(honest)))
	if err := transport.Send(honest.ID(), "PipeService", string(line.ID), text("forged")); err != nil {
		t.Fatal(err)
	}
	for !strings.Contains(next(t, log), "not the one that the peer ID is made from") {
	}
}

func monitorsOf(p *overlay.Peer) int { return p.Info.(*peerinfosvc.Service).Monitors() }

func TestPeerInformationAndMonitors(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1)[0]
	watcher, watched := edge(t, "watcher", tcpOf(server)), edge(t, "watched", tcpOf(server))
	first := must(watcher.Info.Query(within(t, patience), watched.ID()))
	if first.Peer != watched.ID() || first.Traffic.MessagesIn == 0 || first.Traffic.BytesOut == 0 || time.Since(first.Traffic.LastIn) > patience {
		t.Fatalf("%+v", first)
	}
	reports := make(chan peerinfo.Report, 1024)
	remove := must(watcher.Info.AddMonitor(watched.ID(), peerinfo.MinInterval, time.Hour, func(r peerinfo.Report) { reports <- r }))
	if a, _, c := next(t, reports), next(t, reports), next(t, reports); c.Uptime <= a.Uptime || monitorsOf(watched) != 1 {
		t.Fatalf("%+v, then %+v", a, c)
	}
	remove()
	eventually(t, "the monitor to be removed", func() bool { return monitorsOf(watched) == 0 })

	brief := make(chan peerinfo.Report, 1024)
	defer must(watcher.Info.AddMonitor(watched.ID(), time.Hour, 100*time.Millisecond, func(r peerinfo.Report) { brief <- r }))()
	next(t, brief)
	eventually(t, "the monitor to run out", func() bool { return monitorsOf(watched) == 0 })
}
