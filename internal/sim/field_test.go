package sim

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const day = 24 * time.Hour

func generate(t fataler, f Field) *Scenario {
	s, err := f.Generate()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestAFieldIsRepeatableAndEveryLinkComesUpAndGoesDownInTurn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		minutes := func(label string, least, most int) time.Duration {
			return time.Duration(rapid.IntRange(least, most).Draw(t, label)) * time.Minute
		}
		f := Field{
			Shape: rapid.SampledFrom(Shapes()).Draw(t, "shape"), Seed: rapid.Uint64().Draw(t, "seed"),
			Sites: rapid.IntRange(2, 12).Draw(t, "sites"), Size: rapid.IntRange(1, 4).Draw(t, "size"),
			Trip: minutes("trip", 10, 120), Stay: minutes("stay", 1, 200), Replace: minutes("replace", 0, 600),
			Duration: day,
		}
		if f.Shape == River || f.Shape == Trail {
			f.Replace = 0
		}
		s := generate(t, f)
		if len(s.Contacts) == 0 || !reflect.DeepEqual(s, generate(t, f)) {
			t.Fatalf("%d contacts, or others the second time", len(s.Contacts))
		}
		up := map[[2]int32]bool{}
		var now time.Duration
		for _, c := range s.Contacts {
			pair := [2]int32{min(c.A, c.B), max(c.A, c.B)}
			if c.A == c.B || int(pair[1]) >= s.Nodes || c.At < now || c.At > f.Duration || up[pair] == c.Up {
				t.Fatalf("%+v among %d nodes, after %v", c, s.Nodes, now)
			}
			up[pair], now = c.Up, c.At
		}
	})
}

func TestNothingTravelsUpARiver(t *testing.T) {
	s := generate(t, Field{Shape: River, Sites: 5, Size: 1, Trip: time.Hour, Stay: time.Minute, Duration: day})
	for name, c := range map[string]struct{ from, to, possible int32 }{"down": {0, 4, 1}, "up": {3, 2, 0}} {
		s.Messages = []Message{{From: c.from, To: c.to}}
		if r := run(t, s, Options{Policy: "direct", TTL: day, Buffer: 1e6, Rate: 1e6}); r.Possible != int(c.possible) {
			t.Errorf("%s: %d possible", name, r.Possible)
		}
	}
}

func TestAReplacedCarrierIsANewNode(t *testing.T) {
	f := Field{Shape: Line, Sites: 2, Size: 1, Trip: time.Hour, Stay: time.Minute, Duration: 10 * day}
	lasting := generate(t, f).Nodes
	f.Replace = day
	if replaced := generate(t, f).Nodes; lasting != 3 || replaced < 9 || replaced > 22 {
		t.Errorf("%d nodes, and %d when the ferry is replaced daily", lasting, replaced)
	}
}

func TestAMistakenFieldIsRefused(t *testing.T) {
	for want, mistake := range map[string]func(*Field){
		"line, tree":       func(f *Field) { f.Shape = "star" },
		"at least 2 sites": func(f *Field) { f.Sites = 1 },
		"a minute":         func(f *Field) { f.Trip = time.Second },
		"none to replace":  func(f *Field) { f.Replace = day },
		"too large":        func(f *Field) { f.Duration = MaxTime },
	} {
		f := Field{Shape: Trail, Sites: 5, Size: 1, Trip: time.Hour, Stay: time.Minute, Duration: day}
		mistake(&f)
		if _, err := f.Generate(); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%+v gave %v", f, err)
		}
	}
}
