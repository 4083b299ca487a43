package overlay_test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func useRelay(c *overlay.Config)       { c.UseRelay = true }
func neverDial(c *overlay.Config)      { c.Endpoint.NeverDialUnasked = true }
func admitStrangers(c *overlay.Config) { c.Endpoint.AdmitStrangers = true }

func TestRouteQueryFindsAnEdgeOfAnotherRendezvous(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 4)
	from, to := edge(t, "from", tcpOf(servers[1])), edge(t, "to", tcpOf(servers[3]))
	heard := hear(to, "greeting")
	for n := range 20 {
		if err := from.Endpoint.Send(to.ID(), "greeting", "", text(fmt.Sprint(n))); err != nil {
			t.Fatal(err)
		}
	}
	for n := range 20 {
		if got := next(t, heard); got != fmt.Sprint(n) {
			t.Fatalf("message %s came in place %d", got, n)
		}
	}
}

func TestForwardingAlongAChain(t *testing.T) {
	t.Parallel()
	var chain []*overlay.Peer
	var hops []adv.AccessPoint
	for i := range 5 {
		peer := start(t, overlay.Config{}, listening)
		peer.Parts().Endpoint.SetForwarding(true)
		if i > 0 {
			must(chain[i-1].Endpoint.Dial(t.Context(), tcpOf(peer)))
		}
		chain, hops = append(chain, peer), append(hops, adv.AccessPoint{Peer: peer.ID()})
	}
	chain[0].Endpoint.Learn(adv.Route{AccessPoint: hops[4], Hops: hops[1:4]})
	must(chain[0].Info.Query(within(t, patience), chain[4].ID()))
	if _, direct := chain[4].Endpoint.Neighbour(chain[0].ID()); direct {
		t.Error("the answer did not go back the way that the question came")
	}
}

func TestUnknownPeerIsReportedUnreachable(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1)[0]
	peer := edge(t, "edge", tcpOf(server))
	nobody, stale := id.New(id.Peer), id.New(id.Peer)
	unreachable := make(chan id.ID, 8)
	peer.Endpoint.Subscribe(func(e endpoint.Event) {
		if e.Kind == endpoint.Unreachable {
			unreachable <- e.Peer
		}
	})
	peer.Endpoint.Learn(adv.Route{AccessPoint: adv.AccessPoint{Peer: stale}, Hops: []adv.AccessPoint{{Peer: server.ID()}}})
	if err := errors.Join(peer.Endpoint.Send(nobody, "any", "", nil), peer.Endpoint.Send(stale, "any", "", nil)); err != nil {
		t.Fatal(err)
	}
	if got := []id.ID{next(t, unreachable), next(t, unreachable)}; !slices.Contains(got, nobody) || !slices.Contains(got, stale) {
		t.Fatal(got)
	}
	if err := peer.Endpoint.Send(server.ID(), "any", "", message.Message{{Data: make([]byte, message.MaxSize)}}); !errors.Is(err, message.ErrTooLarge) {
		t.Fatal(err)
	}
}

func TestQuietPeerDoesNotDialAKnownAddress(t *testing.T) {
	t.Parallel()
	quiet, other := start(t, overlay.Config{}, neverDial), start(t, overlay.Config{}, listening)
	kinds := make(chan endpoint.EventKind, 8)
	quiet.Endpoint.Subscribe(func(e endpoint.Event) { kinds <- e.Kind })
	quiet.Endpoint.Learn(other.Endpoint.Route())
	if err := quiet.Endpoint.Send(other.ID(), "any", "", nil); err != nil || next(t, kinds) != endpoint.Unreachable {
		t.Fatalf("it connected, or %v", err)
	}
}

func TestHTTPEdgeWorksThroughAProxyAndARelay(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 2, secret("key"))
	var proxied atomic.Int32
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { proxied.Add(1); r.Out.URL.RawQuery = r.In.URL.RawQuery },
		Transport:    &http.Transport{},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(proxy.Close)
	web := edge(t, "web", httpOf(servers[0]), secret("key"), useRelay, func(c *overlay.Config) { c.Endpoint.HTTPProxy = must(url.Parse(proxy.URL)) })
	other := edge(t, "other", tcpOf(servers[1]), secret("key"))
	converse(t, other, web)
	converse(t, web, other)
	if route := web.Endpoint.Route(); web.Parts().Relay.Relay() != servers[0].ID() || route.Addresses[0] != "relay://"+web.ID().Unique() || proxied.Load() == 0 {
		t.Fatalf("route %+v; %d requests proxied", route, proxied.Load())
	}
}

func TestRelayKeepsMessagesWhileItsClientIsAway(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1)[0]
	client, sender := start(t, overlay.Config{}), edge(t, "sender", tcpOf(server))
	heard := hear(client, "mail")
	must(client.Parts().Relay.Connect(t.Context(), tcpOf(server)))
	sender.Endpoint.Learn(client.Endpoint.Route())
	client.Endpoint.HangUp(server.ID())
	eventually(t, "the relay to notice", func() bool { _, connected := server.Endpoint.Neighbour(client.ID()); return !connected })
	if err := sender.Endpoint.Send(client.ID(), "mail", "", text("kept")); err != nil {
		t.Fatal(err)
	}
	settle(t, sender)
	must(client.Parts().Relay.Connect(t.Context(), tcpOf(server)))
	if got := next(t, heard); got != "kept" {
		t.Fatal(got)
	}
	client.Parts().Relay.Disconnect()
	eventually(t, "the lease to end", func() bool { return server.Parts().Relay.Clients() == 0 })
}

func TestOnlyHoldersOfTheSecretGetLeases(t *testing.T) {
	t.Parallel()
	closed, open := backbone(t, 1, secret("key"))[0], backbone(t, 1, secret("key"), admitStrangers)[0]
	edge(t, "member", tcpOf(closed), secret("next key", "key"))
	edge(t, "tolerant member", tcpOf(closed), secret("key"), admitStrangers)
	converse(t, edge(t, "stranger", tcpOf(open)), edge(t, "member", tcpOf(open), secret("key")))

	for _, seed := range []string{tcpOf(closed), httpOf(closed)} {
		if err := unconnectedEdge(t, "wrong", seed, manual, secret("other")).Rendezvous.Connect(t.Context()); !errors.Is(err, endpoint.ErrNotAdmitted) {
			t.Errorf("with the wrong secret: %v", err)
		}
	}
	stranger := unconnectedEdge(t, "stranger", tcpOf(closed), manual)
	intruder := start(t, overlay.Config{Serve: true, Rendezvous: rendezvous.Config{Seeds: []string{tcpOf(closed)}}}, listening)
	if err := stranger.Rendezvous.Connect(t.Context()); err == nil || len(closed.Rendezvous.Clients()) != 2 || closed.Parts().Rendezvous.HasMember(intruder.ID()) {
		t.Errorf("with no secret: %v; %d clients, view %v", err, len(closed.Rendezvous.Clients()), closed.Rendezvous.View())
	}
}

func TestStrangerCannotTakeAMembersPlace(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1, secret("key"), admitStrangers)[0]
	member := edge(t, "member", tcpOf(server), secret("key"))
	impostor := must(endpointsvc.New(member.ID(), endpoint.Config{}))
	t.Cleanup(impostor.Close)
	heard := hear(server, "knock")
	must(impostor.Dial(t.Context(), tcpOf(server)))
	if err := impostor.SendDirect(server.ID(), "knock", "", text("direct")); err != nil {
		t.Fatal(err)
	}
	if err := impostor.Send(server.ID(), "knock", "", text("routed")); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the impostor's messages to leave", func() bool { return impostor.Traffic().MessagesOut == 2 })
	converse(t, server, member)
	if len(heard) > 0 {
		t.Fatalf("the %s message was taken as the member's", <-heard)
	}
}

func TestMulticastNeedsNoRendezvous(t *testing.T) {
	t.Parallel()
	spare := must(net.ListenPacket("udp4", "127.0.0.1:0"))
	group := netip.AddrPortFrom(netip.MustParseAddr("224.0.1.85"), spare.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	spare.Close()
	onLoopback := func(c *overlay.Config) { c.Endpoint.MulticastInterface, c.Endpoint.MulticastGroup = "lo", group }
	a := start(t, overlay.Config{Rendezvous: rendezvous.Config{Name: "a"}}, listening, onLoopback)
	b := start(t, overlay.Config{}, listening, onLoopback)
	find(t, b, discovery.Query{Type: discovery.Peers, Field: "Name", Value: "a", Limit: 1})
	converse(t, a, b)

	if err := start(t, overlay.Config{}).Rendezvous.Propagate("news", "", nil, 1); !errors.Is(err, rendezvous.ErrNoLease) {
		t.Errorf("multicast should be off by default: %v", err)
	}
}

func TestBadConfigurationIsRefused(t *testing.T) {
	for name, config := range map[string]overlay.Config{
		"seed":      {Rendezvous: rendezvous.Config{Seeds: []string{"udp://127.0.0.1:1"}}},
		"lease":     {Rendezvous: rendezvous.Config{Lease: -1}},
		"listen":    {Endpoint: endpoint.Config{ListenTCP: "127.0.0.1"}},
		"public":    {Endpoint: endpoint.Config{Public: []string{"tcp://127.0.0.1:0"}}},
		"multicast": {Endpoint: endpoint.Config{MulticastInterface: "lo", Secrets: [][]byte{{1}}}},
		"key":       {Key: []byte("short")},
	} {
		if peer, err := overlay.Start(config); err == nil {
			peer.Close()
			t.Errorf("the bad %s was accepted", name)
		}
	}
}
