package routing

import (
	"bytes"
	"errors"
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
	_, use := p.Offer(now, key(peer), m)
	return use != NoUse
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
		p.Heard(0, Neighbour{Node: key(1), Candidate: true})
		p.Heard(0, Neighbour{Node: key(2)})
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
	var state Copy
	_, err := state.UnmarshalMsg(golden.Read(t, "copy", nil))
	if err != nil || state != (Copy{Hops: 1, Handed: 2, Tickets: 3, Best: 7 << 40}) {
		t.Errorf("the first release's state was read as %+v, %v", state, err)
	}
	encoded, _ := (&Copy{Hops: 1, Handed: 2, Tickets: 3, OneWay: true, Best: 7 << 40, Holders: 8 << 40}).MarshalMsg(nil)
	golden.Check(t, "copy-with-holders", encoded)

	listener := m.nodes[3]
	gossip := golden.Read(t, "gossip", m.nodes[1].AppendGossip(m.now, key(3), nil))
	if err := listener.Learn(m.now, key(1), gossip); err != nil {
		t.Fatal(err)
	}
	if listener.Give(m.now, key(1), messageTo(9)).Tickets != allTickets {
		t.Error("a node of the first release is given no tickets")
	}
	way, _ := listener.routeTo(key(2))
	if way.via != key(1) || listener.neighbours[key(1)].ratings.of(key(0)) != meetingGain {
		t.Errorf("learned %+v", listener.neighbours[key(1)])
	}
	err = listener.Restore(m.now, golden.Read(t, "snapshot", m.nodes[0].AppendSnapshot(m.now, nil)))
	if err != nil || listener.utilities.of(key(1)) != meetingGain {
		t.Errorf("restored %+v, %v", listener.utilities, err)
	}
}

func TestFormatsWithSightings(t *testing.T) {
	m := newMesh(t, 4)
	m.meet(1, 2, nil)
	m.meet(0, 1, nil)
	m.now += time.Hour
	teller := m.nodes[0]
	teller.Tick(m.now, Self{LowBattery: true})
	gossip := golden.Read(t, "gossip-with-sightings", teller.AppendGossip(m.now, key(3), nil))
	saved := golden.Read(t, "snapshot-with-sightings", teller.AppendSnapshot(m.now, nil))

	listener, restarted := m.nodes[3], newAdaptive(key(0))
	if err := errors.Join(listener.Learn(m.now, key(0), gossip), restarted.Restore(m.now, saved)); err != nil {
		t.Fatal(err)
	}
	for _, a := range []*adaptive{listener, restarted} {
		met, heardOf := a.utilities.about(key(1)), a.utilities.about(key(2))
		silence := m.now - heardOf.seen
		if met.far(m.now) || !heardOf.far(m.now) || silence < 3*time.Hour || silence > 4*time.Hour {
			t.Errorf("it knows %+v and %+v", met, heardOf)
		}
	}
	if n := listener.neighbours[key(0)]; !n.lowBattery || n.usesTickets() {
		t.Errorf("it learnt %+v", n)
	}
}

func TestASightingIsNeverFresherThanTheTruthNorMuchOlder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		age := time.Duration(rapid.Int64Range(int64(time.Minute), int64(40*24*time.Hour)).Draw(t, "age"))
		told := stepFor(age).age()
		if told < age || told > age+age/8 || stepFor(told) != stepFor(age) {
			t.Fatalf("%v is told as %v", age, told)
		}
	})
}

func FuzzGossipSnapshotAndCopy(f *testing.F) {
	seed := newAdaptive(key(1))
	seed.Heard(0, Neighbour{Node: key(2)})
	state, _ := (&Copy{Tickets: 255, OneWay: true, Best: 255, Holders: 255}).MarshalMsg(nil)
	f.Add(seed.AppendGossip(0, key(0), nil), seed.AppendSnapshot(0, nil), state)
	f.Fuzz(func(t *testing.T, gossip, saved, state []byte) {
		a, message := newAdaptive(key(0)), messageTo(2, 3)
		_, _ = message.Copy.UnmarshalMsg(state)
		_ = a.Restore(time.Hour, saved)
		_ = a.Learn(time.Hour, key(1), gossip)
		if preference, _ := a.Offer(time.Hour, key(1), message); !(preference >= 0 && preference <= nextHopPreference) {
			t.Errorf("the preference is %v", preference)
		}
		message.Copy = a.Give(time.Hour, key(1), message).Received()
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
