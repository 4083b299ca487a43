//go:build interop

package gateway

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/activemq"
	"github.com/jims-mesh/jims/test/harness"
)

// expectAll checks that the messages are the bodies, in order, but for repeats that are marked.
func expectAll(t *testing.T, arrived []received, bodies [][]byte) {
	t.Helper()
	var firsts [][]byte
	unmarked := map[string]int{}
	for _, r := range arrived {
		id := r.Get("jimsId")
		if _, again := unmarked[id]; !again {
			firsts = append(firsts, r.body)
			unmarked[id] = 0
		}
		if r.Get("jimsResent") != "true" {
			unmarked[id]++
			if unmarked[id] > 1 {
				t.Errorf("%.12q came again with no mark", r.body)
			}
		}
	}
	if !slices.EqualFunc(firsts, bodies, bytes.Equal) {
		t.Errorf("the broker has %.12q, not %.12q", firsts, bodies)
	}
}

func (p *provider) full(t *testing.T) {
	mappings := mapping("/queue/held", "/queue/held", "out") + mapping("/queue/relief", "/queue/relief", "in")
	base := p.newSite(t, harness.NewField(t), "base", mappings)
	base.Stop()
	inward, outward := harness.Bodies("in", 3, 100), harness.Bodies("out", 20, 10_000)
	inAnHour := strconv.FormatInt(time.Now().Add(time.Hour).UnixMilli(), 10)
	lifetime := []string{"expires", inAnHour, "expiration", "3600000"}
	p.dial(t).publish("/queue/relief", inward, lifetime...)
	relieve := p.fill(t)

	// Taking messages is what makes room on a broker, so that must work from the start.
	base.Start()
	ctx := patient(t)
	connection := base.Dial("")
	consumer := must(connection.Session(jms.AutoAck).Consumer(ctx, jms.Queue("relief"), jms.ConsumerOptions{}))(t)
	base.await("to take messages in", func(g controlapi.Gateway) bool { return g.Received == uint64(len(inward)) })
	for _, body := range inward {
		m := must(consumer.Receive(ctx))(t)
		if !bytes.Equal(m.Body, body) || time.Until(m.Expires).Round(20*time.Minute) != time.Hour {
			t.Errorf("%.8q came in, to expire at %v", m.Body, m.Expires)
		}
	}

	// RabbitMQ takes the first few that a connection sends before it blocks that.
	sent := 0
	for isHeld := func() bool { return base.Problem("gateway-held") != "" }; !isHeld(); sent++ {
		if sent == len(outward)/2 {
			t.Fatal("the broker is not full")
		}
		base.Publish(jms.Queue("held"), outward[sent:sent+1])
		harness.Eventually(t, "a message to be taken or held back", func() bool {
			return base.report().Backlog == 0 || isHeld()
		})
	}
	ids := base.Publish(jms.Queue("held"), outward[sent:])
	g := base.report()
	state := must(connection.State(ctx, ids[len(ids)-1]))(t)
	if g.Backlog == 0 || g.Refused != 0 || state != jms.Queued {
		t.Errorf("while the broker is full, the last message is %s and the gateway is %+v", state, g)
	}

	relieve()
	base.await("to finish", func(g controlapi.Gateway) bool { return g.Backlog == 0 && g.Sent == uint64(len(outward)) })
	harness.Eventually(t, "the problem to clear", func() bool { return base.Problem("gateway-held") == "" })
	expectAll(t, p.dial(t).subscribe("/queue/held").drain("/queue/held"), outward)
}

// largeBatch would wait for ever in one transaction, since nobody can take the part that fills the broker.
func (p *provider) largeBatch(t *testing.T) {
	base := p.newSite(t, harness.NewField(t), "base", mapping("/queue/bulk", "/queue/bulk", "out"))
	office := p.dial(t).subscribe("/queue/bulk")
	bodies := harness.Bodies("bulk", 30, activemq.SmallMemory/10)
	base.allowance.Store(0) // so that they gather
	base.Publish(jms.Queue("bulk"), bodies)
	base.allowance.Store(math.MaxInt64)
	office.pump(0, len(bodies))
	base.await("to finish", func(g controlapi.Gateway) bool { return g.Backlog == 0 })
	expectAll(t, office.drain("/queue/bulk"), bodies)
}

// boundedQueue fills one of RabbitMQ's queues that turn away what is past their length.
func (p *provider) boundedQueue(t *testing.T) {
	office := p.dial(t)
	p.control(t, "set_policy", "bounded", "^bounded$", `{"max-length": 5, "overflow": "reject-publish"}`)
	office.publish("/queue/bounded", harness.Bodies("first", 1, 0))
	base := p.newSite(t, harness.NewField(t), "base", mapping("/queue/bounded", "/amq/queue/bounded", "out"))
	bodies := harness.Bodies("bounded", 20, 10)
	base.Publish(jms.Queue("bounded"), bodies)
	base.await("to try again and again", func(g controlapi.Gateway) bool {
		return g.Resent > 3*uint64(len(bodies)) || g.Backlog == 0
	})
	if g := base.report(); g.Sent > 4 || g.Refused != 0 {
		t.Fatalf("with room for four: %+v", g)
	}
	office.subscribe("/amq/queue/bounded").next()
	base.await("to finish", func(g controlapi.Gateway) bool { return g.Backlog == 0 })
	for seen := map[string]bool{}; len(seen) < len(bodies); {
		r := office.next()
		seen[r.Get("jimsId")] = true
	}
}

func (p *provider) tooLarge(t *testing.T) {
	base := p.newSite(t, harness.NewField(t), "base", mapping("/queue/big", "/queue/big", "in"))
	base.Stop()
	properties := func(count, size int) (headers []string) {
		for i := range count {
			headers = append(headers, fmt.Sprint("p", i), strings.Repeat("x", size))
		}
		return headers
	}
	office := p.dial(t)
	missing := []string{"properties", "head"}
	if p.kind == "activemq" { // this one is slow, and takes the same path for any broker
		office.publish("/queue/big", harness.Bodies("body", 1, message.MaxBody+1))
		missing = append(missing, "body")
	}
	before := harness.Bodies("before", 100, 10) // these are not yet acknowledged when the next is turned away
	office.publish("/queue/big", before)
	office.publish("/queue/big", harness.Bodies("properties", 1, 0), properties(10, 8000)...)
	office.publish("/queue/big", harness.Bodies("head", 1, 0), properties(150, 8000)...)
	after := harness.Bodies("after", 300, 10)
	office.publish("/queue/big", after)

	base.Start()
	base.Subscribe(jms.Queue("big")).Expect(before, after)
	if problem := base.Problem("gateway-refusal"); !strings.Contains(problem, "cannot come in") {
		t.Errorf("the problem is %q", problem)
	}
	kept := "/queue/ActiveMQ.DLQ"
	if p.kind == "rabbitmq" {
		base.Stop()
		kept = "/queue/big"
	}
	office.subscribe(kept)
	for len(missing) > 0 {
		body := office.next().body
		if p.kind == "activemq" && bytes.HasPrefix(body, []byte("before")) {
			t.Fatalf("%.9q was turned away too", body)
		}
		missing = slices.DeleteFunc(missing, func(label string) bool { return bytes.HasPrefix(body, []byte(label)) })
	}
}

// binaryHeaders are what AMQP programs can give a message, and RabbitMQ passes on as they are.
func (p *provider) binaryHeaders(t *testing.T) {
	base := p.newSite(t, harness.NewField(t), "base", mapping("/queue/binary", "/queue/binary", "in"))
	office := p.dial(t)
	for _, raw := range []string{"\xfe", "\xff"} {
		const frame = "%s\ndestination:/queue/binary\namqp-message-id:%s\ntrace:é%[2]s\nreceipt:r\n\n\x00"
		fmt.Fprintf(office.conn, frame, stomp.Send, raw)
		office.pump(1, 0)
	}
	ctx := patient(t)
	consumer := must(base.Dial("").Session(jms.AutoAck).Consumer(ctx, jms.Queue("binary"), jms.ConsumerOptions{}))(t)
	base.await("to take both", func(g controlapi.Gateway) bool { return g.Received == 2 })
	for _, want := range []string{`é\xfe`, `é\xff`} {
		if got := must(consumer.Receive(ctx))(t).Properties["trace"].String(); got != want {
			t.Errorf("the header came as %q, not %q", got, want)
		}
	}
}
