//go:build field

package field

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/sim"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

const (
	replayNodes, replayRounds = 10, 6
	// Each round sends messages, waits, and then pairs off most of the nodes until its end.
	replayRound, replayWait = 8 * time.Second, 3 * time.Second
	replayTTL               = 3*replayRound + time.Second
)

func replayRoundOf(round int, random *rand.Rand) (messages []sim.Message, meetings []sim.Contact) {
	start := time.Duration(round) * replayRound
	for range 20 {
		from := random.Int32N(replayNodes)
		to := (from + 1 + random.Int32N(replayNodes-1)) % replayNodes
		messages = append(messages, sim.Message{At: start, From: from, To: to, Size: 1000})
	}
	order := random.Perm(replayNodes)
	for i := 0; i < replayNodes-2; i += 2 {
		meeting := sim.Contact{At: start + replayWait, A: int32(order[i]), B: int32(order[i+1]), Up: true}
		meetings = append(meetings, meeting)
	}
	return messages, meetings
}

// This test keeps to a timetable, so it does not share the machine with others.
func TestDaemonsDeliverWhatTheSimulatorSays(t *testing.T) {
	f := harness.NewField(t)
	nodes := startMany(f, "n", replayNodes)
	var inboxes []*harness.Inbox
	var queues []jms.Destination
	for _, n := range nodes {
		inboxes = append(inboxes, n.Subscribe(jms.Queue("jobs")))
		queues = append(queues, jobsOn(n))
	}

	scenario := &sim.Scenario{Nodes: replayNodes}
	random := rand.New(rand.NewPCG(1, 1))
	start := time.Now()
	for round := range replayRounds {
		messages, meetings := replayRoundOf(round, random)
		scenario.Messages = append(scenario.Messages, messages...)
		scenario.Contacts = append(scenario.Contacts, meetings...)
		for i, m := range messages {
			bodies := harness.Bodies(fmt.Sprint(round, i), 1, int(m.Size))
			nodes[m.From].Publish(queues[m.To], bodies, ttl(replayTTL+m.At-time.Since(start)))
		}
		time.Sleep(meetings[0].At - time.Since(start))
		for _, c := range meetings {
			f.Join(nodes[c.A], nodes[c.B])
		}
		end := time.Duration(round+1) * replayRound
		time.Sleep(end - time.Since(start))
		for _, c := range meetings {
			f.Part(nodes[c.A], nodes[c.B])
			scenario.Contacts = append(scenario.Contacts, sim.Contact{At: end, A: c.A, B: c.B})
		}
	}

	options := sim.Options{Policy: routing.Default, TTL: replayTTL, Buffer: 256 << 20, Rate: 10e6}
	want, err := sim.Run(t.Context(), scenario, options)
	if err != nil {
		t.Fatal(err)
	}
	delivered := 0
	transfers := transfersTo(nodes...)
	for _, inbox := range inboxes {
		delivered += inbox.Count()
	}
	t.Logf("of %d messages, daemons delivered %d in %d transfers, and the simulator %d in %d",
		want.Wanted, delivered, transfers, want.Delivered, want.Transfers)
	apart := func(got, want int) float64 { return math.Abs(float64(got)/float64(want) - 1) }
	tooFew := want.Delivered < want.Wanted/4
	if tooFew || apart(delivered, want.Delivered) > 0.05 || apart(transfers, want.Transfers) > 0.1 {
		t.Fail()
	}
}
