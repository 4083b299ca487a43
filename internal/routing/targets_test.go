package routing

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// seeded runs a property on the same few thousand random cases every time.
func seeded(t *testing.T, property func(random *rand.Rand)) {
	t.Helper()
	for seed := range uint64(2000) {
		property(rand.New(rand.NewPCG(seed, 0)))
		if t.Failed() {
			t.Fatalf("with the seed %d", seed)
		}
	}
}

func coin(random *rand.Rand) bool { return random.IntN(2) == 0 }

func receiptsFrom(a *Audience, signers ...uint64) func(place int) bool {
	return func(place int) bool { return slices.Contains(signers, a.Nodes[place]) }
}

func TestAQueueMessageAlwaysHasItsTarget(t *testing.T) {
	const self, origin = 1, 2
	for _, node := range []uint64{self, 3} {
		var a Audience
		a.SetQueue(self, origin, node)
		m := Message{Topic: "left over", Targets: []uint64{8, 9}, Spare: true}
		a.Address(&m, true, receiptsFrom(&a, node))
		if !slices.Equal(m.Targets, []uint64{node}) || m.Spare || m.Topic != "" || m.Origin != origin {
			t.Errorf("to node %d: %+v", node, m)
		}
		if a.WantedHere != (node == self) {
			t.Errorf("to node %d: wanted here is %v", node, a.WantedHere)
		}
	}
}

func TestWhomATopicMessageIsFor(t *testing.T) {
	const self, origin = 1, 2
	for name, c := range map[string]struct {
		subscribers, receipts       []uint64
		wantedHere, delivered, ours bool
		targets                     []uint64
		spare                       bool
	}{
		"no subscriber is known":     {},
		"only the origin subscribes": {subscribers: []uint64{origin}},
		"one of two has it":          {subscribers: []uint64{3, 4}, receipts: []uint64{3}, targets: []uint64{4}},
		"both have it":               {subscribers: []uint64{3, 4}, receipts: []uint64{3, 4}, spare: true},
		"not yet delivered here":     {subscribers: []uint64{self}, wantedHere: true},
		"delivered here":             {subscribers: []uint64{self}, wantedHere: true, delivered: true, spare: true},
		"its subscriber has gone":    {delivered: true},
		"delivered on its origin":    {wantedHere: true, delivered: true, ours: true},
		"delivered here, and wanted elsewhere": {
			subscribers: []uint64{self, 3}, wantedHere: true, delivered: true, targets: []uint64{3},
		},
	} {
		var a Audience
		a.SetTopic(self, origin, "news", c.subscribers, c.wantedHere)
		m := Message{Ours: c.ours}
		a.Address(&m, c.delivered, receiptsFrom(&a, c.receipts...))
		if !slices.Equal(m.Targets, c.targets) || m.Spare != c.spare || m.Topic != "news" || m.Origin != origin {
			t.Errorf("%s: %+v", name, m)
		}
	}
}

func TestEachReceiptTakesAwayItsSignerAndNobodyElse(t *testing.T) {
	const nodes = 8
	// Both are reused, so that anything left over from one case would show in the next.
	var a Audience
	var m Message
	seeded(t, func(random *rand.Rand) {
		self, origin := random.Uint64N(nodes), random.Uint64N(nodes)
		var subscribers, want []uint64
		for node := range uint64(nodes) {
			if coin(random) {
				continue
			}
			subscribers = append(subscribers, node)
			if node != self && node != origin {
				want = append(want, node)
			}
		}
		anyOthers := len(want) > 0
		a.SetTopic(self, origin, "news", subscribers, coin(random))
		var signers []uint64
		for _, signer := range random.Perm(nodes) {
			signers = append(signers, uint64(signer))
			want = slices.DeleteFunc(want, func(node uint64) bool { return node == uint64(signer) })
			a.Address(&m, false, receiptsFrom(&a, signers...))
			if !slices.Equal(m.Targets, want) || m.Spare != (anyOthers && len(want) == 0) {
				t.Errorf("subscribers %v, receipts from %v: %+v", subscribers, signers, m)
			}
		}
	})
}

func TestAnAudienceIsReusedWithoutAllocating(t *testing.T) {
	var a Audience
	var m Message
	subscribers := []uint64{3, 4, 5}
	allocations := testing.AllocsPerRun(10, func() {
		a.SetTopic(1, 2, "news", subscribers, false)
		a.Address(&m, false, func(place int) bool { return place == 0 })
		a.SetQueue(1, 2, 3)
	})
	if allocations > 0 {
		t.Errorf("it allocates %v times", allocations)
	}
}
