package overlay_test

import (
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func lease(length time.Duration) option {
	return func(c *overlay.Config) { c.Rendezvous.Lease = length }
}

func TestLeaseIsGrantedRenewedAndCancelled(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1, lease(10*time.Second))[0]
	client := unconnectedEdge(t, "edge", tcpOf(server), manual)
	serverEvents, clientEvents := events(server), events(client)
	if err := client.Rendezvous.Connect(t.Context()); err != nil {
		t.Fatal(err)
	}
	await(t, clientEvents, rendezvous.Connected, rendezvous.Renewed)
	client.Rendezvous.Disconnect()
	await(t, clientEvents, rendezvous.Disconnected)
	await(t, serverEvents, rendezvous.ClientConnected, rendezvous.ClientRenewed, rendezvous.ClientDisconnected)
	if _, connected := client.Endpoint.Neighbour(server.ID()); connected {
		t.Error("the edge kept its connection")
	}
}

func TestLeaseExpires(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1, lease(2*time.Second))[0]
	kinds := events(server)
	edge(t, "edge", tcpOf(server), listening).Parts().Endpoint.Close() // it could be dialled, so only expiry ends its lease
	await(t, kinds, rendezvous.ClientConnected, rendezvous.ClientFailed)
}

func TestFullRendezvousRefuses(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1, func(c *overlay.Config) { c.Rendezvous.MaxClients = 1 })[0]
	edge(t, "first", tcpOf(server))
	err := unconnectedEdge(t, "second", tcpOf(server), manual).Rendezvous.Connect(t.Context())
	if err == nil || !strings.Contains(err.Error(), "full") {
		t.Fatalf("got %v", err)
	}
}

func TestEdgeFailsOverToARendezvousItWasReferredTo(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 3)
	mover, other := edge(t, "mover", tcpOf(servers[0])), edge(t, "other", tcpOf(servers[2]))
	converse(t, other, mover)
	kinds := events(mover)
	servers[0].Parts().Endpoint.Close() // without a word to anyone
	await(t, kinds, rendezvous.Failed, rendezvous.Connected)
	for _, server := range servers[1:] {
		eventually(t, "the view to shrink", func() bool { return len(server.Rendezvous.View()) == 1 })
	}
	converse(t, other, mover)
	converse(t, mover, other)
}

func TestRolesChangeWhileRunning(t *testing.T) {
	t.Parallel()
	first := backbone(t, 1)[0]
	second := edge(t, "second", tcpOf(first), listening)
	second.Rendezvous.BecomeRendezvous()
	eventually(t, "a peer view", func() bool {
		return first.Parts().Rendezvous.HasMember(second.ID()) && second.Parts().Rendezvous.HasMember(first.ID())
	})
	client := edge(t, "client", tcpOf(first))
	converse(t, client, second)

	first.Rendezvous.BecomeEdge()
	eventually(t, "both to lease from the second", func() bool { return rendezvousOf(first) == second.ID() && rendezvousOf(client) == second.ID() })
	if n := len(second.Rendezvous.View()); n != 0 {
		t.Errorf("the view still has %d members", n)
	}
	converse(t, client, first)
}

func hear(p *overlay.Peer, service string) <-chan string {
	heard := make(chan string, 64)
	p.Endpoint.Listen(service, "", func(in endpoint.Incoming) { heard <- in.Message.Text("test", "text") })
	return heard
}

func TestPropagationReachesEachPeerOnceWithinItsTTL(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 3)
	sender := edge(t, "sender", tcpOf(servers[0]))
	near, far := hear(edge(t, "near", tcpOf(servers[0])), "news"), hear(edge(t, "far", tcpOf(servers[2])), "news")
	first := hear(servers[0], "news")
	for ttl, word := range []string{1: "one", 2: "two", 3: "three", 4: "four"} {
		if err := sender.Rendezvous.Propagate("news", "", text(word), ttl); (err != nil) != (ttl == 0) {
			t.Fatalf("TTL %d: %v", ttl, err)
		}
	}
	for heard, want := range map[<-chan string]string{first: "one two three four", near: "two three four", far: "three four"} {
		for word := range strings.FieldsSeq(want) {
			if got := next(t, heard); got != word {
				t.Fatalf("got %q where %q of %q was due", got, word, want)
			}
		}
	}
}

func TestPropagationDropsRepeatsAndLoops(t *testing.T) {
	t.Parallel()
	server := backbone(t, 1)[0]
	heard, sender := hear(server, "news"), edge(t, "sender", tcpOf(server))
	send := func(word, messageID string, ttl int, path id.ID) {
		header := document.New("jxta:RendezVousPropagateMessage", document.Text("MessageId", messageID),
			document.Text("DestSName", "news"), document.Number("TTL", ttl), document.Text("Path", path))
		m := text(word).With(message.XML(message.JXTA, "RendezVousPropagatejxta-NetGroup", header))
		if err := sender.Endpoint.Send(server.ID(), "JxtaPropagate", "jxta-NetGroup", m); err != nil {
			t.Fatal(err)
		}
	}
	send("first", "1", 5, sender.ID())
	send("repeat", "1", 5, sender.ID())
	send("loop", "2", 5, server.ID())
	send("spent", "3", 0, sender.ID())
	send("last", "4", 5, sender.ID())
	if got := next(t, heard) + " " + next(t, heard); got != "first last" {
		t.Fatal(got)
	}
}

func TestWalkVisitsEveryRendezvousOnce(t *testing.T) {
	t.Parallel()
	servers := backbone(t, 6)
	visits := make(chan id.ID, 64)
	for _, server := range servers {
		server.Endpoint.Listen("tour", "", func(in endpoint.Incoming) {
			visits <- server.ID()
			_ = server.Rendezvous.Walk("tour", "", in.Message)
		})
	}
	for range 2 { // a stray visit of the first walk would spoil the second
		if err := servers[0].Rendezvous.Walk("tour", "", text("")); err != nil {
			t.Fatal(err)
		}
		seen := map[id.ID]bool{servers[0].ID(): true}
		for range len(servers) - 1 {
			seen[next(t, visits)] = true
		}
		if len(seen) != len(servers) {
			t.Fatalf("%d of %d visited", len(seen), len(servers))
		}
	}
}
