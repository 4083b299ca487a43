package overlay_test

import (
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

// FuzzServices sends a rendezvous any document, in each of the places where a service reads one, from an edge
// that holds a lease. The rendezvous must go on answering.
func FuzzServices(f *testing.F) {
	// No address that the fuzzer makes up may ever be used.
	server := backbone(f, 1, neverDial)[0]
	client := edge(f, "fuzzer", tcpOf(server), neverDial)
	places := fuzzPlaces(client)
	peer, pipe := document.Text("PID", client.ID()), document.Text("PipeId", id.New(id.Pipe))
	for _, seed := range []*document.Element{
		client.Rendezvous.Advertisement().Document(),
		document.New("jxta:ERM", document.Text("Src", "jxta://uuid-AB03"),
			document.Text("Dest", "jxta://uuid-CD03/a/b")),
		document.New("P", document.Text("MessageId", "1"), document.Text("DestSName", "a"),
			document.Number("TTL", 3), document.Text("Path", "uuid-AB03")),
		document.New("W", document.Number("TTL", 3), document.Number("Dir", 1),
			document.Text("SrcPeerID", "uuid-AB03")),
		document.New("JxtaWire", pipe, document.Text("SrcPeer", "uuid-AB03"),
			document.Text("MsgId", "1"), document.Number("TTL", 3)),
		document.New("Q", document.Number("Type", 0), document.Number("Threshold", 5),
			document.Text("Attr", "Name"), document.Text("Value", "*z*")),
		document.New("R", &document.Element{
			Name:       "Response",
			Text:       "<a/>",
			Attributes: []document.Attribute{{Name: "Expiration", Value: "9"}},
		}),
		document.New("S", peer, document.Text("PKey", "Adv"), &document.Element{
			Name:       "Entry",
			Attributes: []document.Attribute{{Name: "Expiration", Value: "9"}},
		}),
		document.New("B", document.Text("MsgType", "Query"), pipe, document.Text("Type", adv.Unicast)),
		document.New("I", document.Text("targetPid", server.ID()), document.New("request", document.New("addMonitor"))),
		document.New("jxta:ERQ", document.Text("Dst", client.ID())),
	} {
		for place := range places {
			f.Add(uint8(place), seed.String())
		}
	}
	f.Fuzz(func(t *testing.T, place uint8, text string) {
		if len(text) < 16<<10 {
			service, param, m := places[int(place)%len(places)](text)
			_ = client.Parts().Endpoint.SendDirect(server.ID(), service, param, m)
			must(client.Info.Query(within(t, patience), server.ID()))
		}
	})
}

type fuzzPlace func(text string) (service, param string, m message.Message)

// fuzzPlaces leaves out the peer view, which dials the addresses that it is given; package adv fuzzes its parser.
func fuzzPlaces(client *overlay.Peer) (places []fuzzPlace) {
	for _, at := range [][3]string{
		{names.Router, "", "EndpointRouterMsg"},
		{names.Rendezvous, names.Group, "Connect"},
		{"JxtaPropagate", names.Group, "RendezVousPropagate" + names.Group},
		{"LR-Greeter" + string(id.NetGroup), names.Rendezvous + names.Group, "LimitedRangeRdvMessage"},
		{"jxta.service.wirepipe", names.Group, "JxtaWireHeader"},
		{names.Resolver, names.Group + "ORes", names.Group + "ORes"},
	} {
		places = append(places, func(text string) (string, string, message.Message) {
			return at[0], at[1], message.Message{
				message.Text(message.JXTA, at[2], text),
				message.Text(message.JXTA, "RdvWalkSvcName", "a"),
			}
		})
	}
	for _, handler := range []string{names.Discovery, names.PeerInfo, names.Router, "JxtaPipeResolver"} {
		for _, kind := range [][2]string{{"ORes", "Query"}, {"IRes", "Response"}, {"Srdi", "Payload"}} {
			places = append(places, func(text string) (string, string, message.Message) {
				root := document.New("R", document.Text("HandlerName", handler),
					document.Text("SrcPeerID", client.ID()), document.Text(kind[1], text))
				element := message.XML(message.JXTA, names.Group+kind[0], root)
				return names.Resolver, names.Group + kind[0], message.Message{element}
			})
		}
	}
	return places
}
