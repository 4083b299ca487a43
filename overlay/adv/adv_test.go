package adv

import (
	"reflect"
	"testing"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
)

var (
	hop        = AccessPoint{id.Derive(id.Peer, []byte("hop")), []string{"tcp://192.0.2.1:9701"}}
	target     = AccessPoint{id.Derive(id.Peer, []byte("peer")), []string{"http://192.0.2.2:9700"}}
	route      = Route{target, []AccessPoint{hop}}
	peer       = Peer{route.Peer, "a<b", "c&d", route, true}
	rendezvous = Rendezvous{"service", "name", route}
	pipe       = Pipe{id.Derive(id.Pipe, nil), Propagate, "name", "description"}
)

type documented interface{ Document() *document.Element }

func survives[A documented](t *testing.T, parse func(*document.Element) (A, error), want A) {
	t.Helper()
	root, err := document.Parse(want.Document().String())
	if err != nil {
		t.Fatal(err)
	}
	if got, err := parse(root); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("%+v became %+v, %v", want, got, err)
	}
}

func TestRoundTrips(t *testing.T) {
	survives(t, ParseRoute, route)
	survives(t, ParsePeer, peer)
	survives(t, ParseRendezvous, rendezvous)
	survives(t, ParsePipe, pipe)
}

func TestRouteWithLoopIsRefused(t *testing.T) {
	if _, err := ParseRoute(Route{route.AccessPoint, []AccessPoint{hop, hop}}.Document()); err == nil {
		t.Fatal("accepted")
	}
}

func FuzzParse(f *testing.F) {
	for _, each := range []documented{route, peer, rendezvous, pipe} {
		f.Add(each.Document().String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		root, _ := document.Parse(text)
		if parsed, err := ParseRoute(root); err == nil {
			survives(t, ParseRoute, parsed)
		}
		_, _ = ParsePeer(root)
		_, _ = ParseRendezvous(root)
		_, _ = ParsePipe(root)
	})
}
