//go:build interop

package gateway

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/activemq"
	"github.com/jims-mesh/jims/test/harness"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*harness.Patience)
	t.Cleanup(cancel)
	return ctx
}

// backOffice starts the program that BackOffice.java describes, and returns what waits for its output.
func (p *provider) backOffice(t *testing.T) (output func() string) {
	if p.kind == "activemq" {
		var out bytes.Buffer
		program := exec.CommandContext(patient(t),
			"java", "-XX:TieredStopAtLevel=1", "-cp", activemq.ClassPath, "BackOffice.java", "tcp://"+p.openWire)
		program.Stdout, program.Stderr = &out, &out
		t.Cleanup(func() {
			if t.Failed() {
				t.Log(&out)
			}
		})
		t.Cleanup(background(t, program))
		return func() string {
			_ = program.Wait()
			return out.String()
		}
	}
	c := p.dial(t).subscribe("/queue/reports")
	for range 2 {
		r := c.next()
		ttl, _ := strconv.Atoi(r.Get("expiration"))
		saw := fmt.Sprintf("priority=%s type=%s depth=%s tens-of-minutes=%d persistent=%s",
			r.Get("priority"), r.Get("type"), r.Get("depth"), ttl/600_000, r.Get("persistent"))
		c.publish(r.Get("reply-to"), [][]byte{r.body},
			"correlation-id", r.Get("correlation-id"),
			"content-type", r.Get("content-type"),
			"type", "answer",
			"saw", saw,
			"priority", "8",
			"expiration", "1800000")
	}
	question := [][]byte{[]byte("how deep?")}
	c.publish("/queue/orders.ridge", question, "reply-to", "/temp-queue/answers", "correlation-id", "q")
	return func() string {
		r := c.next()
		return fmt.Sprintf("answer: %s, correlated: %t", r.body, r.Get("correlation-id") == "q")
	}
}

func (p *provider) requestAndReply(t *testing.T) {
	ctx := patient(t)
	field := harness.NewField(t)
	base := p.newSite(t, field, "base", "")
	ridge := field.Start("ridge", quickBeacons)
	carrier := field.Start("carrier", quickBeacons)
	goTo := func(to, from *harness.Node) {
		field.Leave(carrier, from)
		field.Visit(carrier, to)
	}
	goTo(base.Node, ridge)
	carrier.AwaitKnows("base")
	goTo(ridge, base.Node)
	ridge.AwaitKnows("base")

	connection := ridge.Dial("")
	session := connection.Session(jms.AutoAck)
	producer := session.Producer(jms.Queue("reports@base"))
	producer.Priority = 7
	producer.TTL = 59 * time.Minute
	requests := map[string]*jms.Message{
		"text":  {Body: []byte("déjà vu: 水 🌧"), ContentType: "text/plain; charset=utf-8"},
		"bytes": {Body: harness.Bodies("\x00", 1, 200_000)[0], ContentType: "application/octet-stream"},
	}
	var ids []string
	for name, m := range requests {
		m.CorrelationID = name
		m.Type = "report"
		m.ReplyTo = jms.Queue("answers")
		m.Properties = map[string]jms.Value{"depth": jms.Int(12)}
		ids = append(ids, must(producer.Send(ctx, m))(t))
	}
	carrier.AwaitHeld(2)

	// The reports reach the gateway while its link is down. No receipt may come of that, even after a restart.
	base.cut()
	base.Kill()
	base.Start()
	goTo(base.Node, ridge)
	base.await("to hold the reports", func(g controlapi.Gateway) bool { return g.Backlog == 2 })
	// A mark is on disk after the reports, and travels behind any receipt.
	marks := carrier.Subscribe(jms.Queue("mark"))
	mark := jms.Queue("mark@" + carrier.Status().ID)
	base.Publish(mark, harness.Bodies("before", 1, 10))
	base.Kill()
	base.Start()
	base.Publish(mark, harness.Bodies("after", 1, 10))
	marks.Await(2)
	harness.Eventually(t, "the marks to leave the carrier's buffer", func() bool { return carrier.Held() <= 2 })
	held := carrier.Held()
	if g := base.report(); held != 2 || g.Backlog != 2 || g.State != controlapi.GatewayConnecting {
		t.Fatalf("with the link down the carrier holds %d reports, and the gateway is %+v", held, g)
	}
	base.awaitDown()
	status := base.Jims("status")
	says := func(text string) bool { return strings.Contains(status, text) }
	if !says("main: connecting") || !says("2 waiting") || !says("last error") {
		t.Errorf("jims status says:\n%s", status)
	}

	base.mend()
	output := p.backOffice(t)
	base.await("to get two replies and a question", func(g controlapi.Gateway) bool { return g.Received == 3 })
	carrier.AwaitHeld(3)
	goTo(ridge, base.Node)
	answers := must(session.Consumer(ctx, jms.Queue("answers"), jms.ConsumerOptions{}))(t)
	for range requests {
		m := must(answers.Receive(ctx))(t)
		const saw = "priority=7 type=report depth=12 tens-of-minutes=5 persistent=true"
		request := requests[m.CorrelationID]
		left := time.Until(m.Expires)
		echoes := request != nil && bytes.Equal(m.Body, request.Body) && m.ContentType == request.ContentType
		hasHeaders := m.Properties["saw"].String() == saw && m.Type == "answer" && m.Priority == 8 && m.Persistent
		if !echoes || !hasHeaders || left > 30*time.Minute+time.Second || left < 20*time.Minute {
			m.Body = m.Body[:min(len(m.Body), 40)]
			t.Errorf("the reply is %+v", m)
		}
	}
	for _, id := range ids {
		if err := connection.Wait(ctx, id); err != nil {
			t.Error(err)
		}
	}

	question := must(must(session.Consumer(ctx, jms.Queue("orders"), jms.ConsumerOptions{}))(t).Receive(ctx))(t)
	must(session.Reply(ctx, question, &jms.Message{Body: []byte("12 m")}))(t)
	carrier.AwaitHeld(1)
	goTo(base.Node, ridge)
	if said := output(); !strings.Contains(said, "answer: 12 m, correlated: true") {
		t.Errorf("the back office says %q", said)
	}
}

func (p *provider) sessionsAndRefusals(t *testing.T) {
	// Neither broker takes a message for a temporary queue that it does not have.
	nowhere := map[string]string{
		"activemq": "/remote-temp-queue/ID:gone-1-1-1:1:1",
		"rabbitmq": "/temp-queue/gone",
	}[p.kind]
	base := p.newSite(t, harness.NewField(t), "base", mapping("/queue/bad", nowhere, "out")+
		mapping("/queue/a", "/queue/work", "out")+mapping("/topic/b", "/queue/work", "out")+
		mapping("/topic/alerts.>", "/topic/office.alerts.>", "in")+"selector = \"level > 2\"\n")
	ctx := patient(t)
	connection := base.Dial("")
	commit := func(label string, destinations ...jms.Destination) []string {
		session := connection.Session(jms.Transacted)
		for i, destination := range destinations {
			must(session.Producer(destination).Send(ctx, &jms.Message{Body: fmt.Append(nil, label, i)}))(t)
		}
		return must(session.Commit(ctx))(t)
	}
	a := jms.Queue("a")
	b := jms.Topic("b")
	bad := jms.Queue("bad")
	refused := commit("refused", a, bad, b)
	base.Publish(bad, harness.Bodies("poison", 1, 10))
	accepted := commit("accepted", slices.Repeat([]jms.Destination{b, a, a}, 200)...)
	base.await("to finish", func(g controlapi.Gateway) bool {
		return g.Backlog == 0 && g.Sent == 600 && g.Refused == 4
	})
	arrived := p.dial(t).subscribe("/queue/work").drain("/queue/work")
	for i, r := range arrived {
		want := fmt.Sprint("accepted", i)
		if len(arrived) != len(accepted) || string(r.body) != want || r.Get("jimsId") != accepted[i] {
			t.Fatalf("message %d of %d on the broker is %q", i, len(arrived), r.body)
		}
	}
	dead := must(connection.Browse(ctx, jms.Queue("DLQ"), "", 100))(t)
	if len(arrived) == 0 || len(dead) != 4 || base.Problem("gateway-refusal") == "" {
		t.Errorf("%d arrived and %d are dead letters; status: %+v", len(arrived), len(dead), base.Status())
	}
	for id, want := range map[string]jms.State{
		refused[0]:  jms.Queued,
		refused[2]:  jms.Queued,
		accepted[0]: jms.Delivered,
		accepted[1]: jms.Delivered,
	} {
		if state := must(connection.State(ctx, id))(t); state != want {
			t.Errorf("%s is %s, not %s", id, state, want)
		}
	}

	// Renaming and selectors, each way.
	office := p.dial(t).subscribe("/topic/field.sensors.wind")
	alerts := base.Subscribe(jms.Topic("alerts.fire"))
	base.Publish(jms.Topic("sensors.wind"), harness.Bodies("dull", 1, 0), func(p *jms.Producer) { p.Priority = 3 })
	base.Publish(jms.Topic("sensors.wind"), harness.Bodies("gale", 1, 0))
	base.await("to send", func(g controlapi.Gateway) bool { return g.Backlog == 0 })
	got := office.drain("/topic/field.sensors.wind")
	if len(got) != 1 || string(got[0].body) != "gale 0 " || got[0].Get("jimsOrigin") != "base" {
		t.Errorf("the broker got %q", got)
	}
	office.publish("/topic/office.alerts.fire", harness.Bodies("minor", 1, 0), "level", "1")
	office.publish("/topic/office.alerts.fire", harness.Bodies("major", 1, 0), "level", "10")
	alerts.Expect(harness.Bodies("major", 1, 0))
}

func (p *provider) notPersistent(t *testing.T) {
	field := harness.NewField(t)
	base := p.newSite(t, field, "base", mapping("/queue/brief", "/queue/brief", "out"))
	ridge := field.Start("ridge", quickBeacons)
	ctx := patient(t)
	connection := ridge.Dial("")
	office := p.dial(t).subscribe("/queue/brief")
	notPersistent := func(p *jms.Producer) { p.Persistent = false }
	id := ridge.Publish(jms.Queue("brief@"+base.Status().ID), harness.Bodies("out", 1, 0), notPersistent)[0]
	if state := must(connection.State(ctx, id))(t); state != jms.Queued {
		t.Errorf("before it can leave, it is %s", state)
	}
	field.Join(base.Node, ridge)
	if r := office.next(); r.Get("jimsId") != id || r.Get("persistent") == "true" {
		t.Errorf("the broker got %v", r.Headers)
	}
	harness.Eventually(t, "its sender to see that it has left", func() bool {
		state := must(connection.State(ctx, id))(t)
		return state == jms.Handed || state == jms.Delivered
	})

	consumer := must(base.Dial("").Session(jms.AutoAck).Consumer(ctx, "/topic/chat", jms.ConsumerOptions{}))(t)
	office.write([]byte("in"), stomp.Send, "destination", "/topic/chat", "receipt", "r")
	office.pump(1, 0)
	if m := must(consumer.Receive(ctx))(t); string(m.Body) != "in" || m.Persistent {
		t.Errorf("the mesh got %+v", m)
	}
}

func (p *provider) twoGateways(t *testing.T) {
	const count, chat = 200, "/topic/chat"
	field := harness.NewField(t)
	east := p.newSite(t, field, "east", "")
	west := p.newSite(t, field, "west", "")
	ridge := field.Start("ridge", quickBeacons)
	field.Join(east.Node, west.Node, ridge)
	office := p.dial(t).subscribe(chat)
	durable := "durable-subscription-name:chat"
	inbox := ridge.Subscribe(chat, durable)
	ridge.AwaitKnows("east")
	ridge.AwaitKnows("west")

	// West is away while east brings the office's messages, and brings them again after the subscriber has restarted.
	west.Stop()
	early := harness.Bodies("early", count, 50)
	late := harness.Bodies("late", count, 50)
	fromField := harness.Bodies("field", count, 50)
	office.publish(chat, early)
	inbox.Expect(early)
	ridge.Stop()
	ridge.Start()
	inbox = ridge.Subscribe(chat, durable)
	west.Start()
	office.publish(chat, late)
	ridge.Publish(chat, fromField)
	for _, s := range []*site{east, west} {
		s.await("to send the field's", func(g controlapi.Gateway) bool { return g.Sent >= count && g.Backlog == 0 })
	}
	// The office's mark follows the echoes of the field's messages through both gateways.
	copies := map[string][]string{}
	for _, r := range office.drain(chat) {
		copies[string(r.body)] = append(copies[string(r.body)], r.Get("jimsId"))
	}
	for _, s := range []*site{east, west} {
		s.await("to bring everything", func(g controlapi.Gateway) bool { return g.Received >= 2*count+1 })
	}
	ridge.AwaitHeld(2*(2*count+1) + count)
	last := harness.Bodies("last", 1, 0)
	ridge.Publish(chat, last, func(p *jms.Producer) { p.Priority = 0 })
	end := [][]byte{[]byte("end")}
	inbox.Await(2*count + 2)
	inbox.Expect(late, fromField, end, last)
	inbox.Close()
	ridge.Stop()
	ridge.Start()
	ridge.Subscribe(chat).Expect(early, late, fromField, end, last)

	for _, body := range slices.Concat(early, late) {
		if ids := copies[string(body)]; len(ids) != 1 {
			t.Fatalf("the office's %.10q was on the broker %d times", body, len(ids))
		}
	}
	for _, body := range fromField {
		if ids := copies[string(body)]; len(ids) < 2 || len(slices.Compact(ids)) != 1 {
			t.Fatalf("the field's %.10q was on the broker with the IDs %q, and not once from each gateway with one",
				body, ids)
		}
	}
	for _, s := range []*site{east, west} {
		s.await("to send the last", func(g controlapi.Gateway) bool { return g.Sent > count && g.Backlog == 0 })
		if g := s.report(); g.Sent != count+1 || g.Received != 2*count+1 {
			t.Errorf("%s: %+v", s.Name, g)
		}
	}
}
