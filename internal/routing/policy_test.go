package routing

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/testkit/golden"
)

func messageTo(nodes ...int) *Message {
	m := &Message{Priority: defaultPriority, Remaining: 24 * time.Hour}
	for _, node := range nodes {
		m.Targets = append(m.Targets, key(node))
	}
	return m
}

func offers(p Policy, now time.Duration, peer int, m *Message) bool {
	_, ok := p.Offer(now, key(peer), m)
	return ok
}

func TestSimplePolicies(t *testing.T) {
	for name, want := range map[string][4]bool{
		"direct": {}, "epidemic": {true, true, true, false}, "sociable": {true, false, false, false},
	} {
		p, err := New(name, key(0))
		if err != nil || p.Name() != name {
			t.Fatal(p, err)
		}
		before := p.Generation(key(1))
		p.Heard(0, Neighbour{Node: key(1), Sociable: true, Candidate: true})
		p.Heard(0, Neighbour{Node: key(2), Sociable: true})
		got := [4]bool{
			offers(p, 0, 1, &Message{Ours: true}), offers(p, 0, 2, &Message{Ours: true}),
			offers(p, 0, 1, &Message{}), offers(p, 0, 1, &Message{Ours: true, Spare: true}),
		}
		if got != want || name == "sociable" && p.Generation(key(1)) == before {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
	if _, err := New("flood", 0); err == nil || !strings.Contains(err.Error(), "epidemic") {
		t.Errorf("got %v", err)
	}
}

// meet brings two nodes together for a moment, two hours after whatever came before.
func (m *mesh) meet(a, b int, together func()) {
	m.now += 2 * time.Hour
	m.link(a, b, true)
	m.run(time.Second)
	if together != nil {
		together()
	}
	m.link(a, b, false)
}

// acquainted has node 1 meet node 2 often, and node 0 meet everyone else.
func acquainted(t *testing.T) *mesh {
	m := newMesh(t, 10)
	for range 4 {
		for peer := 3; peer < 9; peer++ {
			m.meet(0, peer, nil)
		}
		m.meet(1, 2, nil)
		m.meet(0, 1, nil)
	}
	return m
}

func TestALastTicketGoesOnlyToABetterCarrier(t *testing.T) {
	m := acquainted(t)
	carrier, message := m.nodes[0], messageTo(2)
	m.meet(0, 3, func() {
		if offers(carrier, m.now, 3, message) {
			t.Error("offered to a node that never meets the target")
		}
		message.Copy.Tickets = 2
		if !offers(carrier, m.now, 3, message) {
			t.Error("a spare ticket was not used")
		}
		message.Copy.Tickets = 1
	})
	m.meet(0, 1, func() {
		worthMoreThere := carrier.PeerScale(m.now, key(1), message) > carrier.Scale(m.now, message)
		if !offers(carrier, m.now, 1, message) || !worthMoreThere {
			t.Error("the target's friend is not preferred")
		}
		message.Copy = carrier.Settle(m.now, key(1), message, Stored)
		if offers(carrier, m.now, 1, message) {
			t.Error("offered again to a node that has held it")
		}
		allocations := testing.AllocsPerRun(10, func() { carrier.Offer(m.now, key(1), message) })
		if allocations > 0 {
			t.Errorf("an offer allocates %v times", allocations)
		}
	})
}

func TestSociabilityDecidesWhereNobodyHasMetTheTarget(t *testing.T) {
	m := acquainted(t)
	carrier := m.nodes[0]
	carrier.Tick(m.now, Self{Score: 2})
	m.meet(0, 3, func() {
		for _, message := range []*Message{messageTo(9), messageTo()} {
			for beacon, want := range map[Neighbour]bool{
				{Score: 9}: false, {Sociable: true, Score: 1}: false, {Sociable: true, Score: 9}: true,
			} {
				beacon.Node = key(3)
				carrier.Heard(m.now, beacon)
				if offers(carrier, m.now, 3, message) != want {
					t.Errorf("%+v: want %v", beacon, want)
				}
			}
		}
	})
}

func TestNothingIsSprayedForATargetWithinReach(t *testing.T) {
	m := chain(t, 4, 0)
	message := messageTo(3)
	message.Copy = m.nodes[1].Originate(m.now, message)
	keep, _ := m.nodes[1].Split(m.now, key(2), message)
	if offers(m.nodes[1], m.now, 0, message) || keep != message.Copy {
		t.Errorf("a copy went the wrong way, or tickets were spent: %+v", keep)
	}
}

func TestPriorityBuysTickets(t *testing.T) {
	carrier, message := acquainted(t).nodes[0], messageTo(2)
	var tickets [10]uint8
	for message.Priority = 0; message.Priority < 10; message.Priority++ {
		tickets[message.Priority] = carrier.Originate(0, message).Tickets
	}
	if tickets[0] < 2 || tickets[4] < 2*tickets[0] || tickets[9] <= 2*tickets[4] {
		t.Errorf("tickets by priority: %v", tickets)
	}
}

func TestCutContactsNeitherLoseNorDoubleTickets(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const size, tickets = 5, 40
		m := newMesh(t, size)
		held := map[int]Copy{0: {Tickets: tickets}}
		contact := func(giver, taker int, arrives, answered bool) {
			state, has := held[giver]
			if !has || giver == taker {
				return
			}
			policy, message := m.nodes[giver], messageTo(size)
			answer := AlreadyHeld
			message.Copy = state
			policy.Heard(0, Neighbour{Node: key(taker)})
			if _, has := held[taker]; !has {
				var give Copy
				message.Copy, give = policy.Split(0, key(taker), message)
				answer = Refused
				if arrives {
					held[taker], answer = give.Received(), Stored
				}
			}
			held[giver] = message.Copy
			if answered {
				held[giver] = policy.Settle(0, key(taker), message, answer)
			}
		}
		// Each node hears from one giver only: a copy that came by another way would confirm a loan that never
		// arrived.
		giverOf := func(taker int) int { return (taker - 1) / 2 }
		for _, taker := range rapid.SliceOf(rapid.IntRange(1, size-1)).Draw(t, "takers") {
			contact(giverOf(taker), taker, rapid.Bool().Draw(t, "arrives"), rapid.Bool().Draw(t, "answered"))
		}
		for taker := 1; taker < size; taker++ {
			contact(giverOf(taker), taker, true, true)
		}
		total := 0
		for _, c := range held {
			total += int(c.Tickets)
		}
		if total != tickets {
			t.Fatalf("%d tickets in %+v", total, held)
		}
	})
}

func TestALoanIsRepeatedAndInTheEndTakenBack(t *testing.T) {
	m := acquainted(t)
	carrier, message := m.nodes[0], messageTo(2)
	message.Copy.Tickets = 2
	for range 2 {
		m.meet(0, 3, func() {
			offered := offers(carrier, m.now, 3, message)
			var give Copy
			message.Copy, give = carrier.Split(m.now, key(3), message)
			if !offered || give.Tickets != 1 || message.Copy.Tickets != 1 {
				t.Errorf("offered %v, kept %+v, gave %+v", offered, message.Copy, give)
			}
		})
	}
	m.meet(0, 4, func() {
		for age, want := range map[time.Duration]bool{5 * time.Hour: false, 7 * time.Hour: true} {
			message.Age, message.Remaining = age, 24*time.Hour-age
			if offers(carrier, m.now, 4, message) != want {
				t.Errorf("at an age of %v, want the loan taken back: %v", age, want)
			}
		}
	})
}

func TestLearningSurvivesARestart(t *testing.T) {
	m := acquainted(t)
	before, after := m.nodes[0], newAdaptive(key(0))
	saved := before.AppendSnapshot(m.now, nil)
	asSaved := func() bool { return bytes.Equal(after.AppendSnapshot(m.now, nil), saved) }
	err := after.Restore(m.now, saved)
	if err != nil || !asSaved() || after.utilities.of(key(3)) < 0.5 {
		t.Errorf("%v; restored %+v", err, after.utilities)
	}
	err = after.Restore(m.now, saved[:len(saved)-1])
	if err == nil || !asSaved() {
		t.Errorf("a damaged snapshot gave %v, or changed something", err)
	}
}

func TestWhatIsLearnedIsBounded(t *testing.T) {
	a := acquainted(t).nodes[0]
	for node := 100; node < 3000; node++ {
		a.Heard(100*time.Hour, Neighbour{Node: key(node)})
		a.followPaths(200*time.Hour, a.neighbours[key(100)])
		if node > 1000 && node%2 == 0 {
			a.Lost(100*time.Hour, key(node))
		}
	}
	gossip, saved := a.AppendGossip(100*time.Hour, key(100), nil), a.AppendSnapshot(0, nil)
	if len(a.neighbours) > maxNeighbours || len(a.utilities.rows) != maxUtilities {
		t.Errorf("%d neighbours, %d utilities", len(a.neighbours), len(a.utilities.rows))
	}
	if len(gossip) > MaxGossip || len(saved) > MaxSnapshot {
		t.Errorf("%d bytes of gossip, %d of snapshot", len(gossip), len(saved))
	}
	if a.utilities.of(key(3)) == 0 {
		t.Error("strangers pushed out a friend")
	}
}

func TestLevels(t *testing.T) {
	for l := range level(math.MaxUint8) {
		if levelOf(l.utility()) != l || l.utility() >= (l+1).utility() {
			t.Errorf("level %d is %v", l, l.utility())
		}
	}
	if levelOf(1) != math.MaxUint8 || levelOf(faintest) == 0 {
		t.Error("the scale does not span the utilities")
	}
}

func TestFormats(t *testing.T) {
	m := chain(t, 3, 1)
	state := Copy{Hops: 1, Handed: 2, Tickets: 3, Lent: 4, LentAt: 5, Borrower: 6, Best: 7 << 40}
	encoded, _ := state.MarshalMsg(nil)
	golden.Check(t, "copy", encoded)

	listener := m.nodes[3]
	gossip := golden.Read(t, "gossip", m.nodes[1].AppendGossip(m.now, key(3), nil))
	if err := listener.Learn(m.now, key(1), gossip); err != nil {
		t.Fatal(err)
	}
	via, _ := listener.nextHop(key(2))
	if via != key(1) || listener.neighbours[key(1)].ratings.of(key(0)) != meetingGain {
		t.Errorf("learned %+v", listener.neighbours[key(1)])
	}
	err := listener.Restore(m.now, golden.Read(t, "snapshot", m.nodes[0].AppendSnapshot(m.now, nil)))
	if err != nil || listener.utilities.of(key(1)) != meetingGain {
		t.Errorf("restored %+v, %v", listener.utilities, err)
	}
}

func FuzzGossipSnapshotAndCopy(f *testing.F) {
	seed := newAdaptive(key(1))
	seed.Heard(0, Neighbour{Node: key(2)})
	state, _ := (&Copy{Tickets: 255, Lent: 255, Borrower: shortKey(key(1))}).MarshalMsg(nil)
	f.Add(seed.AppendGossip(0, key(0), nil), seed.AppendSnapshot(0, nil), state)
	f.Fuzz(func(t *testing.T, gossip, saved, state []byte) {
		a, message := newAdaptive(key(0)), messageTo(2, 3)
		_, _ = message.Copy.UnmarshalMsg(state)
		_ = a.Restore(time.Hour, saved)
		_ = a.Learn(time.Hour, key(1), gossip)
		a.Offer(time.Hour, key(1), message)
		keep, _ := a.Split(time.Hour, key(1), message)
		if int(keep.Tickets)+int(keep.Lent) > int(message.Copy.Tickets)+int(message.Copy.Lent) {
			t.Errorf("%+v became %+v", message.Copy, keep)
		}
		if scale := a.Scale(time.Hour, message); !(scale > 0 && scale <= 1) {
			t.Errorf("the scale is %v", scale)
		}
		if err := newAdaptive(key(4)).Learn(0, key(0), a.AppendGossip(time.Hour, key(4), nil)); err != nil {
			t.Errorf("it now tells others: %v", err)
		}
	})
}

func BenchmarkOffer(b *testing.B) {
	a, message := newAdaptive(key(0)), messageTo(500)
	for node := 1; node < 200; node++ {
		a.Heard(0, Neighbour{Node: key(node)})
	}
	for b.Loop() {
		a.Offer(time.Hour, key(1), message)
	}
}
