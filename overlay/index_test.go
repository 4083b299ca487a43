package overlay_test

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/srdi"
)

// indexed is a service that does nothing but keep an index and steer queries by it.
type indexed struct {
	indexes map[id.ID]*srdi.Index
	visits  chan visit
}

type visit struct {
	peer   id.ID
	hops   int
	walked bool
}

func keyFor(value string) srdi.Key { return srdi.Key{Table: "Table", Field: "Field", Value: value} }

func newIndexed(peers ...*overlay.Peer) *indexed {
	x := &indexed{indexes: map[id.ID]*srdi.Index{}, visits: make(chan visit, 64)}
	for _, p := range peers {
		x.attach(p)
	}
	return x
}

func (x *indexed) attach(p *overlay.Peer) *srdi.Index {
	parts := p.Parts()
	config := srdi.Config{Handler: "test", Own: func() []srdi.Entry { return nil }}
	index := srdi.New(parts.Endpoint, parts.Rendezvous, parts.Resolver, config)
	parts.Resolver.Handle("test", resolversvc.Handler{Index: index.Hear, Query: func(q resolversvc.Query) error {
		x.visits <- visit{p.ID(), q.Hops, q.Walked()}
		return index.Steer(q, keyFor(q.Body), 1)
	}})
	x.indexes[p.ID()] = index
	return index
}

// knownAt returns the condition that those peers, and no others, know a publisher of the key.
func (x *indexed) knownAt(key srdi.Key, want ...*overlay.Peer) func() bool {
	return func() bool {
		for peer, index := range x.indexes {
			has := len(index.Publishers(key)) > 0
			shouldHave := slices.ContainsFunc(want, func(p *overlay.Peer) bool { return p.ID() == peer })
			if has != shouldHave {
				return false
			}
		}
		return true
	}
}

// byRole returns the replica of a key, and the other rendezvous.
func byRole(servers []*overlay.Peer, key srdi.Key) (replica *overlay.Peer, others []*overlay.Peer) {
	ranked, at := inRankOrder(servers), srdi.Replica(key, len(servers))
	return ranked[at], slices.Concat(ranked[:at], ranked[at+1:])
}

func inRankOrder(peers []*overlay.Peer) []*overlay.Peer {
	return slices.SortedFunc(slices.Values(peers), func(a, b *overlay.Peer) int { return cmp.Compare(a.ID(), b.ID()) })
}

func TestIndexIsReplicatedAndRemovedWhenThePeerLeaves(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, key := backbone(t, 4), keyFor("value")
		x := newIndexed(servers...)
		replica, others := byRole(servers, key)
		home := others[0]
		for _, way := range []struct {
			name    string
			options []option
			leave   func(*overlay.Peer)
		}{
			{"withdrawal", nil, func(p *overlay.Peer) { x.indexes[p.ID()].Push(srdi.Entry{Key: key}) }},
			{"cancelling", nil, func(p *overlay.Peer) { p.Rendezvous.Disconnect() }},
			{"dismissal", nil, func(p *overlay.Peer) { home.Rendezvous.Dismiss(p.ID()) }},
			{"a lost connection", nil, crash},
			{"a failed send", []option{listening}, func(p *overlay.Peer) {
				crash(p)
				eventually(t, "the connection to close", func() bool { return !linked(home, p) })
				check(t, home.Endpoint.Send(p.ID(), "any", "", nil))
			}},
		} {
			publisher := edge(t, "publisher", tcpOf(home), append(way.options, manual)...)
			x.attach(publisher).Push(srdi.Entry{Key: key, Lifetime: time.Hour})
			eventually(t, "the entry at its rendezvous and its replica only", x.knownAt(key, home, replica))
			way.leave(publisher)
			eventually(t, "removal after "+way.name, x.knownAt(key))
		}
	})
}

func TestIndexFollowsThePeerView(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, key := backbone(t, 4), keyFor("value")
		x := newIndexed(servers...)
		replica, others := byRole(servers, key)
		successor, rest := byRole(others, key)
		home := rest[0]
		x.attach(edge(t, "publisher", tcpOf(home), manual)).Push(srdi.Entry{Key: key, Lifetime: time.Hour})
		eventually(t, "the first replica", x.knownAt(key, home, replica))
		replica.Rendezvous.BecomeEdge()
		eventually(t, "the next replica", x.knownAt(key, home, successor))
		crash(home)
		eventually(t, "the copy to go with its source", func() bool {
			return len(x.indexes[successor.ID()].Publishers(key)) == 0
		})
	})
}

func TestIndexIsFilledOnlyByClientsAndMembers(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		log := make(logLines, 64)
		server, key := backbone(t, 1, log.attach)[0], keyFor("value")
		x, outsider := newIndexed(server), start(t, overlay.Config{})
		dial(t, outsider.Endpoint, server)
		entries := document.New(
			"jxta:GenSRDI",
			document.Text("PID", outsider.ID()),
			document.Text("PKey", key.Table),
			&document.Element{
				Name: "Entry",
				Text: key.Value,
				Attributes: []document.Attribute{
					{Name: "SKey", Value: key.Field},
					{Name: "Expiration", Value: "999999"},
				},
			},
		)
		reasons := map[string]string{"test": "neither a client nor a member", "unknown": "no such resolver handler"}
		for handler, reason := range reasons {
			check(t, outsider.Parts().Resolver.SendIndex(server.ID(), handler, entries.String()))
			log.await(t, reason)
		}
		if !x.knownAt(key)() {
			t.Fatal("the entry was taken")
		}
	})
}

func TestQueryGoesToThePublisherOrTheReplicaOrOnAWalk(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, key := backbone(t, 4), keyFor("value")
		x := newIndexed(servers...)
		replica, others := byRole(servers, key)
		home, third := others[0], others[1]
		publisher := edge(t, "publisher", tcpOf(home))
		x.attach(publisher).Push(srdi.Entry{Key: key, Lifetime: time.Hour})
		eventually(t, "the entry", x.knownAt(key, home, replica))
		ask := func(server *overlay.Peer, value string) {
			asker := edge(t, "asker", tcpOf(server))
			check(t, asker.Resolver.Walk(asker.Resolver.NewQuery("test", value)))
		}
		for _, path := range [][]*overlay.Peer{{home, publisher}, {replica, publisher}, {third, replica, publisher}} {
			ask(path[0], key.Value)
			for hops, peer := range path {
				if got := next(t, x.visits); got != (visit{peer.ID(), hops, false}) {
					t.Fatalf("step %d of %d is %+v", hops, len(path), got)
				}
			}
		}

		replica, others = byRole(servers, keyFor("absent"))
		ask(others[0], "absent")
		want := map[visit]bool{{others[0].ID(), 0, false}: true, {replica.ID(), 1, false}: true}
		for _, other := range others {
			want[visit{other.ID(), 1, true}] = true
		}
		for len(want) > 0 {
			got := next(t, x.visits)
			if !want[got] {
				t.Fatalf("%+v is a detour", got)
			}
			delete(want, got)
		}
	})
}
