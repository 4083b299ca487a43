package virtual

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	records "github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/sim"
	"github.com/jims-mesh/jims/internal/transport/link"
)

// These tests hold the sizes that the simulator charges against real links and buffers.

func TestSimulatedHandshakeIsTheRealOne(t *testing.T) {
	newSelf := func() link.Self { return link.Self{Identity: identity.New(), Epoch: 1, Patience: time.Minute} }
	caller, called := newSelf(), newSelf()
	key := identity.NewNetworkKey()
	near, far := net.Pipe()
	accepted := make(chan struct{})
	go func() {
		defer close(accepted)
		_, _ = link.Accept(far, called, []identity.NetworkKey{key}, func([32]byte) bool { return true })
	}()
	sent, received := must(link.Dial(near, caller, key)).Bytes()
	_ = near.Close()
	<-accepted

	want := sim.NoiseBytes
	for _, self := range []link.Self{caller, called} {
		greeting := records.Greeting{Epoch: uint64(self.Epoch), Negative: self.Identity.ID().Negative()}
		want += len(must(greeting.MarshalMsg(nil)))
	}
	if sent+received != int64(want) {
		t.Errorf("a handshake takes %d bytes, and the simulator charges %d", sent+received, want)
	}
}

func scenarioOf(t *testing.T, trace string) *sim.Scenario {
	var reader sim.Reader
	if err := reader.Read("trace", strings.NewReader(trace)); err != nil {
		t.Fatal(err)
	}
	return reader.Scenario()
}

func plainOptions(policy string) sim.Options {
	return sim.Options{Policy: policy, TTL: 24 * time.Hour, Buffer: 1e8, Rate: traceRate}
}

// meeting is the lines of a trace for two nodes that meet for ten seconds.
func meeting(at int, a, b string) string {
	return fmt.Sprintf("%d CONN %s %s up\n%d CONN %[2]s %[3]s down\n", at, a, b, at+10)
}

// toOwnTopics is the lines of a trace for messages that are each of another stream.
func toOwnTopics(at int, from string, count int) string {
	var lines strings.Builder
	for i := range count {
		fmt.Fprintf(&lines, "%d PUB P %s topic-%d-%d 10\n", at, from, at, i)
	}
	return lines.String()
}

func TestSimulatedExchangesCostWhatRealOnesDo(t *testing.T) {
	// Real nodes are about 3% dearer, in pings and extra packets. By chance they may also open one more connection.
	const within = 0.1
	relayed := meeting(10, "a", "b") + meeting(100, "b", "c") + meeting(200, "c", "a")
	for name, trace := range map[string]string{
		"no message":       relayed,
		"a short message":  "1 C M a c 100\n" + relayed,
		"a long message":   "1 C M a c 300000\n" + relayed,
		"a stream":         strings.Repeat("1 C M a c 100\n", 100) + relayed,
		"a topic":          "0 SUB b news\n0 SUB c news\n" + strings.Repeat("1 PUB P a news 100\n", 100) + relayed,
		"a stream of each": toOwnTopics(1, "a", 100) + relayed,
	} {
		for _, policy := range []string{"adaptive", "epidemic"} {
			s, options := scenarioOf(t, trace), plainOptions(policy)
			simulated, daemons := simulate(t, s, options), replayOnDaemons(t, s, options)
			control := figures{simulated.controlBytes, daemons.controlBytes}
			t.Logf("%s under %s: control bytes %v", name, policy, control)
			sameMessages := simulated.delivered == daemons.delivered && simulated.transfers == daemons.transfers
			if !sameMessages || !control.within(within) {
				t.Errorf("%s under %s: the simulator has %+v, and real nodes %+v", name, policy, simulated, daemons)
			}
		}
	}
}

func TestSimulatedSketchesCostWhatRealOnesDo(t *testing.T) {
	// A real sketch's length is a matter of chance, so the test takes the mean of many.
	const meetings, within = 80, 0.1
	for _, differences := range []int{2, 20, 100} {
		// The two nodes would offer each other 200 messages that both have. Each also has some that the other lacks and
		// is never offered, because their one subscriber has them. So each later meeting is a sketch each way, and
		// little else.
		first := "0 SUB x left\n0 SUB y right\n" + toOwnTopics(1, "a", 200) +
			strings.Repeat("1 PUB P a left 1\n1 PUB P b right 1\n", differences/2) +
			meeting(10, "a", "x") + meeting(10, "b", "y") + meeting(50, "a", "b")
		var later strings.Builder
		for i := range meetings {
			// Without one new message, the two would not call each other at all.
			later.WriteString(toOwnTopics(100*(i+1)-1, "a", 1) + meeting(100*(i+1), "a", "b"))
		}
		cost := func(run func(*testing.T, *sim.Scenario, sim.Options) outcome) int64 {
			with := run(t, scenarioOf(t, first+later.String()), plainOptions("epidemic"))
			without := run(t, scenarioOf(t, first), plainOptions("epidemic"))
			return (with.controlBytes - without.controlBytes) / meetings
		}
		each := figures{cost(simulate), cost(replayOnDaemons)}
		t.Logf("%d differences: bytes for each meeting %v", differences, each)
		if !each.within(within) {
			t.Fail()
		}
	}
}

func TestSimulatedMessagesTakeTheRoomThatRealOnesDo(t *testing.T) {
	// The times in a message's record are encoded in more bytes or fewer as they grow.
	const within = 0.01
	lines := []string{"C M a b 0", "C M a b 1000", "C M a b 200000", "PUB P a news 1", "PUB P a news 70000"}
	for _, line := range lines {
		s, options := scenarioOf(t, strings.Repeat("10 "+line+"\n", 3)), plainOptions("direct")
		room := figures{simulate(t, s, options).fullest, replayOnDaemons(t, s, options).fullest}
		if !room.within(within) {
			t.Errorf("%s: the simulator's bytes against a real buffer's are %v", line, room)
		}
	}
}
