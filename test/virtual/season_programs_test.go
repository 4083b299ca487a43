package virtual

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/broker"
)

// The two programs at the base for which the messages are meant.
const (
	logger = "logger"
	worker = "worker"
)

const (
	// The first few sensors are cameras, which send large sessions.
	cameraCount     = 4
	topicsPerSensor = 120
)

// program is a consumer that starts with its node.
type program struct {
	name, source string
	durable      bool
	// absent is set while it is not running, although its queue or durable subscription is there.
	absent bool
	// hung is set if it subscribes and then takes nothing.
	hung           bool
	failurePercent int

	client *broker.Client
}

func (s *season) install(n *node, p *program) {
	s.programs[n] = append(s.programs[n], p)
	if n.current != nil {
		s.startProgram(n, p)
	}
}

func (s *season) uninstall(n *node, p *program) {
	if !slices.Contains(s.programs[n], p) {
		return
	}
	if n.current == nil {
		s.switchOn(n)
	}
	s.programs[n] = slices.DeleteFunc(slices.Clone(s.programs[n]), func(other *program) bool { return other == p })
	p.client.Close()
	p.client = nil // the ledger remembers the program, and must not keep its node's run in memory
	if p.durable {
		s.unsubscribe(n, p.name)
	}
}

func (s *season) unsubscribe(n *node, name string) {
	if err := n.current.broker.Unsubscribe(n.current.ctx, name, name); err != nil {
		s.air.t.Fatal(err)
	}
}

func (s *season) setAbsent(n *node, name string, absent bool) {
	for _, p := range s.programs[n] {
		if p.name != name {
			continue
		}
		p.absent = absent
		if n.current != nil {
			p.client.Close()
			s.startProgram(n, p)
		}
	}
}

func (s *season) startPrograms(n *node) {
	_, durables := n.current.broker.Backlogs()
	for _, d := range durables {
		if !slices.ContainsFunc(s.programs[n], func(p *program) bool { return p.name == d.Name }) {
			s.unsubscribe(n, d.Name) // a backup has brought it back
		}
	}
	for _, p := range s.programs[n] {
		s.startProgram(n, p)
	}
}

func (s *season) startProgram(n *node, p *program) {
	r := n.current
	client := must(r.broker.Connect(p.name))
	p.client = client
	// A plain subscription that began with the backlog would be given the same messages again at each start.
	subscription := broker.Subscription{
		Destination: p.source,
		FromStart:   p.durable || strings.HasPrefix(p.name, "watch"),
	}
	if p.durable {
		subscription.Durable = p.name
	}
	consumer := must(client.Subscribe(r.ctx, subscription))
	switch {
	case p.absent:
		consumer.Close()
	case !p.hung:
		r.spawn(func() { s.consume(r, p, client, consumer) })
	}
}

func (s *season) consume(r *run, p *program, client *broker.Client, consumer *broker.Consumer) {
	for {
		d, err := consumer.Next(r.ctx)
		if err != nil {
			return
		}
		body, err := io.ReadAll(d.Body)
		_ = d.Body.Close()
		verdict := broker.Retry
		// The ID stands in for chance, since the programs run in no fixed order.
		if fails := int((d.ID.Key()+uint64(d.Failures)*37)%100) < p.failurePercent; err == nil && !fails {
			verdict = broker.Accept
			s.noteConsumed(r.node, p, d, body)
		}
		ack := broker.Ack{Consumer: consumer, ID: d.ID, Verdict: verdict}
		_, err = client.Apply(context.Background(), broker.Batch{Acks: []broker.Ack{ack}})
		if err != nil {
			return // it has been closed
		}
	}
}

// work is one day of a sensor's sending.
func (s *season) work(index int, n *node) {
	ttl := pick(s.random, 4*day, 21*day, 21*day, 21*day)
	topic := func(leaf string) broker.Outgoing { return lasting(to("/topic/site."+n.name+"."+leaf), ttl) }
	queue := lasting(to("/queue/in@"+s.base.identity), pick(s.random, 9*day, 21*day))
	var readings []broker.Outgoing
	for range s.between(1, 2) {
		readings = append(readings, topic(fmt.Sprint("t", s.random.IntN(topicsPerSensor))))
	}
	s.submit(n, false, readings, len(readings), s.between(50, 1500))
	switch roll := s.random.IntN(1000); {
	case roll < 100:
		s.submit(n, false, []broker.Outgoing{urgent(queue, uint8(s.random.IntN(10)))}, 1, s.between(50, 3000))
	case roll < 103:
		s.submit(n, false, []broker.Outgoing{queue}, 1, 80<<10)
	case roll < 140, roll < 700 && n.name == "s7":
		s.submit(n, true, []broker.Outgoing{topic("debit"), topic("credit")}, 2, 100)
	case roll >= 985 && index < cameraCount:
		s.submit(n, true, []broker.Outgoing{queue}, s.between(20, 80), 8<<10)
	case roll >= 983 && index < cameraCount:
		s.submit(n, true, []broker.Outgoing{queue}, 40, 32<<10)
	}
}

// submit sends messages of a size to the destinations in turn, and enters those that are confirmed in the ledger.
func (s *season) submit(n *node, session bool, outs []broker.Outgoing, count, size int) {
	bodies := numbered(fmt.Sprint(n.name, "-", s.random.Int(), "-"), count, size)
	batch := broker.Batch{Transaction: session}
	if session && count%4 == 1 {
		batch.SessionTimeout = 2 * day // shorter than the time between two visits
	}
	var err error
	for i := 0; i < count && err == nil; i++ {
		var send *broker.Send
		if send, err = n.current.client.Prepare(outs[i%len(outs)], strings.NewReader(bodies[i])); err == nil {
			batch.Sends = append(batch.Sends, send)
		}
	}
	stored := 0
	if err == nil {
		stored, err = n.current.client.Apply(context.Background(), batch)
	}
	if err != nil && !errors.Is(err, buffer.ErrFull) && !errors.Is(err, buffer.ErrDisk) {
		s.air.t.Fatal(err)
	}
	var members []promise
	for i, send := range batch.Sends[:stored] {
		members = append(members, promise{
			id: send.ID, from: n, destination: outs[i%len(outs)].Destination, checksum: checksum([]byte(bodies[i])),
			neverFits: session && int64(count*size) > s.base.limit,
		})
	}
	s.notePromised(members, session)
}
