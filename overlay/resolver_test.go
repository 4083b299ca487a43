package overlay_test

import (
	"fmt"
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/resolver"
)

func TestResolverWalksQueriesThatItHasNoHandlerFor(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := backbone(t, 4)
		oracle, asker := servers[3], edge(t, "asker", tcpOf(servers[0]))
		echo := func(q resolver.Query) bool { return oracle.Resolver.Answer(q, q.Body+"!") != nil }
		must(oracle.Resolver.Handle("echo", resolver.Handler{Query: echo}))
		responses := make(chan resolver.Response, 1)
		must(asker.Resolver.Handle("echo", resolver.Handler{Response: func(r resolver.Response) { responses <- r }}))
		q := asker.Resolver.NewQuery("echo", "<a & b>")
		if err := asker.Resolver.Walk(q); err != nil {
			t.Fatal(err)
		}
		got := next(t, responses)
		if got != (resolver.Response{Handler: "echo", ID: q.ID, From: oracle.ID(), Body: "<a & b>!"}) {
			t.Fatalf("%+v", got)
		}
	})
}

func TestHandlerDecidesWhetherAQueryGoesOn(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers := inRankOrder(backbone(t, 3))
		asker, last := edge(t, "asker", tcpOf(servers[0])), make(chan string, 8)
		record := func(q resolver.Query) bool {
			last <- q.Body
			return false
		}
		sift := func(q resolver.Query) bool { return q.Body == "pass" }
		must(servers[2].Resolver.Handle("relay", resolver.Handler{Query: record}))
		remove := must(servers[1].Resolver.Handle("relay", resolver.Handler{Query: sift}))
		ask := func(body string) { check(t, asker.Resolver.Walk(asker.Resolver.NewQuery("relay", body))) }
		ask("stop")
		ask("pass")
		expectWords(t, last, "pass")
		remove()
		ask("unhandled")
		expectWords(t, last, "unhandled")

		for _, taken := range []string{"relay", names.Discovery, ""} {
			if _, err := servers[2].Resolver.Handle(taken, resolver.Handler{}); err == nil {
				t.Errorf("the name %q was given out", taken)
			}
		}
	})
}

func TestQueryIsForwardedTwiceAtMost(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p, heard := start(t, overlay.Config{}), make(chan string, 8)
		res := p.Parts().Resolver
		res.Handle("loop", resolversvc.Handler{Query: func(q resolversvc.Query) error {
			heard <- fmt.Sprint(q.Body, q.Hops)
			return res.Forward(p.ID(), q)
		}})
		spent := res.NewQuery("loop", "spent")
		spent.Hops = 3
		check(t, res.Send(p.ID(), res.NewQuery("loop", "first")))
		check(t, res.Send(p.ID(), spent))
		check(t, res.Send(p.ID(), res.NewQuery("loop", "last")))
		expectWords(t, heard, "first0", "first1", "first2", "last0")
	})
}

func TestEdgeDropsWhatItHasNoHandlerFor(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		log := make(logLines, 64)
		server := backbone(t, 1)[0]
		client := edge(t, "edge", tcpOf(server), log.attach)
		check(t, server.Resolver.Send(client.ID(), server.Resolver.NewQuery("unknown", "?")))
		log.await(t, "no such resolver handler")
		check(t, server.Resolver.Answer(client.Resolver.NewQuery("unknown", "?"), "!"))
		log.await(t, "no such resolver handler")
	})
}
