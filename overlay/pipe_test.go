package overlay_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/secure"
	"github.com/jims-mesh/jims/overlay/pipe"
)

func TestPipesWorkWithinOnePeer(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p := start(t, overlay.Config{})
		for _, kind := range []adv.PipeType{adv.Unicast, adv.UnicastSecure} {
			line, heard := newPipe(kind, "line"), make(chan string, 1)
			must(p.Pipes.Listen(line, func(r pipe.Received) { heard <- r.Message.Text("test", "text") }))
			if _, err := p.Pipes.Listen(line, nil); err == nil {
				t.Error("one pipe has two inputs")
			}
			check(t, must(p.Pipes.Bind(within(t, 0), line)).Send(text("to myself")))
			expectWords(t, heard, "to myself")
		}
	})
}

func TestFullInputQueueDropsTheNewest(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		p, line := start(t, overlay.Config{}), newPipe(adv.Unicast, "line")
		in, out := must(p.Pipes.Listen(line, nil)), p.Pipes.To(line, p.ID())
		for n := range 130 {
			check(t, out.Send(text(fmt.Sprint(n))))
		}
		for n := range 128 {
			expect(t, in, fmt.Sprint(n), p)
		}
		check(t, out.Send(text("after")))
		expect(t, in, "after", p)
	})
}

func TestBindingIsCachedAndFollowsAPipeThatMoves(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, line := backbone(t, 3), newPipe(adv.Unicast, "line")
		sender := edge(t, "sender", tcpOf(servers[0]))
		first, second := edge(t, "first", tcpOf(servers[1])), edge(t, "second", tcpOf(servers[2]))
		if _, err := sender.Pipes.Bind(within(t, 0), line); err == nil {
			t.Fatal("a pipe with no listener was bound")
		}
		in := must(first.Pipes.Listen(line, nil))
		must(sender.Pipes.Bind(within(t, patience), line))
		if cached, err := sender.Pipes.Bind(within(t, 0), line); err != nil || cached.Peer() != first.ID() {
			t.Fatalf("the binding was not cached: %v", err)
		}
		in.Close()
		if _, err := in.Receive(t.Context()); !errors.Is(err, pipe.ErrClosed) {
			t.Fatal(err)
		}
		in = must(second.Pipes.Listen(line, nil))
		eventually(t, "the new binding", func() bool {
			out := must(sender.Pipes.Bind(within(t, patience), line))
			return out.Send(text("moved")) == nil && out.Peer() == second.ID()
		})
		expect(t, in, "moved", sender)

		must(first.Pipes.Listen(line, nil))
		if out := must(sender.Pipes.Bind(within(t, patience), line, first.ID())); out.Peer() != first.ID() {
			t.Fatal("bound to a peer that was not asked for")
		}
	})
}

func TestBindingToAPeerThatHasGoneIsForgotten(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		server, line := backbone(t, 1)[0], newPipe(adv.Unicast, "line")
		sender, listener := edge(t, "sender", tcpOf(server)), edge(t, "listener", tcpOf(server))
		must(listener.Pipes.Listen(line, nil))
		out := must(sender.Pipes.Bind(within(t, patience), line))
		crash(listener)
		eventually(t, "the connection to close", func() bool { return !linked(server, listener) })
		check(t, out.Send(text("lost")))
		eventually(t, "the binding to go", func() bool {
			_, err := sender.Pipes.Bind(within(t, 0), line)
			return errors.Is(err, context.DeadlineExceeded)
		})
	})
}

func TestPropagatePipeReachesEveryListenerOnce(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, channel := backbone(t, 4), newPipe(adv.Propagate, "channel")
		var sender *overlay.Peer
		var inputs []pipe.Input
		for _, server := range servers {
			sender = edge(t, "listener", tcpOf(server))
			inputs = append(inputs, must(server.Pipes.Listen(channel, nil)), must(sender.Pipes.Listen(channel, nil)))
			settle(t, sender)
		}
		for _, from := range []*overlay.Peer{sender, servers[1], sender} {
			if err := must(from.Pipes.Bind(t.Context(), channel)).Send(text("news")); err != nil {
				t.Fatal(err)
			}
			for _, in := range inputs {
				expect(t, in, "news", from)
			}
		}
	})
}

func TestSecurePipe(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		servers, line := backbone(t, 2), newPipe(adv.UnicastSecure, "line")
		from, to := edge(t, "from", tcpOf(servers[0])), edge(t, "to", httpOf(servers[1]))
		in, long := must(to.Pipes.Listen(line, nil)), strings.Repeat("secret ", 30000)
		out := must(from.Pipes.Bind(within(t, patience), line))
		plain := adv.Pipe{ID: line.ID, Type: adv.Unicast}
		check(t, from.Pipes.To(plain, to.ID()).Send(text("in the clear")))
		check(t, out.Send(text("one")), out.Send(text(long)))
		expect(t, in, "one", from)
		expect(t, in, long, from)
	})
}

func TestSecureTransportRefusesAKeyThatIsNotTheIDs(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		log := make(logLines, 64)
		honest := start(t, overlay.Config{}, listening, log.attach)
		line := newPipe(adv.UnicastSecure, "line")
		must(honest.Pipes.Listen(line, func(pipe.Received) { t.Error("the impostor's message was delivered") }))
		impostor := must(endpointsvc.New(id.New(id.Peer), endpoint.Config{}, inMemory))
		t.Cleanup(impostor.Close)
		transport := secure.New(impostor, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
		dial(t, impostor, honest)
		if err := transport.Send(honest.ID(), "PipeService", string(line.ID), text("forged")); err != nil {
			t.Fatal(err)
		}
		log.await(t, "not the one that the peer ID is made from")
	})
}
