package overlay_test

import (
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
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func named(name string, limit int) discovery.Query {
	return discovery.Query{Type: discovery.Others, Field: "Name", Value: name, Limit: limit}
}

func note(identity, name string) *document.Element {
	return document.New("Note", document.Text("Id", identity), document.Text("Name", name))
}

func cached(p *overlay.Peer, q discovery.Query) int { return len(must(p.Discovery.Local(q))) }

func peerWithID(p *overlay.Peer) discovery.Query {
	return discovery.Query{Type: discovery.Peers, Field: "PID", Value: string(p.ID())}
}

func TestDiscoveryFindsEveryPublisher(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		for _, n := range []int{1, 2, 5} { // with fewer than three there are no replicas
			servers := backbone(t, n)
			for i, server := range servers {
				for _, publisher := range []*overlay.Peer{server, edge(t, fmt.Sprint("publisher", i), tcpOf(server))} {
					advertisement := newPipe(adv.Unicast, "weather").Document()
					if err := publisher.Discovery.Publish(advertisement, time.Hour); err != nil {
						t.Fatal(err)
					}
				}
			}
			for _, server := range servers {
				asker := edge(t, "asker", tcpOf(server))
				find(t, asker, discovery.Query{Type: discovery.Others, Limit: 3 * n}) // with the rendezvous' own
				find(t, asker, named("weather", 2*n))
				find(t, asker, named("*eat*", 2*n))
				find(t, asker, discovery.Query{Type: discovery.Peers, Field: "Name", Value: "publisher*", Limit: n})
				if cached := must(asker.Discovery.Local(named("weather", 0))); len(cached) != 2*n {
					t.Fatalf("%d of %d were cached", len(cached), 2*n)
				}
			}
		}
	})
}

func TestRemotePublishing(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		from, to := edge(t, "from", tcpOf(server)), edge(t, "to", tcpOf(server))
		introduce(from, to)
		for peer, target := range map[*overlay.Peer]id.ID{to: to.ID(), server: ""} {
			gift := newPipe(adv.Unicast, "gift").Document()
			if err := from.Discovery.PublishRemote(target, gift, time.Hour); err != nil {
				t.Fatal(err)
			}
			eventually(t, "the advertisement", func() bool {
				return len(must(peer.Discovery.Local(named("gift", 0)))) == 1
			})
		}
		big := document.New("Big", document.Text("Desc", strings.Repeat("x", 20<<10)))
		if err := from.Discovery.Publish(big, time.Hour); err == nil {
			t.Error("an advertisement over the limit was published")
		}
	})
}

func TestLocalAdvertisementsAreSelectedByTypeAndField(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p := start(t, overlay.Config{})
		group := document.New("jxta:PGA", document.Text("GID", id.New(id.Group)), document.Text("Name", "north"))
		published := []*document.Element{
			group, note("1", "replaced"), note("1", "north"), note("2", "northeast"), note("3", ""), note("4", "north"),
		}
		for _, each := range published {
			check(t, p.Discovery.Publish(each, time.Hour))
		}
		p.Discovery.Withdraw(note("4", "north"))
		for q, want := range map[discovery.Query]int{
			{Type: discovery.Peers}: 1, {Type: discovery.Groups}: 1, {Type: discovery.Others}: 3,
			named("north", 0): 1, named("north*", 1): 2, named("", 0): 2, named("replaced", 0): 0,
		} {
			if got := cached(p, q); got != want {
				t.Errorf("%+v: %d, not %d", q, got, want)
			}
		}
		for _, q := range []discovery.Query{{Type: 3}, {Value: "no field"}, {Limit: -1}} {
			_, local := p.Discovery.Local(q)
			_, remote := p.Discovery.Search(t.Context(), q)
			if local == nil || remote == nil || errors.Is(remote, rendezvous.ErrNoLease) {
				t.Errorf("%+v: %v, %v", q, local, remote)
			}
		}
	})
}

func TestOnePeerGivesNoMoreThanTheThreshold(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		publisher, asker := edge(t, "publisher", tcpOf(server)), edge(t, "asker", tcpOf(server))
		check(t, server.Discovery.Publish(note("other", "many"), time.Hour))
		for n := range discovery.MaxResults + 5 {
			check(t, publisher.Discovery.Publish(note(fmt.Sprint(n), "many"), time.Hour))
		}
		introduce(asker, publisher)
		heard := make(chan discovery.Result, 2*discovery.MaxResults)
		asker.Discovery.Subscribe(func(r discovery.Result) { heard <- r })
		for _, each := range []struct {
			name        string
			limit, want int
		}{{"many", 3, 3}, {"many", 1000, discovery.MaxResults}, {"none", 3, 0}} {
			q := named(each.name, each.limit)
			q.Peer = publisher.ID()
			check(t, asker.Discovery.Ask(q))
			must(asker.Info.Query(within(t, patience), publisher.ID())) // its answer follows the results
			if len(heard) != each.want {
				t.Fatalf("%+v gave %d results", q, len(heard))
			}
			for range each.want {
				if r := <-heard; r.From != publisher.ID() || r.Lifetime > time.Hour || r.Lifetime < time.Hour/2 {
					t.Fatalf("%+v", r)
				}
			}
		}
	})
}

func TestThresholdOfZeroAsksAPeerForItself(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		asker, heard := edge(t, "asker", tcpOf(server)), make(chan discovery.Result, 8)
		asker.Discovery.Subscribe(func(r discovery.Result) { heard <- r })
		for _, kind := range []discovery.Type{discovery.Others, discovery.Peers} { // the first is invalid
			body := document.New("jxta:DiscoveryQuery", document.Number("Type", kind), document.Number("Threshold", 0))
			check(t, asker.Resolver.Send(server.ID(), asker.Resolver.NewQuery(names.Discovery, body.String())))
		}
		settle(t, asker)
		got := must(adv.ParsePeer(next(t, heard).Advertisement))
		if got.ID != server.ID() || !got.Rendezvous || len(heard) > 0 {
			t.Fatalf("%+v, and %d more", got, len(heard))
		}
	})
}

func TestRendezvousSearchesToo(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		for _, n := range []int{2, 4} { // by a walk, and by the replica
			servers := backbone(t, n)
			check(t, edge(t, "publisher", tcpOf(servers[0])).Discovery.Publish(note("1", "rare"), time.Hour))
			for _, server := range slices.Backward(servers) {
				find(t, server, named("rare", 1))
			}
		}
	})
}

func TestAdvertisementsAreFoundAfterAChangeOfRole(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		publisher, asker := edge(t, "publisher", tcpOf(server), listening), edge(t, "asker", tcpOf(server))
		asRendezvous := discovery.Query{
			Type:  discovery.Others,
			Field: "RdvPeerId",
			Value: string(publisher.ID()),
			Limit: 1,
		}
		check(t, publisher.Discovery.Publish(note("1", "as edge"), time.Hour))
		publisher.Rendezvous.BecomeRendezvous()
		eventually(t, "a peer view", func() bool { return len(server.Rendezvous.View()) == 1 })
		find(t, asker, named("as edge", 1))
		find(t, asker, asRendezvous)

		check(t, publisher.Discovery.Publish(note("2", "as rendezvous"), time.Hour))
		publisher.Rendezvous.BecomeEdge()
		eventually(t, "a lease", func() bool { return server.Rendezvous.HasClient(publisher.ID()) })
		find(t, asker, named("as rendezvous", 1))
		if cached(publisher, asRendezvous) != 0 {
			t.Error("an edge still advertises itself as a rendezvous")
		}
	})
}

func TestBriefAdvertisementDoesNotHideALastingOneOfItsName(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		publisher, asker := edge(t, "publisher", tcpOf(server)), edge(t, "asker", tcpOf(server))
		check(t, publisher.Discovery.Publish(note("lasting", "shared"), time.Hour))
		check(t, publisher.Discovery.Publish(note("brief", "shared"), time.Nanosecond))
		settle(t, publisher)
		if got := find(t, asker, named("shared", 1))[0].Advertisement.Get("Id"); got != "lasting" {
			t.Fatal(got)
		}
	})
}
