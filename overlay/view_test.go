package overlay_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func TestRendezvousFindEachOtherByMulticast(t *testing.T) {
	lan := sharedLAN()
	a, b := backbone(t, 1, lan)[0], backbone(t, 1, lan)[0]
	eventually(t, "a peer view", func() bool { return len(a.Rendezvous.View()) == 1 && len(b.Rendezvous.View()) == 1 })
	converse(t, edge(t, "from", tcpOf(a)), edge(t, "to", tcpOf(b)))
}

func TestSeedThatRestartsRejoinsTheView(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		kinds := events(servers[1])
		crash(servers[0])
		await(t, kinds, rendezvous.MemberLeft)
		samePort := endpoint.Config{ListenTCP: must(endpoint.CheckAddress(tcpOf(servers[0])))}
		again := start(t, overlay.Config{Serve: true, Endpoint: samePort})
		await(t, kinds, rendezvous.MemberJoined)
		ranked := inRankOrder([]*overlay.Peer{servers[1], servers[2]})
		eventually(t, "a full view, in order", func() bool {
			same := func(a adv.Peer, b *overlay.Peer) bool { return a.ID == b.ID() }
			return slices.EqualFunc(again.Rendezvous.View(), ranked, same)
		})
	})
}

func TestFailureIsToldToTheOthersWhoCheckIt(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		heard := make(chan endpoint.Incoming, 1024)
		servers[1].Endpoint.Listen("PeerView", names.Group, func(in endpoint.Incoming) { heard <- in })
		crash(servers[2])
		notice := next(t, heard)
		for !notice.Message.Has(message.JXTA, "PeerView.Failure") {
			notice = next(t, heard)
		}
		failed := must(adv.ParseRendezvous(must(notice.Message.Document(message.JXTA, "PeerView.PeerAdv.Response"))))
		if notice.Source != servers[0].ID() || failed.Route.Peer != servers[2].ID() {
			t.Fatalf("%s tells of %s", notice.Source, failed.Route.Peer)
		}

		servers = backbone(t, 3)
		kinds := events(servers[1])
		alive := servers[2].Parts().Rendezvous.Entry().Document()
		slander := notice.Message.With(message.XML(message.JXTA, "PeerView.PeerAdv.Response", alive))
		check(t, servers[0].Endpoint.Send(servers[1].ID(), "PeerView", names.Group, slander))
		must(servers[0].Info.Query(within(t, patience), servers[1].ID()))
		if len(kinds) > 0 && <-kinds == rendezvous.MemberLeft {
			t.Fatal("a live member was dropped on another's word")
		}
	})
}

// tour has each rendezvous report the walks that reach it, and take them further.
func tour(servers []*overlay.Peer) (visits []chan string) {
	for _, server := range servers {
		heard := make(chan string, 64)
		server.Endpoint.Listen("tour", "", func(in endpoint.Incoming) {
			heard <- in.Message.Text("test", "text")
			_ = server.Rendezvous.Walk("tour", "", in.Message)
		})
		visits = append(visits, heard)
	}
	return visits
}

func TestWalkVisitsEveryRendezvousOnce(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := inRankOrder(backbone(t, 5))
		visits := tour(servers)
		for _, origin := range []int{0, 2, 4, 1} { // a stray visit of one walk would spoil the next
			check(t, servers[origin].Rendezvous.Walk("tour", "", text(fmt.Sprint("from ", origin))))
			for i, heard := range visits {
				if i != origin {
					expectWords(t, heard, fmt.Sprint("from ", origin))
				}
			}
		}
		crash(servers[1])
		eventually(t, "the failed neighbour to leave the view", func() bool {
			return len(servers[0].Rendezvous.View()) == 3
		})
		check(t, servers[0].Rendezvous.Walk("tour", "", text("past the gap")))
		expectWords(t, visits[2], "past the gap")
		expectWords(t, visits[3], "past the gap")
	})
}

func TestEdgeHandsItsWalkToItsRendezvousAlone(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		visits, walker := tour(servers), edge(t, "walker", tcpOf(servers[0]))
		bystander := edge(t, "bystander", tcpOf(servers[0]))
		overheard := hear(bystander, "tour")
		for _, word := range []string{"first", "second"} {
			check(t, walker.Rendezvous.Walk("tour", "", text(word)))
			for _, heard := range visits {
				expectWords(t, heard, word)
			}
		}
		check(t, servers[0].Endpoint.Send(bystander.ID(), "tour", "", text("direct")))
		expectWords(t, overheard, "direct")
	})
}

func TestWalkEndsWithItsTTL(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := inRankOrder(backbone(t, 3))
		visits := tour(servers)
		for ttl, word := range []string{"spent", "one step", "two steps"} {
			header := document.New("jxta:LimitedRangeRdvMessage",
				document.Number("TTL", ttl), document.Number("Dir", 1), document.Text("SrcPeerID", servers[0].ID()))
			m := text(word).With(
				message.Text(message.JXTA, "RdvWalkSvcName", "tour"),
				message.XML(message.JXTA, "LimitedRangeRdvMessage", header),
			)
			greeter := "LR-Greeter" + string(id.NetGroup)
			check(t, servers[0].Endpoint.Send(servers[1].ID(), greeter, names.Rendezvous+names.Group, m))
		}
		expectWords(t, visits[1], "one step", "two steps")
		expectWords(t, visits[2], "two steps")
	})
}
