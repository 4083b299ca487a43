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
		messages = append(messages, sim.Message{At: start, From: from, To: (from + 1 + random.Int32N(replayNodes-1)) % replayNodes, Size: 1000})
	}
	order := random.Perm(replayNodes)
	for i := 0; i < replayNodes-2; i += 2 {
		meetings = append(meetings, sim.Contact{At: start + replayWait, A: int32(order[i]), B: int32(order[i+1]), Up: true})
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
		inboxes, queues = append(inboxes, n.Subscribe(jms.Queue("jobs"))), append(queues, jobsOn(n))
	}

	scenario, random, start := &sim.Scenario{Nodes: replayNodes}, rand.New(rand.NewPCG(1, 1)), time.Now()
	for round := range replayRounds {
		messages, meetings := replayRoundOf(round, random)
		scenario.Messages, scenario.Contacts = append(scenario.Messages, messages...), append(scenario.Contacts, meetings...)
		for i, m := range messages {
			nodes[m.From].Publish(queues[m.To], harness.Bodies(fmt.Sprint(round, i), 1, int(m.Size)), ttl(replayTTL+m.At-time.Since(start)))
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

	want, err := sim.Run(t.Context(), scenario, sim.Options{Policy: routing.Default, TTL: replayTTL, Buffer: 256 << 20, Rate: 10e6})
	if err != nil {
		t.Fatal(err)
	}
	delivered, transfers := 0, transfersTo(nodes...)
	for _, inbox := range inboxes {
		delivered += inbox.Count()
	}
	t.Logf("of %d messages, daemons delivered %d in %d transfers, and the simulator %d in %d", want.Wanted, delivered, transfers, want.Delivered, want.Transfers)
	apart := func(got, want int) float64 { return math.Abs(float64(got)/float64(want) - 1) }
	if want.Delivered < want.Wanted/4 || apart(delivered, want.Delivered) > 0.05 || apart(transfers, want.Transfers) > 0.1 {
		t.Fail()
	}
}
