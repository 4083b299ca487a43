package routing

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

type fataler interface{ Fatalf(string, ...any) }

// mesh is a network of adaptive nodes, numbered from 0, that beacon and gossip as daemons do.
type mesh struct {
	t       fataler
	now     time.Duration
	nodes   []*adaptive
	links   map[[2]int]bool
	gossips int
	largest int
	deaf    bool // gossip is lost
}

func key(node int) uint64 { return uint64(node+1) * 0x9e3779b97f4a7c15 }

func newMesh(t fataler, size int) *mesh {
	m := &mesh{t: t, links: make(map[[2]int]bool)}
	for i := range size {
		m.nodes = append(m.nodes, newAdaptive(key(i)))
	}
	return m
}

func (m *mesh) link(a, b int, up bool) {
	if a == b {
		return
	}
	m.links[[2]int{a, b}], m.links[[2]int{b, a}] = up, up
	if !up {
		m.nodes[a].Lost(m.now, key(b))
		m.nodes[b].Lost(m.now, key(a))
	}
}

func (m *mesh) eachLink(visit func(a, b int)) {
	for a := range m.nodes {
		for b := range m.nodes {
			if m.links[[2]int{a, b}] {
				visit(a, b)
			}
		}
	}
}

func (m *mesh) run(span time.Duration) {
	for end := m.now + span; m.now < end; m.now += time.Second {
		m.eachLink(func(a, b int) { m.nodes[b].Heard(m.now, Neighbour{Node: key(a), Hint: m.nodes[a].Hint()}) })
		for before, rounds := -1, 0; before != m.gossips; rounds++ {
			before = m.gossips
			if rounds > 100 {
				m.t.Fatalf("the gossip does not die down")
			}
			m.eachLink(m.tellNews)
		}
	}
}

func (m *mesh) tellNews(a, b int) {
	if !m.nodes[a].HasNews(m.now, key(b)) {
		return
	}
	gossip := m.nodes[a].AppendGossip(m.now, key(b), nil)
	m.gossips, m.largest = m.gossips+1, max(m.largest, len(gossip))
	if m.deaf {
		return
	}
	if err := m.nodes[b].Learn(m.now, key(a), gossip); err != nil {
		m.t.Fatalf("%v", err)
	}
}

// routed follows the next hops from one node to another.
func (m *mesh) routed(from, to int) bool {
	message := Message{Targets: []uint64{key(to)}, Remaining: time.Hour}
	for range m.nodes {
		next := -1
		for peer := range m.nodes {
			if rank, _ := m.nodes[from].Offer(m.now, key(peer), &message); rank == nextHopPreference {
				next = peer
			}
		}
		from = next
		if next < 0 || next == to {
			return next == to
		}
	}
	m.t.Fatalf("the route to %d loops", to)
	return false
}

func (m *mesh) connected(from int, seen map[int]bool) map[int]bool {
	seen[from] = true
	for to := range m.nodes {
		if m.links[[2]int{from, to}] && !seen[to] {
			m.connected(to, seen)
		}
	}
	return seen
}

func TestRoutesMatchTheNetworkAfterAnyChanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, node := newMesh(t, 8), rapid.IntRange(0, 7)
		change := rapid.SampledFrom([]string{"up", "up", "up", "down", "down", "restart", "unheard"})
		for range rapid.IntRange(1, 60).Draw(t, "changes") {
			a, b := node.Draw(t, "a"), node.Draw(t, "b")
			switch change.Draw(t, "change") {
			case "up":
				m.link(a, b, true)
			case "down":
				m.link(a, b, false)
			case "restart":
				m.nodes[a] = newAdaptive(key(a))
			case "unheard":
				m.nodes[a].Lost(m.now, key(b))
			}
			m.run(time.Duration(rapid.IntRange(0, 6).Draw(t, "wait")) * time.Second)
		}
		m.run(2*probationLimit + time.Minute)
		for a := range m.nodes {
			connected := m.connected(a, map[int]bool{})
			for b := range m.nodes {
				if a != b && m.routed(a, b) != connected[b] {
					t.Fatalf("%d to %d: connected is %v, but routed is not", a, b, connected[b])
				}
			}
		}
		settled := m.gossips
		m.run(30 * time.Second)
		if m.gossips != settled {
			t.Fatalf("%d more pieces of gossip in a network at rest", m.gossips-settled)
		}
	})
}

func chain(t *testing.T, length, spare int) *mesh {
	m := newMesh(t, length+spare)
	for i := 1; i < length; i++ {
		m.link(i-1, i, true)
	}
	m.run(5 * time.Second)
	return m
}

func TestAChainIsRoutedInSecondsAndAgainWhenRejoined(t *testing.T) {
	m := chain(t, 20, 0)
	if !m.routed(0, 19) || m.largest > 400 {
		t.Fatalf("routed: %v, with gossip of up to %d bytes", m.routed(0, 19), m.largest)
	}
	m.link(9, 10, false)
	m.link(0, 19, true)
	m.run(5 * time.Second)
	if !m.routed(9, 10) || !m.routed(10, 9) {
		t.Fatal("there is no route the other way round")
	}
}

func TestAFlappingLinkLeavesTheRestAlone(t *testing.T) {
	m := chain(t, 10, 1)
	broken := 0
	for flap := range 200 {
		m.link(5, 10, flap%2 == 0)
		for range 4 {
			m.run(time.Second)
			if flap >= 100 && !m.routed(0, 9) {
				broken++
			}
		}
	}
	if broken > 20 {
		t.Errorf("the chain had no route for %d seconds of 400", broken)
	}
}

func TestACrowdInOneRoomIsQuiet(t *testing.T) {
	const size = 20
	m := newMesh(t, size)
	for a := range size {
		for b := range a {
			m.link(a, b, true)
		}
	}
	m.run(5 * time.Second)
	if want := size * (size - 1); m.gossips != want {
		t.Errorf("%d pieces of gossip, want one each way on each link: %d", m.gossips, want)
	}
	m.gossips = 0
	for b := range size {
		m.link(0, b, false)
	}
	m.run(10 * time.Second)
	if m.gossips > 0 {
		t.Errorf("%d pieces of gossip about a departure that everyone saw", m.gossips)
	}
	for hour := range 48 {
		m.now += time.Hour
		if hour == 24 {
			m.gossips = 0
		}
		m.run(time.Second)
	}
	if m.gossips > 0 {
		t.Errorf("%d pieces of gossip on the second day", m.gossips)
	}
}

func TestGossipThatWasLostIsRepeated(t *testing.T) {
	m := chain(t, 3, 1)
	m.link(2, 3, true)
	m.deaf = true
	m.run(5 * time.Second)
	m.deaf = false
	if m.routed(0, 3) {
		t.Fatal("routed without gossip")
	}
	m.run(10 * time.Second)
	if !m.routed(0, 3) || !m.routed(3, 0) {
		t.Error("the new node is still not routed")
	}
}
