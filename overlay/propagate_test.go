package overlay_test

import (
	"fmt"
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

func TestPropagationReachesEachPeerOnceWithinItsTTL(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 3)
		sender := edge(t, "sender", tcpOf(servers[0]))
		byDistance := []<-chan string{
			hear(servers[0], "news"),
			hear(edge(t, "near", tcpOf(servers[0])), "news"),
			hear(edge(t, "far", tcpOf(servers[2])), "news"),
		}
		if err := sender.Rendezvous.Propagate("news", "", text("0"), 0); err == nil {
			t.Error("a TTL of 0 was taken")
		}
		for ttl := 1; ttl <= 5; ttl++ { // what goes too far, or comes twice, takes the place of the next
			check(t, sender.Rendezvous.Propagate("news", "", text(fmt.Sprint(ttl)), ttl))
			for _, heard := range byDistance[:min(ttl, len(byDistance))] {
				expectWords(t, heard, fmt.Sprint(ttl))
			}
		}
	})
}

// propagate sends a message with a header that is made by hand, and returns when it has been dealt with.
func propagate(t *testing.T, from, to *overlay.Peer, word, messageID string, ttl int, path ...id.ID) {
	t.Helper()
	header := document.New("jxta:RendezVousPropagateMessage", document.Text("MessageId", messageID),
		document.Text("DestSName", "news"), document.Number("TTL", ttl))
	for _, peer := range path {
		header.Add(document.Text("Path", peer))
	}
	m := text(word).With(message.XML(message.JXTA, "RendezVousPropagate"+names.Group, header))
	check(t, from.Endpoint.Send(to.ID(), "JxtaPropagate", names.Group, m))
	must(from.Info.Query(within(t, patience), to.ID()))
}

func TestPropagationDropsRepeatsAndLoops(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server := backbone(t, 1)[0]
		sender, other := edge(t, "sender", tcpOf(server)), edge(t, "other", tcpOf(server))
		atServer, atOther := hear(server, "news"), hear(other, "news")
		propagate(t, sender, server, "first", "1", 5, sender.ID())
		propagate(t, sender, server, "repeat", "1", 5, sender.ID())
		propagate(t, sender, server, "loop", "2", 5, server.ID())
		propagate(t, sender, server, "spent", "3", 0, sender.ID())
		propagate(t, sender, server, "visited", "4", 5, other.ID(), sender.ID())
		propagate(t, sender, server, "last", "5", 5, sender.ID())
		expectWords(t, atServer, "first", "visited", "last")
		expectWords(t, atOther, "first", "last")
	})
}

func TestOnlyALeaseGetsAMessagePassedOn(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server, outsider := backbone(t, 1)[0], start(t, overlay.Config{})
		atServer, atOther := hear(server, "news"), hear(edge(t, "other", tcpOf(server)), "news")
		told := make(chan message.Message, 1)
		outsider.Endpoint.Listen(names.Rendezvous, names.Group, func(in endpoint.Incoming) { told <- in.Message })
		dial(t, outsider.Endpoint, server)
		propagate(t, outsider, server, "no lease", "1", 5)
		check(t, server.Rendezvous.Propagate("news", "", text("from the rendezvous"), 1))
		expectWords(t, atServer, "no lease")
		expectWords(t, atOther, "from the rendezvous")
		if !next(t, told).Has(message.JXTA, "Disconnect") {
			t.Error("the outsider was not told that it has no lease")
		}
	})
}

func TestCopyThatStopsHereDoesNotHoldUpOneThatGoesOn(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server, outsider := backbone(t, 1)[0], start(t, overlay.Config{})
		sender := edge(t, "sender", tcpOf(server))
		atServer, atOther := hear(server, "news"), hear(edge(t, "other", tcpOf(server)), "news")
		dial(t, outsider.Endpoint, server)
		propagate(t, sender, server, "by a detour", "1", 1)
		propagate(t, sender, server, "by a detour", "1", 2)
		propagate(t, outsider, server, "overheard", "2", 5)
		propagate(t, sender, server, "overheard", "2", 5)
		propagate(t, sender, server, "last", "3", 5)
		expectWords(t, atServer, "by a detour", "overheard", "last")
		expectWords(t, atOther, "by a detour", "overheard", "last")
	})
}

func TestRendezvousRepeatsPropagationOnItsLAN(t *testing.T) {
	lan := sharedLAN()
	server := backbone(t, 1, lan)[0]
	sender, heard := edge(t, "distant", tcpOf(server)), make(chan endpoint.Incoming, 1)
	start(t, overlay.Config{}, lan).Endpoint.Listen("news", "", func(in endpoint.Incoming) { heard <- in })
	check(t, sender.Rendezvous.Propagate("news", "param", text("hello"), 2))
	if in := next(t, heard); !in.Multicast || in.Source != sender.ID() || in.Param != "param" || len(in.Message) != 1 {
		t.Fatalf("%+v", in)
	}
}
