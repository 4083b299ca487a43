package overlay_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

// network is rendezvous with one edge each, and no traffic but what is asked for.
type network struct {
	all, edges []*overlay.Peer
}

const advertisementsPerEdge = 10

func quietNetwork(t testing.TB, size int) network {
	var n network
	var seeds []string
	for range size {
		config := rendezvous.Config{Seeds: seeds, ViewInterval: time.Hour}
		n.all = append(n.all, start(t, overlay.Config{Serve: true, Rendezvous: config}, listening))
		seeds = append(seeds, tcpOf(n.all[len(seeds)]))
	}
	for i, server := range n.all[:size] {
		eventually(t, "a full peer view", func() bool { return len(server.Rendezvous.View()) == size-1 })
		n.edges = append(n.edges, edge(t, "edge", seeds[i]))
	}
	n.all = append(n.all, n.edges...)
	n.rest(time.Second)
	for i := range size * advertisementsPerEdge {
		advertisement := newPipe(adv.Unicast, fmt.Sprint("pipe", i, ".")).Document()
		if err := n.edges[i%size].Discovery.Publish(advertisement, time.Hour); err != nil {
			t.Fatal(err)
		}
	}
	return n
}

// rest waits until no peer has sent anything for a while, and returns the totals.
func (n network) rest(quiet time.Duration) (messages, bytes int64) {
	for before := int64(-1); messages != before; time.Sleep(quiet) {
		before = messages
		messages = 0
		bytes = 0
		for _, peer := range n.all {
			traffic := peer.Endpoint.Traffic()
			messages, bytes = messages+traffic.MessagesOut, bytes+traffic.BytesOut
		}
	}
	return messages, bytes
}

// BenchmarkDiscovery counts the messages that all peers send for one query from an edge.
func BenchmarkDiscovery(b *testing.B) {
	for _, size := range []int{3, 5, 10, 20} {
		b.Run(fmt.Sprint("rendezvous=", size), func(b *testing.B) {
			n := quietNetwork(b, size)
			for _, kind := range []struct{ name, pattern string }{
				{"exact", "pipe%d."},
				{"wildcard", "*pe%d."},
				{"absent", "none%d"},
			} {
				b.Run(kind.name, func(b *testing.B) {
					messages, bytes := n.rest(200 * time.Millisecond)
					for i := 0; b.Loop(); i++ {
						wanted := i % (size * advertisementsPerEdge)
						asker := n.edges[(wanted+1+i/size%(size-1))%size] // never the publisher
						q := named(fmt.Sprintf(kind.pattern, wanted), 1)
						if kind.name == "absent" {
							_ = asker.Discovery.Ask(q)
							settle(b, asker)
							messages += 2 // those of settle
						} else if len(must(asker.Discovery.Search(within(b, patience), q))) != 1 {
							b.Fatalf("%s was not found", q.Value)
						}
					}
					messagesAfter, bytesAfter := n.rest(200 * time.Millisecond)
					b.ReportMetric(float64(messagesAfter-messages)/float64(b.N), "messages/op")
					if kind.name != "absent" {
						b.ReportMetric(float64(bytesAfter-bytes)/float64(b.N), "wire-B/op")
					}
				})
			}
		})
	}
}
