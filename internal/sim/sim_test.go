package sim

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/routing"
)

type fataler interface{ Fatal(...any) }

func parse(t fataler, text string) *Scenario {
	var r Reader
	if err := r.Read("trace", strings.NewReader(text)); err != nil {
		t.Fatal(err)
	}
	return r.Scenario()
}

func run(t fataler, s *Scenario, o Options) Result {
	result, err := Run(context.Background(), s, o)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

const relayed = `0 C M1 a c 1000
10 CONN a b up
20 CONN a b down
100 CONN b c up
110 CONN b c down
`

func TestStories(t *testing.T) {
	const twoContacts = "0 C M a b 300000\n10 CONN a b up\n12 CONN a b down\n20 CONN a b up\n22 CONN a b down"
	for name, c := range map[string]struct {
		trace, policy                          string
		wanted, possible, delivered, transfers int
	}{
		"carried":                {relayed, "adaptive", 1, 1, 1, 2},
		"not carried":            {relayed, "direct", 1, 1, 0, 0},
		"contacts out of turn":   {"0 C M a c 1\n1 CONN b c up\n2 CONN b c down\n3 CONN a b up", "epidemic", 1, 0, 0, 1},
		"expired":                {"0 C M a b 1\n3601 CONN a b up", "epidemic", 1, 0, 0, 0},
		"contact too short":      {"0 C M a b 60000\n1 CONN a b up\n1.5 CONN a b down", "direct", 1, 1, 0, 0},
		"resumed":                {twoContacts, "direct", 1, 1, 1, 1},
		"larger than the buffer": {"0 C M a b 2000000\n1 CONN a b up", "direct", 1, 1, 0, 0},
		"one name, spelt twice":  {"0 C M a zo\u00eb 1\n1 CONN a zoe\u0308 up", "direct", 1, 1, 1, 1},
		"to itself":              {"0 C M a a 1", "direct", 1, 1, 1, 0},
		"late subscribers":       {"0 PUB P a t 1\n1 CONN a b up\n9 CONN a b down\n50 SUB b t\n60 SUB c t\n70 CONN b c up\n4000 SUB d t\n0 SUB a t", "adaptive", 2, 2, 2, 2},
		"receipt stops a copy":   {relayed + "200 CONN c a up\n300 CONN a d up", "epidemic", 1, 1, 1, 2},
	} {
		r := run(t, parse(t, c.trace), Options{Policy: c.policy, TTL: time.Hour, Buffer: 1e6, Rate: 1e5})
		if r.Wanted != c.wanted || r.Possible != c.possible || r.Delivered != c.delivered || r.Transfers != c.transfers {
			t.Errorf("%s: got %+v", name, r)
		}
	}
}

func TestControlTrafficTakesTime(t *testing.T) {
	r := run(t, parse(t, "0 C M a b 0\n0 CONN a b up"), Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1000, Rate: 100})
	if r.MedianLatencyS < (TCPSetupBytes+NoiseBytes)/100 || r.MedianLatencyS > float64(r.ControlBytes)/100 {
		t.Errorf("got %+v", r)
	}
}

func TestAnyRunIsRepeatableAndWithinItsLimits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		s, err := Waypoint{Nodes: 8, Side: 300, Range: 50, Speed: 2, Pause: time.Minute, Duration: 20 * time.Minute, Seed: seed}.Generate()
		traffic := Traffic{Count: 20, Size: 100_000, Topics: rapid.IntRange(0, 2).Draw(t, "topics"), Subscribers: 3, Over: 20 * time.Minute, Seed: seed}
		if err != nil || traffic.AddTo(s) != nil {
			t.Fatal(err)
		}
		o := Options{
			Policy: rapid.SampledFrom(routing.Names()).Draw(t, "policy"), TTL: 5 * time.Minute,
			Buffer: rapid.Int64Range(1, 1e6).Draw(t, "buffer"), Rate: rapid.Int64Range(100, 1e5).Draw(t, "rate"),
		}
		r := run(t, s, o)
		if r.Delivered > r.Possible || r.Possible > r.Wanted || r.PeakBufferBytes > o.Buffer || !reflect.DeepEqual(r, run(t, s, o)) {
			t.Fatalf("got %+v", r)
		}
		for i, at := range r.DeliveryTimes {
			if at < r.PossibleTimes[i] {
				t.Fatalf("delivery %d came sooner than is possible", i)
			}
		}
	})
}

// Generated scenarios check that the defaults suit more than the recorded traces.
func TestAdaptiveKeepsUpWithEpidemicForLess(t *testing.T) {
	for name, c := range map[string]struct {
		generate func() (*Scenario, error)
		ttl      time.Duration
		cost     float64
	}{
		"villages": {Villages{Villages: 4, Size: 8, Ferries: 2, Trip: time.Hour, Stay: 10 * time.Minute, Duration: 36 * time.Hour}.Generate, 12 * time.Hour, 0.5},
		"waypoint": {Waypoint{Nodes: 50, Side: 3500, Range: 50, Speed: 1.2, Pause: 10 * time.Minute, Duration: 24 * time.Hour, Seed: 7}.Generate, 6 * time.Hour, 0.7},
	} {
		s, err := c.generate()
		if err != nil || (Traffic{Count: 200, Size: 50_000, Over: s.End(), Seed: 7}).AddTo(s) != nil {
			t.Fatal(err)
		}
		flood := run(t, s, Options{Policy: "epidemic", TTL: c.ttl, Buffer: 1e9, Rate: 250e3})
		ours := run(t, s, Options{Policy: "adaptive", TTL: c.ttl, Buffer: 1e9, Rate: 250e3})
		delivered, cost := float64(ours.Delivered)/float64(flood.Delivered), float64(ours.Transfers)/float64(flood.Transfers)
		if t.Logf("%s: %.2f of the deliveries for %.2f of the transfers", name, delivered, cost); flood.Delivered < 190 || delivered < 0.95 || cost > c.cost {
			t.Fail()
		}
	}
}

func TestAFerryIsUsedByNodesThatWereSetUpTogether(t *testing.T) {
	const day, size = 24 * time.Hour, 10
	camp, _ := Villages{Villages: 2, Size: 2*size + 1, Trip: 1, Stay: day, Duration: day}.Generate()
	field, _ := Villages{Villages: 2, Size: size, Ferries: 1, Trip: time.Hour, Stay: time.Minute, Duration: day}.Generate()
	for _, c := range field.Contacts {
		c.At += day + time.Second
		camp.Contacts = append(camp.Contacts, c)
	}
	camp.Messages = []Message{{At: day + 90*time.Minute, From: 0, To: size}}
	if r := run(t, camp, Options{Policy: "adaptive", TTL: 2 * time.Hour, Buffer: 1e6, Rate: 1e6}); r.Delivered != 1 {
		t.Errorf("got %+v", r)
	}
}

func TestAFirstFerryNeedMeetOnlyOneNodeOfAnOldVillage(t *testing.T) {
	const trace = `0 CONN origin a up
0 CONN a b up
0 CONN b quay up
0 CONN pier far up
90000 C M origin far 100
90000 PUB P origin news 100
0 SUB far news
91000 CONN quay ferry up
91002 CONN quay ferry down
92000 CONN ferry pier up
92002 CONN ferry pier down`
	if r := run(t, parse(t, trace), Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1e6, Rate: 1e6}); r.Delivered != 2 {
		t.Errorf("got %+v", r)
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if _, err := Run(ctx, parse(t, relayed), Options{Policy: "direct", TTL: 1, Buffer: 1, Rate: 1}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestTracesAsPeopleSaveThem(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(relayed)
	var written strings.Builder
	if err := parse(t, relayed).Write(&written); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{
		wide, written.String(), "\ufeff# a comment\n\n" + relayed, strings.ReplaceAll(relayed, "\n", " \r\n"),
		strings.ReplaceAll(relayed, " ", "\t"), strings.ToLower(relayed), strings.ReplaceAll(relayed, "up", "UP wlan0 # met"),
	} {
		if got := parse(t, text); !reflect.DeepEqual(got, parse(t, relayed)) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"1,CONN,a,b,up": "separated by spaces", "1 CONN a b": "TIME CONN NODE NODE up|down", "1 CONN a a up": "two different",
		"1 CONN a b on": "up or down", "-1 SUB a t": "seconds", "NaN SUB a t": "seconds", "1,5 SUB a t": "seconds",
		"1700000000 SUB a t": "start of the trace", "1 C M a b 5kB": "bytes", "1 PUB P a my topic 5": "7 fields",
	} {
		err := new(Reader).Read("day.txt", strings.NewReader("\n"+line))
		if err == nil || !strings.HasPrefix(err.Error(), "day.txt, line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", line, err)
		}
	}
}

func FuzzTrace(f *testing.F) {
	f.Add(relayed + "0 SUB b t\n5 PUB P a t 70000\n")
	f.Fuzz(func(t *testing.T, text string) {
		var r Reader
		if r.Read("trace", strings.NewReader(text)) != nil {
			return
		}
		if s := r.Scenario(); s.End() < 30*24*time.Hour {
			if r := run(t, s, Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1e5, Rate: 1e4}); r.Delivered > r.Possible {
				t.Errorf("got %+v", r)
			}
		}
	})
}

func TestReportKeepsTextAsTextEvenWithNothingDelivered(t *testing.T) {
	for _, policy := range []string{"direct", "epidemic"} {
		r := run(t, parse(t, relayed), Options{Policy: policy, TTL: time.Hour, Buffer: 1e6, Rate: 1e6})
		page := Report("<script>", []Labelled{{"<b>", r}})
		if strings.Contains(page, "<script>") || strings.Contains(page, "<b>") || strings.Contains(page, "NaN") || !strings.Contains(page, "<polyline") {
			t.Errorf("got %s", page)
		}
		plot := xml.NewDecoder(strings.NewReader(page[strings.Index(page, "<svg") : strings.Index(page, "</svg>")+6]))
		var err error
		for err == nil {
			_, err = plot.Token()
		}
		if !errors.Is(err, io.EOF) {
			t.Error(err)
		}
	}
}

func BenchmarkThousandNodesForADay(b *testing.B) {
	s, err := Waypoint{Nodes: 1000, Side: 5000, Range: 50, Speed: 1.2, Pause: 10 * time.Minute, Duration: 24 * time.Hour, Seed: 1}.Generate()
	if err != nil || (Traffic{Count: 1000, Size: 10_000, Over: s.End(), Seed: 1}).AddTo(s) != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		run(b, s, Options{Policy: "adaptive", TTL: 24 * time.Hour, Buffer: 1e9, Rate: 250e3})
	}
}
