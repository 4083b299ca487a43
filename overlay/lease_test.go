package overlay_test

import (
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func lease(length time.Duration) option {
	return func(c *overlay.Config) { c.Rendezvous.Lease = length }
}

func TestLeaseIsGrantedAndCancelled(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		serverEvents := events(server)
		client := unconnectedEdge(t, "edge", tcpOf(server), manual)
		clientEvents := events(client)
		check(t, client.Rendezvous.Connect(t.Context()))
		await(t, clientEvents, rendezvous.Connected)
		await(t, serverEvents, rendezvous.ClientConnected)
		held, _ := client.Rendezvous.Lease()
		if held.Peer.ID != server.ID() || time.Until(held.Expires).Round(10*time.Minute) != 20*time.Minute {
			t.Fatalf("%+v", held)
		}
		if cached(server, peerWithID(client)) != 1 || cached(client, peerWithID(server)) != 1 {
			t.Fatal("the two have not published each other's advertisements")
		}

		client.Rendezvous.Disconnect()
		await(t, clientEvents, rendezvous.Disconnected)
		ending := next(t, serverEvents)
		if ending != rendezvous.ClientDisconnected {
			t.Errorf("the rendezvous saw %s, and not the cancellation", ending)
		}
		if linked(client, server) || len(server.Rendezvous.Clients()) != 0 {
			t.Error("the edge kept its connection, or the rendezvous its lease")
		}
	})
}

func TestLeaseIsRenewed(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1, lease(10*time.Second))[0]
		client := edge(t, "edge", tcpOf(server), manual) // so that a lease which lapses is not replaced
		first, _ := client.Rendezvous.Lease()
		serverEvents, clientEvents := events(server), events(client)
		await(t, serverEvents, rendezvous.ClientRenewed)
		await(t, clientEvents, rendezvous.Renewed)
		renewed, held := client.Rendezvous.Lease()
		if !held || !renewed.Expires.After(first.Expires) {
			t.Fatalf("a lease that ended at %v was renewed as %+v", first.Expires, renewed)
		}
	})
}

func TestLeaseExpires(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		const length = 2 * time.Second
		server := backbone(t, 1, lease(length))[0]
		kinds, asked := events(server), time.Now()
		silent := start(t, overlay.Config{}) // it asks by hand, and so never renews
		dial(t, silent.Endpoint, server)
		request := message.XML(message.JXTA, "Connect", silent.Rendezvous.Advertisement().Document())
		check(t, silent.Endpoint.Send(server.ID(), names.Rendezvous, names.Group, message.Message{request}))
		await(t, kinds, rendezvous.ClientConnected, rendezvous.ClientFailed)
		lasted := time.Since(asked)
		if lasted < length || server.Rendezvous.HasClient(silent.ID()) || cached(server, peerWithID(silent)) != 0 {
			t.Fatalf("the lease ended after %v, or left something behind", lasted)
		}
	})
}

func TestEdgeGivesUpALeaseThatIsNotRenewed(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		client := edge(t, "edge", tcpOf(server), manual)
		kinds := events(client)
		server.Endpoint.Listen(names.Rendezvous, names.Group, func(endpoint.Incoming) {}) // it hears no more requests
		check(t, server.Endpoint.Send(client.ID(), names.Rendezvous, names.Group, message.Message{
			message.XML(message.JXTA, "RdvAdvReply", server.Rendezvous.Advertisement().Document()),
			message.Text(message.JXTA, "ConnectedLease", "50"),
		}))
		await(t, kinds, rendezvous.Renewed, rendezvous.Failed)
		if rendezvousOf(client) != "" {
			t.Fatal("the edge still has the lease")
		}
	})
}

func TestFullRendezvousRefuses(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1, func(c *overlay.Config) { c.Rendezvous.MaxClients = 1 })[0]
		edge(t, "first", tcpOf(server))
		second := unconnectedEdge(t, "second", tcpOf(server), manual)
		failsWith(t, "full", second.Rendezvous.Connect(t.Context()))
	})
}

func TestRendezvousChoosesLeasesAndCancelsThem(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1, func(c *overlay.Config) {
			lengths := map[string]time.Duration{"friend": 5 * time.Hour}
			c.Rendezvous.LeaseFor = func(edge adv.Peer) time.Duration { return lengths[edge.Name] }
		})[0]
		friend := edge(t, "friend", tcpOf(server), manual)
		if held, _ := friend.Rendezvous.Lease(); time.Until(held.Expires).Round(time.Hour) != 5*time.Hour {
			t.Errorf("the lease ends at %v", held.Expires)
		}
		err := unconnectedEdge(t, "foe", tcpOf(server), manual).Rendezvous.Connect(t.Context())
		if err == nil || len(server.Rendezvous.Clients()) != 1 {
			t.Errorf("%v; clients %+v", err, server.Rendezvous.Clients())
		}
		serverEvents, friendEvents := events(server), events(friend)
		server.Rendezvous.Dismiss(friend.ID())
		await(t, serverEvents, rendezvous.ClientDisconnected)
		await(t, friendEvents, rendezvous.Failed)
	})
}

func TestEdgeMovesToARendezvousThatItDiscovers(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		mover := start(t, overlay.Config{}) // with no seeds
		check(t, mover.Rendezvous.ConnectTo(t.Context(), "relay://skipped", tcpOf(servers[0])))
		query := discovery.Query{Type: discovery.Others, Field: "RdvGroupId", Value: string(id.NetGroup), Limit: 3}
		for _, found := range find(t, mover, query) {
			route := must(adv.ParseRendezvous(found.Advertisement)).Route
			check(t, mover.Rendezvous.ConnectTo(t.Context(), route.Addresses...))
			eventually(t, "a lease from that rendezvous alone", func() bool {
				mistaken := func(p *overlay.Peer) bool {
					return p.Rendezvous.HasClient(mover.ID()) != (p.ID() == route.Peer)
				}
				return rendezvousOf(mover) == route.Peer && !slices.ContainsFunc(servers, mistaken)
			})
		}
	})
}

func TestEdgeReturnsToTheRendezvousThatItWasGiven(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server, client := backbone(t, 1)[0], start(t, overlay.Config{})
		check(t, client.Rendezvous.ConnectTo(t.Context(), tcpOf(server)))
		kinds := events(client)
		server.Endpoint.HangUp(client.ID())
		await(t, kinds, rendezvous.Failed, rendezvous.Connected)
	})
}

func TestConnectSaysWhyItCannot(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		gone := backbone(t, 1)[0]
		client := start(t, overlay.Config{}, manual)
		gone.Close()
		otherEdge := start(t, overlay.Config{}, listening)
		failsWith(t, "give it seeds", client.Rendezvous.Connect(t.Context()))
		failsWith(t, "BecomeEdge", server.Rendezvous.Connect(t.Context()))
		addresses := map[string]string{
			"can be dialled":     "hub:9701",
			"connection refused": tcpOf(gone),
			"is no rendezvous":   tcpOf(otherEdge),
		}
		for want, address := range addresses {
			failsWith(t, want, client.Rendezvous.ConnectTo(t.Context(), address))
		}
	})
}

func TestEdgeFailsOverToARendezvousItWasReferredTo(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		mover, other := edge(t, "mover", tcpOf(servers[0])), edge(t, "other", tcpOf(servers[2]))
		converse(t, other, mover)
		kinds := events(mover)
		crash(servers[0])
		await(t, kinds, rendezvous.Failed, rendezvous.Connected)
		for _, server := range servers[1:] {
			eventually(t, "the view to shrink", func() bool { return len(server.Rendezvous.View()) == 1 })
		}
		converse(t, other, mover)
		converse(t, mover, other)
	})
}

func TestRolesChangeWhileRunning(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		first := backbone(t, 1)[0]
		second := edge(t, "second", tcpOf(first), listening)
		second.Rendezvous.BecomeRendezvous()
		eventually(t, "a peer view", func() bool {
			return first.Parts().Rendezvous.HasMember(second.ID()) && second.Parts().Rendezvous.HasMember(first.ID())
		})
		client := edge(t, "client", tcpOf(first))
		converse(t, client, second)

		first.Rendezvous.BecomeEdge()
		eventually(t, "both to lease from the second", func() bool {
			return rendezvousOf(first) == second.ID() && rendezvousOf(client) == second.ID()
		})
		if n := len(second.Rendezvous.View()); n != 0 {
			t.Errorf("the view still has %d members", n)
		}
		converse(t, client, first)
	})
}
