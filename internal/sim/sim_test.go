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

// anHour is the options of a run in which neither buffers nor links are short.
func anHour(policy string) Options {
	return Options{Policy: policy, TTL: time.Hour, Buffer: 1e6, Rate: 1e6}
}

func TestStories(t *testing.T) {
	// The message takes 3 s to send. Each contact is shorter, and its first second may pass before the nodes notice it.
	const twoContacts = "0 C M a b 300000\n10 CONN a b up\n12.9 CONN a b down\n20 CONN a b up\n22.9 CONN a b down"
	const outOfTurn = "0 C M a c 1\n1 CONN b c up\n2 CONN b c down\n3 CONN a b up"
	const lateSubscribers = `0 SUB a t
0 PUB P a t 1
1 CONN a b up
9 CONN a b down
50 SUB b t
60 SUB c t
70 CONN b c up
4000 SUB d t`
	// The link drops for too short a time for the nodes to notice.
	const briefGap = "0 C M a b 60000\n0 CONN a b up\n1 CONN a b down\n3 CONN a b up\n5 CONN a b down"
	type counts struct{ wanted, possible, delivered, transfers int }
	for name, c := range map[string]struct {
		trace, policy string
		want          counts
	}{
		"carried":                {relayed, "adaptive", counts{1, 1, 1, 2}},
		"not carried":            {relayed, "direct", counts{1, 1, 0, 0}},
		"contacts out of turn":   {outOfTurn, "epidemic", counts{1, 0, 0, 1}},
		"expired":                {"0 C M a b 1\n3601 CONN a b up", "epidemic", counts{1, 0, 0, 0}},
		"contact too short":      {"0 C M a b 60000\n1 CONN a b up\n1.5 CONN a b down", "direct", counts{1, 1, 0, 0}},
		"resumed":                {twoContacts, "direct", counts{1, 1, 1, 1}},
		"a brief gap":            {briefGap, "direct", counts{1, 1, 1, 1}},
		"larger than the buffer": {"0 C M a b 2000000\n1 CONN a b up", "direct", counts{1, 1, 0, 0}},
		"one name, spelt twice":  {"0 C M a zo\u00eb 1\n1 CONN a zoe\u0308 up", "direct", counts{1, 1, 1, 1}},
		"to itself":              {"0 C M a a 1", "direct", counts{1, 1, 1, 0}},
		"late subscribers":       {lateSubscribers, "adaptive", counts{2, 2, 2, 2}},
		"receipt stops a copy":   {relayed + "200 CONN c a up\n300 CONN a d up", "epidemic", counts{1, 1, 1, 2}},
	} {
		r := run(t, parse(t, c.trace), Options{Policy: c.policy, TTL: time.Hour, Buffer: 1e6, Rate: 1e5})
		got := counts{r.Wanted, r.Possible, r.Delivered, r.Transfers}
		if got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestControlTrafficTakesTime(t *testing.T) {
	const rate = 100
	o := Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1000, Rate: rate}
	r := run(t, parse(t, "0 C M a b 0\n0 CONN a b up\n60 CONN a b down"), o)
	if r.MedianLatencyS < (TCPSetupBytes+NoiseBytes)/rate || r.MedianLatencyS > float64(r.ControlBytes)/rate {
		t.Errorf("got %+v", r)
	}
}

func TestOneReceiptCoversAStream(t *testing.T) {
	// Node c hears of the deliveries only afterwards, so its contact costs what their receipts do.
	const delivery, news = "10 CONN a b up\n20 CONN a b down\n", "100 CONN b c up\n110 CONN b c down\n"
	costOfNews := func(messages int) int64 {
		sent := strings.Repeat("0 C M a b 1\n", messages)
		without := run(t, parse(t, sent+delivery), anHour("direct"))
		with := run(t, parse(t, sent+delivery+news), anHour("direct"))
		return with.ControlBytes - without.ControlBytes
	}
	if one, hundred := costOfNews(1), costOfNews(100); hundred > one+10 {
		t.Errorf("news of one delivery costs %d bytes, and of a hundred %d", one, hundred)
	}
}

func TestALongContactIsOneMeeting(t *testing.T) {
	// Node b would become sociable, and be given the message, if it counted its neighbour as new again and again.
	const trace = "0 CONN a b up\n0 CONN b c up\n7000 C M a far 1"
	if r := run(t, parse(t, trace), anHour("sociable")); r.Transfers > 0 {
		t.Errorf("got %+v", r)
	}
}

func TestAnyRunIsRepeatableAndWithinItsLimits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		const span = 20 * time.Minute
		walks := Waypoint{Nodes: 8, Side: 300, Range: 50, Speed: 2, Pause: time.Minute, Duration: span, Seed: seed}
		traffic := Traffic{
			Count: 20, Size: rapid.SampledFrom([]int64{0, 10_000, 100_000}).Draw(t, "size"),
			Topics: rapid.IntRange(0, 2).Draw(t, "topics"), Subscribers: 3, Over: span, Seed: seed,
		}
		s, err := walks.Generate()
		if err != nil || traffic.AddTo(s) != nil {
			t.Fatal(err)
		}
		o := Options{
			Policy: rapid.SampledFrom(routing.Names()).Draw(t, "policy"), TTL: 5 * time.Minute,
			Buffer: rapid.Int64Range(1, 1e6).Draw(t, "buffer"), Rate: rapid.Int64Range(100, 1e5).Draw(t, "rate"),
		}
		r := run(t, s, o)
		withinLimits := r.Delivered <= r.Possible && r.Possible <= r.Wanted && r.PeakBufferBytes <= o.Buffer
		if !withinLimits || !reflect.DeepEqual(r, run(t, s, o)) {
			t.Fatalf("got %+v", r)
		}
		for i, at := range r.DeliveryTimes {
			if at < r.PossibleTimes[i] {
				t.Fatalf("delivery %d came sooner than is possible", i)
			}
		}
	})
}

func TestAFerryIsUsedByNodesThatWereSetUpTogether(t *testing.T) {
	const day, size = 24 * time.Hour, 10
	camp, _ := Villages{Villages: 2, Size: 2*size + 1, Trip: 1, Stay: day, Duration: day}.Generate()
	apart := Villages{Villages: 2, Size: size, Ferries: 1, Trip: time.Hour, Stay: time.Minute, Duration: day}
	field, _ := apart.Generate()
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
	if r := run(t, parse(t, trace), anHour("adaptive")); r.Delivered != 2 {
		t.Errorf("got %+v", r)
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if _, err := Run(ctx, parse(t, relayed), anHour("direct")); !errors.Is(err, context.Canceled) {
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
		strings.ReplaceAll(relayed, " ", "\t"), strings.ToLower(relayed),
		strings.ReplaceAll(relayed, "up", "UP wlan0 # met"),
	} {
		if got := parse(t, text); !reflect.DeepEqual(got, parse(t, relayed)) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"1,CONN,a,b,up": "separated by spaces", "1 CONN a b": "TIME CONN NODE NODE up|down",
		"1 CONN a a up": "two different", "1 CONN a b on": "up or down",
		"-1 SUB a t": "seconds", "NaN SUB a t": "seconds", "1,5 SUB a t": "seconds",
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
			r := run(t, s, Options{Policy: "adaptive", TTL: time.Hour, Buffer: 1e5, Rate: 1e4})
			if r.Delivered > r.Possible {
				t.Errorf("got %+v", r)
			}
		}
	})
}

func TestReportKeepsTextAsTextEvenWithNothingDelivered(t *testing.T) {
	for _, policy := range []string{"direct", "epidemic"} {
		r := run(t, parse(t, relayed), anHour(policy))
		page := Report("<script>", []Labelled{{"<b>", r}})
		injected := strings.Contains(page, "<script>") || strings.Contains(page, "<b>")
		if injected || strings.Contains(page, "NaN") || !strings.Contains(page, "<polyline") {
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
	walks := Waypoint{
		Nodes: 1000, Side: 5000, Range: 50, Speed: 1.2, Pause: 10 * time.Minute, Duration: 24 * time.Hour, Seed: 1,
	}
	s, err := walks.Generate()
	if err != nil || (Traffic{Count: 1000, Size: 10_000, Over: s.End(), Seed: 1}).AddTo(s) != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		run(b, s, Options{Policy: "adaptive", TTL: 24 * time.Hour, Buffer: 1e9, Rate: 250e3})
	}
}

func BenchmarkVillages(b *testing.B) {
	villages := Villages{
		Villages: 3, Size: 10, Ferries: 2, Trip: 2 * time.Hour, Stay: 10 * time.Minute, Duration: 24 * time.Hour,
	}
	s, err := villages.Generate()
	if err != nil || (Traffic{Count: 1000, Size: 10_000, Over: s.End(), Seed: 1}).AddTo(s) != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		run(b, s, Options{Policy: "adaptive", TTL: 24 * time.Hour, Buffer: 1e9, Rate: 250e3})
	}
}

func TestANodeThatJoinsACrowdMeetsAllOfItAtOnce(t *testing.T) {
	var trace strings.Builder
	for _, villager := range strings.Fields("a b c d e f") {
		trace.WriteString("0 C M ferry " + villager + " 1\n10 CONN ferry " + villager + " up\n")
	}
	times := run(t, parse(t, trace.String()), anHour("direct")).DeliveryTimes
	if len(times) != 6 || times[5]-times[0] > beaconInterval/20 {
		t.Errorf("delivered at %v", times)
	}
}

func TestAHeaderTakesRoomUnlessOnlyBodiesCount(t *testing.T) {
	for bodiesOnly, rejected := range map[bool]int{false: 1, true: 0} {
		options := Options{Policy: "direct", TTL: time.Hour, Buffer: 1000, Rate: 1e5, BodiesOnly: bodiesOnly}
		if r := run(t, parse(t, "0 C M a b 1000"), options); r.Rejected != rejected {
			t.Errorf("with BodiesOnly %v, %d were rejected", bodiesOnly, r.Rejected)
		}
	}
}
