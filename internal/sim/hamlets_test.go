//go:build !race

package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// drawHamlets returns a month of up to three hamlets in a row, with a ferry between each pair. Each has 12 to 31
// people, who meet one to three others a day by chance.
func drawHamlets(t fataler, seed uint64) (*Scenario, Options) {
	const month, stay = 30 * day, 5 * time.Minute
	random := rand.New(rand.NewPCG(seed, 5))
	table := &timetable{Field: Field{Duration: month}, random: random}

	var hamlets [][]int
	for range 1 + random.IntN(3) {
		people := make([]int, 12+random.IntN(20))
		for i := range people {
			people[i] = table.newNode()
		}
		hamlets = append(hamlets, people)
	}
	residents := table.scenario.Nodes
	anyOf := func(people []int) int { return people[random.IntN(len(people))] }

	meetingsInDay := 1 + random.IntN(3)
	for _, people := range hamlets {
		gap := 2 * day / time.Duration(meetingsInDay*len(people))
		for at := table.below(gap); at < month; at += table.about(gap) {
			if a, b := anyOf(people), anyOf(people); a != b {
				table.meet(a, b, at, stay)
			}
		}
	}
	for i := 1; i < len(hamlets); i++ {
		ferry := table.newNode()
		for at, stop := table.below(day), 0; at < month; at, stop = at+table.about(day/2), stop+1 {
			table.meet(anyOf(hamlets[i-stop%2]), ferry, at, stay)
		}
	}

	s := &table.scenario
	slices.SortStableFunc(s.Contacts, func(a, b Contact) int { return cmp.Compare(a.At, b.At) })
	traffic := Traffic{
		Count: 300, Size: 10_000, Topics: 3 * random.IntN(2), Subscribers: 3, Among: residents, Over: month, Seed: seed,
	}
	if err := traffic.AddTo(s); err != nil {
		t.Fatal(err)
	}
	return s, Options{TTL: time.Duration(4+random.IntN(9)) * day, Buffer: bufferBytes[usual], Rate: traceRate}
}

// Where everything is chance, any copy that is saved may be the one that would have arrived. So single runs scatter,
// and they are judged together.
func TestHamletsGetTheirMessagesWhereverEpidemicDoesOnTheWhole(t *testing.T) {
	first, last := seedRange(t)
	var all comparison
	for seed := first; seed <= last; seed++ {
		s, options := drawHamlets(t, seed)
		c := compare(t, s, options)
		all.add(c)
		if c.delivered() < 0.98 {
			t.Logf("seed %d: %v", seed, c)
		}
	}
	t.Log(all)
	if all.delivered() < 0.98 || all.transfers() > 1 {
		t.Error("it falls short")
	}
}
