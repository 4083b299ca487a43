//go:build bench

package uplink

import (
	"context"
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/test/harness"
)

const (
	benchEdges  = 1000
	memoryLimit = 256 // MiB
)

// BenchmarkThousandEdges holds a thousand edges on one jimsd. Each is a JXTA peer that proves the key, takes a lease,
// shows an introduction, and then finds the next by discovery and sends it 32 KiB through a pipe. They have no buffers,
// so they leave the rendezvous' calls for an exchange unanswered.
func BenchmarkThousandEdges(b *testing.B) {
	spare, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	address := spare.Addr().String()
	keyFile := harness.NewKeyFile(b)
	spare.Close()
	settings := []string{"interfaces=none0", "overlay.mode=rendezvous", "overlay.listen=" + address}
	hub := harness.NewDaemon(b, "hub", keyFile, settings...)
	hub.Start()
	text, _ := os.ReadFile(keyFile)
	key, err := identity.ParseNetworkKey(string(text))
	if err != nil {
		b.Fatal(err)
	}
	idle := mebibytes(b, hub, "VmRSS")
	started := time.Now()

	var received atomic.Int64
	edges := make([]*overlay.Peer, benchEdges)
	forEachEdge(b, func(i int) (err error) {
		edges[i], err = joinAsEdge(b, keyring{key}, "tcp://"+address, i, &received)
		return err
	})
	harness.Eventually(b, "every introduction to be taken", func() bool {
		peers := harness.Get[[]controlapi.OverlayPeer](hub, "/v1/overlay/peers")
		for _, peer := range peers {
			if peer.NodeID == "" || peer.Lease == nil {
				return false
			}
		}
		return len(peers) == benchEdges
	})
	joining := time.Since(started)

	for b.Loop() {
		received.Store(0)
		forEachEdge(b, func(i int) error { return sendToNext(b.Context(), keyring{key}, edges[i], i) })
		harness.Eventually(b, "every message", func() bool { return received.Load() == benchEdges })
	}
	peak := mebibytes(b, hub, "VmHWM")
	status := harness.Get[controlapi.OverlayStatus](hub, "/v1/overlay")
	if status.Edges != benchEdges || peak > memoryLimit {
		b.Errorf("%d edges in %.0f MiB", status.Edges, peak)
	}
	b.ReportMetric(joining.Seconds(), "s-to-join")
	b.ReportMetric(idle, "MiB-empty")
	b.ReportMetric(peak, "MiB-peak")
}

func forEachEdge(b *testing.B, do func(i int) error) {
	const atOnce = 50
	var workers sync.WaitGroup
	for first := range atOnce {
		workers.Go(func() {
			for i := first; i < benchEdges && !b.Failed(); i += atOnce {
				if err := do(i); err != nil {
					b.Error(err)
				}
			}
		})
	}
	workers.Wait()
	if b.Failed() {
		b.FailNow()
	}
}

func benchTopic(i int) string { return fmt.Sprint("topic", i%benchEdges) }

func joinAsEdge(b *testing.B, keys keyring, seed string, i int, received *atomic.Int64) (*overlay.Peer, error) {
	peer, err := overlay.Start(overlay.Config{
		Endpoint:   endpoint.Config{Secrets: keys.admissionSecrets()},
		Rendezvous: rendezvous.Config{Name: fmt.Sprint("edge", i), Seeds: []string{seed}, Manual: true},
	})
	if err != nil {
		return nil, err
	}
	b.Cleanup(peer.Close)
	if _, err := peer.Pipes.Listen(inboxPipe(), func(r pipe.Received) {
		if r.Message.Has(namespace, "bench") {
			received.Add(1)
		}
	}); err != nil {
		return nil, err
	}
	if err := peer.Rendezvous.Connect(b.Context()); err != nil {
		return nil, err
	}
	lease, _ := peer.Rendezvous.Lease()
	interests := []string{benchTopic(i), "alerts", "weather.>"}
	own := introduction{
		Version: introVersion,
		Serial:  1,
		Node:    identity.New().ID(),
		Via:     string(lease.Peer.ID),
		Topics:  topic.NewInterests(interests).Filter(),
	}
	for member := range 10 {
		own.Group = append(own.Group, uint64(10*i+member))
	}
	advertisement := keys.seal(peer.ID(), &own, interests)
	if err := peer.Discovery.Publish(advertisement, introLifetime); err != nil {
		return nil, err
	}
	hello := message.Message{message.XML(namespace, helloElement, advertisement)}
	return peer, peer.Pipes.To(inboxPipe(), lease.Peer.ID).Send(hello)
}

func sendToNext(ctx context.Context, keys keyring, from *overlay.Peer, i int) error {
	ctx, cancel := context.WithTimeout(ctx, harness.Patience)
	defer cancel()
	nextsTag := tag(keys[0], topicSubject(benchTopic(i+1)))
	query := discovery.Query{Type: discovery.Others, Field: "Key", Value: nextsTag, Limit: 1}
	found, _ := from.Discovery.Search(ctx, query)
	if len(found) == 0 {
		return fmt.Errorf("edge %d was not found", i+1)
	}
	next, err := keys.open(found[0].Advertisement)
	if err != nil {
		return err
	}
	load := message.Element{Namespace: namespace, Name: "bench", Data: []byte(strings.Repeat("x", 32<<10))}
	return from.Pipes.To(inboxPipe(), next.peer).Send(message.Message{load})
}

func mebibytes(b *testing.B, d *harness.Daemon, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.PID()))
	if err != nil {
		b.Fatal(err)
	}
	kibibytes, _ := strconv.Atoi(string(regexp.MustCompile(field + `:\s+(\d+)`).FindSubmatch(status)[1]))
	return float64(kibibytes) / 1024
}
