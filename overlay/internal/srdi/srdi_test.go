package srdi

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/overlay/id"
)

func TestReplicaAgreesWithJXSE(t *testing.T) {
	for value, want := range map[string][3]int{"pipeC1": {0, 2, 20}, "nosuch": {1, 4, 47}} {
		key := Key{"Adv", "Name", value}
		if got := [3]int{Replica(key, 3), Replica(key, 10), Replica(key, 100)}; got != want {
			t.Errorf("%s: got %v, want %v", value, got, want)
		}
	}
}

func TestReplicaIsInTheView(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(1, 300).Draw(t, "n")
		if rank := Replica(Key{Value: rapid.String().Draw(t, "value")}, n); rank < 0 || rank >= n {
			t.Fatal(rank)
		}
	})
}

func TestFind(t *testing.T) {
	now, index := time.Now(), newTable()
	index.put("a", Key{"T", "F", "north"}, record{expires: now.Add(time.Hour)})
	index.put("b", Key{"T", "F", "northeast"}, record{expires: now.Add(time.Hour)})
	index.put("expired", Key{"T", "F", "north"}, record{expires: now})
	index.put("other", Key{"T", "G", "north"}, record{expires: now.Add(time.Hour)})
	for pattern, want := range map[string][]id.ID{
		"north":  {"a"},
		"north*": {"a", "b"},
		"*east":  {"b"},
		"*the*":  {"b"},
		"*":      {"a", "b"},
		"nor":    nil,
	} {
		if got := index.find(Key{"T", "F", pattern}, now); !slices.Equal(got, want) {
			t.Errorf("%s: %v", pattern, got)
		}
	}
}

func TestTableIsLimitedAndEmptiesFully(t *testing.T) {
	index := newTable()
	for peer := range maxEntries/maxEntriesPerPeer + 1 {
		for n := range maxEntriesPerPeer + 1 {
			index.put(id.ID(fmt.Sprint(peer)), Key{Value: fmt.Sprint(n)}, record{})
		}
	}
	if index.size != maxEntries || len(index.records["0"]) != maxEntriesPerPeer {
		t.Fatalf("%d entries, %d of one peer", index.size, len(index.records["0"]))
	}
	index.removeIf(func(record) bool { return true })
	if index.size+len(index.publishers)+len(index.records) != 0 {
		t.Fatalf("left behind: %d, %d, %d", index.size, len(index.publishers), len(index.records))
	}
}

func TestOldRendezvousCannotWithdrawAnEdgeThatMoved(t *testing.T) {
	x, key := &Index{table: newTable()}, Key{"T", "F", "v"}
	x.apply("edge", "old", Entry{key, time.Hour})
	x.apply("edge", "new", Entry{key, time.Hour})
	x.apply("edge", "old", Entry{Key: key})
	if len(x.Publishers(key)) != 1 {
		t.Fatal("the old rendezvous withdrew it")
	}
	x.apply("edge", "new", Entry{Key: key})
	if len(x.Publishers(key)) != 0 {
		t.Fatal("the new rendezvous could not withdraw it")
	}
}
