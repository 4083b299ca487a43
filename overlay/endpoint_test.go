package overlay_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func useRelay(c *overlay.Config)       { c.UseRelay = true }
func neverDial(c *overlay.Config)      { c.Endpoint.NeverDialUnasked = true }
func admitStrangers(c *overlay.Config) { c.Endpoint.AdmitStrangers = true }

func TestRouteQueryFindsAnEdgeOfAnotherRendezvous(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 4)
		from, to := edge(t, "from", tcpOf(servers[1])), edge(t, "to", tcpOf(servers[3]))
		greet(t, from, to, 20)
	})
}

// greet checks that messages which wait for a route all arrive, in order.
func greet(t *testing.T, from, to *overlay.Peer, count int) {
	t.Helper()
	lost := unreachable(from)
	heard := hear(to, "greeting")
	for n := range count {
		check(t, from.Endpoint.Send(to.ID(), "greeting", "", text(fmt.Sprint(n))))
	}
	for n := range count {
		select {
		case got := <-heard:
			if got != fmt.Sprint(n) {
				t.Fatalf("message %s came in place %d", got, n)
			}
		case <-lost:
			t.Fatal("no route was found")
		case <-time.After(patience):
			t.Fatal("nothing came")
		}
	}
}

func TestForwardingAlongAChain(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		var chain []*overlay.Peer
		var hops []adv.AccessPoint
		for i := range 5 {
			peer := start(t, overlay.Config{}, listening)
			peer.Parts().Endpoint.SetForwarding(true)
			if i > 0 {
				dial(t, chain[i-1].Endpoint, peer)
			}
			chain, hops = append(chain, peer), append(hops, adv.AccessPoint{Peer: peer.ID()})
		}
		chain[0].Endpoint.Learn(adv.Route{AccessPoint: hops[4], Hops: hops[1:4]})
		must(chain[0].Info.Query(within(t, patience), chain[4].ID()))
		if _, direct := chain[4].Endpoint.Neighbour(chain[0].ID()); direct {
			t.Error("the answer did not go back the way that the question came")
		}
	})
}

func unreachable(p *overlay.Peer) <-chan id.ID {
	peers := make(chan id.ID, 8)
	p.Endpoint.Subscribe(func(e endpoint.Event) {
		if e.Kind == endpoint.Unreachable {
			peers <- e.Peer
		}
	})
	return peers
}

func TestUnknownPeerIsReportedUnreachable(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		peer := edge(t, "edge", tcpOf(server))
		nobody, stale := id.New(id.Peer), id.New(id.Peer)
		lost := unreachable(peer)
		throughServer := []adv.AccessPoint{{Peer: server.ID()}}
		peer.Endpoint.Learn(adv.Route{AccessPoint: adv.AccessPoint{Peer: stale}, Hops: throughServer})
		check(t, peer.Endpoint.Send(nobody, "any", "", nil))
		check(t, peer.Endpoint.Send(stale, "any", "", nil))
		if got := []id.ID{next(t, lost), next(t, lost)}; !slices.Contains(got, nobody) || !slices.Contains(got, stale) {
			t.Fatal(got)
		}
		huge := message.Message{{Data: make([]byte, message.MaxSize)}}
		if err := peer.Endpoint.Send(server.ID(), "any", "", huge); !errors.Is(err, message.ErrTooLarge) {
			t.Fatal(err)
		}
	})
}

func TestRouterDialsAKnownAddressOfEitherTransport(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		other := start(t, overlay.Config{}, listening)
		for _, address := range other.Endpoint.Addresses() {
			sender := start(t, overlay.Config{})
			at := adv.AccessPoint{Peer: other.ID(), Addresses: []string{"cbjx://skipped", address}}
			sender.Endpoint.Learn(adv.Route{AccessPoint: at})
			greet(t, sender, other, 1)
			if got, _ := sender.Endpoint.Neighbour(other.ID()); got != address {
				t.Errorf("connected to %q, not %s", got, address)
			}
		}
	})
}

func TestAnAddressIsDialledOnceHoweverItIsWritten(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server, client := start(t, overlay.Config{}, listening), start(t, overlay.Config{})
		var links atomic.Int32
		client.Endpoint.Subscribe(func(endpoint.Event) { links.Add(1) })
		for range 2 {
			check(t, errorOf(client.Endpoint.Dial(t.Context(), tcpOf(server)+"/")))
		}
		client.Close() // which waits for the events
		if links.Load() != 1 {
			t.Fatalf("%d connections", links.Load())
		}
	})
}

// An edge's last word is the cancellation of its lease, which must not be lost to an answer that is on its way.
// It takes real sockets, since the kernel's reset is what makes the write fail.
func TestLastWordsOfANeighbourThatHangsUpAreHeard(t *testing.T) {
	server, client := startOnSockets(t, overlay.Config{}, listening), startOnSockets(t, overlay.Config{})
	dial(t, client.Endpoint, server)
	heard := hear(server, "farewell")
	// The server reads no further until it is told to resume.
	busy := make(chan struct{})
	paused, resume := context.WithCancel(t.Context())
	defer resume()
	server.Endpoint.Listen("pause", "", func(endpoint.Incoming) {
		close(busy)
		<-paused.Done()
	})
	check(t, client.Endpoint.Send(server.ID(), "pause", "", nil))
	next(t, busy)
	check(t, client.Endpoint.Send(server.ID(), "farewell", "", text("goodbye")))
	client.Endpoint.HangUp(server.ID())

	// The first write draws a reset, and the second fails. The third is counted only after that.
	const writes = 3
	for range writes {
		check(t, server.Endpoint.Send(client.ID(), "any", "", nil))
	}
	eventually(t, "the writes", func() bool { return server.Endpoint.Traffic().MessagesOut == writes })
	resume()
	eventually(t, "the connection to end", func() bool { return !linked(server, client) })
	if len(heard) == 0 {
		t.Fatal("the farewell was lost")
	}
}

func TestListenerIsFoundByServiceAndThenParam(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p := start(t, overlay.Config{})
		general, special := hear(p, "service"), make(chan string, 1)
		remove := p.Endpoint.Listen("service", "a/b", func(in endpoint.Incoming) {
			special <- in.Message.Text("test", "text")
		})
		check(t, p.Endpoint.Send(p.ID(), "service", "a/b", text("special")))
		check(t, p.Endpoint.Send(p.ID(), "service", "c", text("general")))
		remove()
		check(t, p.Endpoint.Send(p.ID(), "service", "a/b", text("removed")))
		expectWords(t, special, "special")
		expectWords(t, general, "general", "removed")
	})
}

func TestWhatCouldNeverArriveIsRefused(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p, other := start(t, overlay.Config{}), id.New(id.Peer)
		for name, err := range map[string]error{
			"no peer":            p.Endpoint.Send("", "service", "", nil),
			"no service":         p.Endpoint.Send(other, "", "", nil),
			"a slash":            p.Endpoint.Send(other, "a/b", "", nil),
			"no listener":        p.Pipes.To(newPipe(adv.Unicast, ""), "").Send(nil),
			"no secure listener": p.Pipes.To(newPipe(adv.UnicastSecure, ""), "").Send(nil),
			"no pipe type":       p.Pipes.To(newPipe("", ""), other).Send(nil),
		} {
			if err == nil {
				t.Errorf("a message with %s was taken", name)
			}
		}
	})
}

func TestClosedPeerSaysSo(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		p, waiting := edge(t, "edge", tcpOf(server)), make(chan error, 1)
		asked := make(chan struct{})
		neverAnswer := func(endpoint.Incoming) { close(asked) }
		server.Endpoint.Listen(names.Resolver, names.Group+"ORes", neverAnswer)
		go func() { waiting <- errorOf(p.Info.Query(t.Context(), server.ID())) }()
		next(t, asked)
		p.Close()
		line := newPipe(adv.Unicast, "line")
		for name, err := range map[string]error{
			"a waiting Query": next(t, waiting),
			"Send":            p.Endpoint.Send(server.ID(), "any", "", nil),
			"Dial":            errorOf(p.Endpoint.Dial(t.Context(), tcpOf(server))),
			"Connect":         p.Rendezvous.Connect(t.Context()),
			"Propagate":       p.Rendezvous.Propagate("any", "", nil, 1),
			"Search":          errorOf(p.Discovery.Search(t.Context(), named("any", 1))),
			"Bind":            errorOf(p.Pipes.Bind(t.Context(), line)),
		} {
			if !errors.Is(err, endpoint.ErrClosed) {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func TestQuietPeerDoesNotDialAKnownAddress(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		quiet, other := start(t, overlay.Config{}, neverDial), start(t, overlay.Config{}, listening)
		kinds := make(chan endpoint.EventKind, 8)
		quiet.Endpoint.Subscribe(func(e endpoint.Event) { kinds <- e.Kind })
		quiet.Endpoint.Learn(other.Endpoint.Route())
		err := quiet.Endpoint.Send(other.ID(), "any", "", nil)
		if err != nil || next(t, kinds) != endpoint.Unreachable {
			t.Fatalf("it connected, or %v", err)
		}
	})
}

func TestHTTPEdgeWorksThroughAProxyAndARelay(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 2, secret("key"))
		var proxied atomic.Int32
		proxy := &http.Server{Handler: &httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				proxied.Add(1)
				r.Out.URL.RawQuery = r.In.URL.RawQuery
			},
			Transport: &http.Transport{DialContext: inMemory.DialContext},
			ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
				w.WriteHeader(http.StatusBadGateway)
			},
		}}
		listener := must(inMemory.Listen(newLoopbackAddress()))
		go func() { _ = proxy.Serve(listener) }() // it ends when the proxy is closed
		t.Cleanup(func() { proxy.Close() })
		proxyURL := &url.URL{Scheme: "http", Host: listener.Addr().String()}
		useProxy := func(c *overlay.Config) { c.Endpoint.HTTPProxy = proxyURL }
		web := edge(t, "web", httpOf(servers[0]), secret("key"), useRelay, useProxy)
		other := edge(t, "other", tcpOf(servers[1]), secret("key"))
		converse(t, other, web)
		converse(t, web, other)
		relay, _ := web.Relay()
		route := web.Endpoint.Route()
		if relay != servers[0].ID() || route.Addresses[0] != "relay://"+web.ID().Unique() || proxied.Load() == 0 {
			t.Fatalf("route %+v; %d requests proxied", route, proxied.Load())
		}
	})
}

func TestRelayLeaseThatComesLateIsTaken(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		server.Endpoint.Listen(names.Relay, "", func(endpoint.Incoming) {}) // the test answers in the relay's place
		client := edge(t, "edge", tcpOf(server), useRelay)
		if _, leased := client.Relay(); leased {
			t.Fatal("the edge has a relay lease that was never granted")
		}
		grant := message.Message{
			message.Text("relay", "response", "connected"),
			message.Text("relay", "lease", "3600000"),
		}
		check(t, server.Parts().Endpoint.SendDirect(client.ID(), names.Relay, server.ID().Unique(), grant))
		synctest.Wait()
		if relay, _ := client.Relay(); relay != server.ID() {
			t.Fatal("the grant was ignored")
		}
	})
}

func TestRelayKeepsMessagesWhileItsClientIsAway(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		client, sender := start(t, overlay.Config{}), edge(t, "sender", tcpOf(server))
		heard := hear(client, "mail")
		check(t, errorOf(client.Parts().Relay.Connect(t.Context(), tcpOf(server))))
		sender.Endpoint.Learn(client.Endpoint.Route())
		client.Endpoint.HangUp(server.ID())
		eventually(t, "the relay to notice", func() bool { return !linked(server, client) })
		check(t, sender.Endpoint.Send(client.ID(), "mail", "", text("kept")))
		settle(t, sender)
		// The router holds a message too, while it seeks a route: wait until a later search has been given up.
		lost := unreachable(server)
		check(t, server.Endpoint.Send(id.New(id.Peer), "mail", "", nil))
		next(t, lost)
		check(t, errorOf(client.Parts().Relay.Connect(t.Context(), tcpOf(server))))
		if got := next(t, heard); got != "kept" {
			t.Fatal(got)
		}
		client.Parts().Relay.Disconnect()
		eventually(t, "the lease to end", func() bool { return server.Parts().Relay.Clients() == 0 })
	})
}

func TestOnlyPeersWithTheSecretGetLeases(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		closed, open := backbone(t, 1, secret("key"))[0], backbone(t, 1, secret("key"), admitStrangers)[0]
		edge(t, "member", tcpOf(closed), secret("next key", "key"))
		edge(t, "tolerant member", tcpOf(closed), secret("key"), admitStrangers)
		converse(t, edge(t, "stranger", tcpOf(open)), edge(t, "member", tcpOf(open), secret("key")))

		for _, seed := range []string{tcpOf(closed), httpOf(closed)} {
			wrong := unconnectedEdge(t, "wrong", seed, manual, secret("other"))
			if err := wrong.Rendezvous.Connect(t.Context()); !errors.Is(err, endpoint.ErrNotAdmitted) {
				t.Errorf("with the wrong secret at %s: %v", seed, err)
			}
		}
		stranger := unconnectedEdge(t, "stranger", tcpOf(closed), manual)
		seeded := rendezvous.Config{Seeds: []string{tcpOf(closed)}}
		intruder := start(t, overlay.Config{Serve: true, Rendezvous: seeded}, listening)
		err := stranger.Rendezvous.Connect(t.Context())
		if err == nil || len(closed.Rendezvous.Clients()) != 2 || closed.Parts().Rendezvous.HasMember(intruder.ID()) {
			t.Errorf("with no secret: %v; %d clients, view %v",
				err, len(closed.Rendezvous.Clients()), closed.Rendezvous.View())
		}
	})
}

func TestStrangerCannotTakeAMembersPlace(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		log := make(logLines, 64)
		server := backbone(t, 1, secret("key"), admitStrangers, log.attach)[0]
		member := edge(t, "member", tcpOf(server), secret("key"))
		impostor := must(endpointsvc.New(member.ID(), endpoint.Config{}, inMemory))
		t.Cleanup(impostor.Close)
		heard := hear(server, "knock")
		dial(t, impostor, server)
		if err := impostor.SendDirect(server.ID(), "knock", "", text("direct")); err != nil {
			t.Fatal(err)
		}
		if err := impostor.Send(server.ID(), "knock", "", text("routed")); err != nil {
			t.Fatal(err)
		}
		log.await(t, "a stranger speaks in the name")
		log.await(t, "a stranger speaks in the name")
		converse(t, server, member)
		if len(heard) > 0 {
			t.Fatalf("the %s message was taken as the member's", <-heard)
		}
	})
}

func TestMulticastNeedsNoRendezvous(t *testing.T) {
	onLoopback := sharedLAN()
	a := start(t, overlay.Config{Rendezvous: rendezvous.Config{Name: "a"}}, listening, onLoopback)
	b := start(t, overlay.Config{}, listening, onLoopback)
	find(t, b, discovery.Query{Type: discovery.Peers, Field: "Name", Value: "a", Limit: 1})
	converse(t, a, b)

	plain := start(t, overlay.Config{})
	if err := plain.Rendezvous.Propagate("news", "", nil, 1); !errors.Is(err, rendezvous.ErrNoLease) {
		t.Errorf("multicast should be off by default: %v", err)
	}
}

func TestBadConfigurationIsRefused(t *testing.T) {
	for name, config := range map[string]overlay.Config{
		"seed":       {Rendezvous: rendezvous.Config{Seeds: []string{"udp://127.0.0.1:1"}}},
		"keep-alive": {Endpoint: endpoint.Config{KeepAlive: -1}},
		"secret":     {Endpoint: endpoint.Config{Secrets: [][]byte{nil}}},
		"lease":      {Rendezvous: rendezvous.Config{Lease: -1}},
		"listen":     {Endpoint: endpoint.Config{ListenTCP: "127.0.0.1"}},
		"public":     {Endpoint: endpoint.Config{Public: []string{"tcp://127.0.0.1:0"}}},
		"multicast":  {Endpoint: endpoint.Config{MulticastInterface: "lo", Secrets: [][]byte{{1}}}},
		"key":        {Key: []byte("short")},
	} {
		if peer, err := overlay.Start(config); err == nil {
			peer.Close()
			t.Errorf("the bad %s was accepted", name)
		}
	}
}
