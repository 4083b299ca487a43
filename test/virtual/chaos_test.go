package virtual

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
)

var (
	seeds     = flag.Int("seeds", 2, "how many random networks to run")
	firstSeed = flag.Int("first-seed", 1, "the seed of the first")
)

// sent is what a sender was promised.
type sent struct {
	out       broker.Outgoing
	from      *node
	body      string
	at        time.Time
	receivers []*node
	session   []message.ID
}

// chaos is twenty nodes that part, crash and jump their clocks at random while they send.
type chaos struct {
	*air
	random *rand.Rand
	ids    []string
	sent   map[message.ID]*sent
	// uncounted is the time that some node could not know had passed, because it lost power.
	uncounted time.Duration
	upSince   map[*node]time.Time
}

func TestTheGuaranteesHoldUnderChaos(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			inVirtualTime(t, func(a *air) {
				c := &chaos{
					air:     a,
					random:  rand.New(rand.NewPCG(uint64(seed), 0)),
					sent:    map[message.ID]*sent{},
					upSince: map[*node]time.Time{},
				}
				if seed%2 == 0 {
					a.makeLossy(20)
				}
				c.populate()
				for range 250 {
					c.step()
					time.Sleep(time.Duration(c.random.IntN(400)) * time.Millisecond)
				}
				c.heal()
				c.check()
			})
		})
	}
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (c *chaos) populate() {
	c.setRate(pick(c.random, 100<<10, 1<<20))
	routing := pick(c.random, "adaptive", "adaptive", "adaptive", "epidemic", "sociable", "direct")
	for i := range 20 {
		sources := []string{"/queue/in"}
		if i%3 == 0 {
			sources = append(sources, pick(c.random, "/topic/t.a", "/topic/t.b", "/topic/t.>"))
		}
		size := pick[int64](c.random, 600<<10, 64<<20)
		n := c.add(fmt.Sprint("n", i), policy(routing), consuming(sources...), limit(size))
		c.ids = append(c.ids, n.id())
		c.upSince[n] = time.Now()
	}
}

func (c *chaos) step() {
	n := pick(c.random, c.nodes...)
	switch roll := c.random.IntN(100); {
	case n.current == nil:
		c.revive(n)
	case roll < 30:
		c.join(n, pick(c.random, c.nodes...))
	case roll < 50:
		for _, other := range c.nodes {
			c.part(n, other)
		}
	case roll < 56:
		n.crash()
	case roll < 62:
		n.clock.Jump(pick(c.random, year, -year, -30*year), false)
	default:
		c.send(n)
	}
}

func (c *chaos) revive(n *node) {
	if c.random.IntN(3) == 0 {
		n.clock.Reboot(0)
		c.uncounted += time.Since(c.upSince[n])
	}
	n.start()
	c.upSince[n] = time.Now()
}

func (c *chaos) send(from *node) {
	out := to(pick(c.random, "/topic/t.a", "/topic/t.b"))
	receivers := []*node{}
	for _, n := range c.nodes {
		if slices.Contains(n.sources, out.Destination) || slices.Contains(n.sources, "/topic/t.>") {
			receivers = append(receivers, n)
		}
	}
	if target := c.random.IntN(2 * len(c.nodes)); target < len(c.nodes) {
		out.Destination = "/queue/in@" + c.ids[target]
		receivers = c.nodes[target : target+1]
	}
	out.Priority = uint8(c.random.IntN(10))
	out.Persistent = c.random.IntN(8) > 0
	out.TTL = pick(c.random, 5*time.Second, day, day, day)
	count := pick(c.random, 1, 1, 2, 5)
	batch := broker.Batch{Transaction: count > 1 && c.random.IntN(2) == 0}
	size := pick(c.random, 0, 100, 100, 3000, 3000, 20000)
	bodies := numbered(fmt.Sprint(from.name, "-", len(c.sent), "-"), count, size)
	if c.random.IntN(20) == 0 {
		bodies = numbered(bodies[0], 1, 60000)
		bodies[0] += bodies[0][:9000]
	}
	ids, err := from.trySend(batch, []broker.Outgoing{out}, bodies)
	if err != nil && !errors.Is(err, buffer.ErrFull) {
		c.t.Fatal(err)
	}
	for i, id := range ids {
		if c.sent[id] != nil {
			c.t.Fatalf("the ID %s was used twice", id)
		}
		c.sent[id] = (&sent{out: out, from: from, body: bodies[i], at: time.Now(), receivers: receivers})
		if batch.Transaction {
			c.sent[id].session = ids
		}
	}
}

func (s *sent) promised() bool { return s.out.Persistent && s.out.TTL == day }

// heal brings everyone together, after which every promise must be kept.
func (c *chaos) heal() {
	owed := map[*node]int{}
	for _, s := range c.sent {
		for _, n := range s.receivers {
			if s.promised() {
				owed[n]++
			}
		}
	}
	for _, n := range c.nodes {
		if n.current == nil {
			c.revive(n)
		}
	}
	c.join(c.nodes...)
	var waiting string
	for deadline := time.Now().Add(10 * time.Minute); time.Now().Before(deadline); time.Sleep(time.Second) {
		waiting = ""
		for _, n := range c.nodes {
			unpromised := func(d delivery) bool { return c.sent[d.id] == nil || !c.sent[d.id].promised() }
			got := len(slices.DeleteFunc(slices.Clone(n.deliveries()), unpromised))
			_, outbox := n.current.core.Outbox(1000)
			for _, m := range outbox {
				if s := c.sent[m.ID]; s.promised() && len(s.receivers) > 0 && m.State != "delivered" {
					waiting = fmt.Sprintf("%s sees %s to %s as %s", n.name, m.ID, s.out.Destination, m.State)
				}
			}
			if got < owed[n] {
				waiting = fmt.Sprintf("%s has %d of %d", n.name, got, owed[n])
				break
			}
		}
		if waiting == "" {
			return
		}
	}
	c.t.Errorf("ten minutes after the network healed, %s", waiting)
}

// expectedProblems allows for expiry only where a message with a short life could cause it.
func (c *chaos) expectedProblems(n *node) []health.Code {
	codes := []health.Code{health.BufferFull, health.Unreachable}
	for _, s := range c.sent {
		if s.out.TTL < day && s.out.Persistent && s.from == n {
			codes = append(codes, health.ExpiredUndelivered)
		}
		if s.out.TTL < day && s.out.Persistent && s.from == n && slices.Contains(s.receivers, n) {
			codes = append(codes, health.SubscriberTooLate)
		}
		if s.out.TTL < day && slices.Contains(s.receivers, n) {
			codes = append(codes, health.DeadLetters, health.SessionTimedOut)
		}
	}
	return codes
}

func (c *chaos) check() {
	const transit = 3 * time.Second // a message does not age while it is in the air
	for _, n := range c.nodes {
		position := map[message.ID]int{}
		for i, d := range n.deliveries() {
			s := c.sent[d.id]
			switch _, twice := position[d.id]; {
			case s == nil || s.body != string(d.body) || !slices.Contains(s.receivers, n):
				c.t.Fatalf("%s got %s, which was not sent to it like that", n.name, d.id)
			case twice:
				c.t.Errorf("%s got %s twice", n.name, d.id)
			case d.at.Sub(s.at) > s.out.TTL+c.uncounted+transit:
				c.t.Errorf("%s got %s after %v, long past its TTL", n.name, d.id, d.at.Sub(s.at))
			}
			position[d.id] = i
		}
		for id := range position {
			last := -1
			for _, member := range c.sent[id].session {
				at, got := position[member]
				if !got || at < last {
					c.t.Errorf("%s got the session of %s in part or out of order", n.name, id)
				}
				last = at
			}
		}
		if usage := n.current.core.Status().Usage; usage.Bytes > usage.Limit {
			c.t.Errorf("%s is over its limit: %+v", n.name, usage)
		}
		for _, problem := range n.current.health.Problems() {
			if !slices.Contains(c.expectedProblems(n), problem.Code) {
				c.t.Errorf("%s reports %+v", n.name, problem)
			}
		}
	}
}
