package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// Shape is a way in which carriers join sites that are out of each other's range.
type Shape string

// The shapes.
const (
	// Line, Tree and Grid have one ferry between each pair of adjacent sites.
	Line Shape = "line"
	Tree Shape = "tree"
	Grid Shape = "grid"
	// Ring has buses that all go round the same way.
	Ring Shape = "ring"
	// River has boats that pass a few sites downstream, and never come back. No news travels upstream.
	River Shape = "river"
	// Trail has hikers who pass a few sites in either direction, and never come back.
	Trail Shape = "trail"
	// Roads has trucks that stay long at a site, and then drive to any other.
	Roads Shape = "roads"
	// Rounds has rangers who set out from the first site, visit some of the others, and return.
	Rounds Shape = "rounds"
	// Spurs has a crowd of people who keep meeting, and lines of sites that lead away from it.
	Spurs Shape = "spurs"
)

// Shapes lists them all.
func Shapes() []Shape { return []Shape{Line, Tree, Grid, Ring, River, Trail, Roads, Rounds, Spurs} }

// ShapeNames lists them for people.
func ShapeNames() string {
	var names []string
	for _, shape := range Shapes() {
		names = append(names, string(shape))
	}
	return strings.Join(names, ", ")
}

// Field is a sparse deployment: sites whose nodes stay put, and carriers that call at them. The nodes of a site hear
// each other. At about half of the sites a carrier always hears the first of them only, and at the rest it hears
// different ones each time.
type Field struct {
	Shape       Shape
	Sites, Size int
	// Trip is the usual time from one site to the next. Each trip takes from half of that to half as long again.
	Trip, Stay, Duration time.Duration
	// Replace, if set, is how long a carrier's device lasts before a new one with an empty card takes its place.
	Replace time.Duration
	Seed    uint64
}

// crowdSize is the number of people in the crowd of Spurs.
const crowdSize = 24

// Residents counts the nodes that are not carriers. They are numbered first.
func (f Field) Residents() int {
	if f.Shape == Spurs {
		return f.Sites*f.Size + crowdSize
	}
	return f.Sites * f.Size
}

// Generate returns the contacts.
func (f Field) Generate() (*Scenario, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	residents := float64(f.Sites) * float64(f.Size)
	tooLong := max(f.Duration, f.Trip, f.Stay, f.Replace) > MaxTime
	if tooLong || residents > MaxNodes || residents*float64(f.Size) > MaxContacts {
		return nil, errTooLarge()
	}
	t := &timetable{Field: f, random: rand.New(rand.NewPCG(f.Seed, 2)), scenario: Scenario{Nodes: f.Residents()}}
	t.joinEachSite()
	t.addCarriers()
	if t.tooLarge() {
		return nil, errTooLarge()
	}
	slices.SortStableFunc(t.scenario.Contacts, func(a, b Contact) int { return cmp.Compare(a.At, b.At) })
	return &t.scenario, nil
}

func (f Field) check() error {
	switch {
	case !slices.Contains(Shapes(), f.Shape):
		return fmt.Errorf("there is no shape %q; choose one of %s", f.Shape, ShapeNames())
	case f.Sites < 2:
		return errors.New("there must be at least 2 sites")
	case f.Size < 1:
		return errors.New("the site size must be at least 1 node")
	case f.Trip < time.Minute:
		return errors.New("a trip must take at least a minute")
	case f.Stay <= 0:
		return errors.New("a stay must be longer than zero")
	case f.Duration <= 0:
		return errors.New("the duration must be longer than zero")
	case f.Replace < 0:
		return errors.New("the time after which to replace a carrier cannot be negative")
	case f.Replace > 0 && (f.Shape == River || f.Shape == Trail):
		return fmt.Errorf("no carrier comes back on a %s, so there is none to replace", f.Shape)
	}
	return nil
}

// timetable is a field's scenario while it is being drawn.
type timetable struct {
	Field
	random   *rand.Rand
	scenario Scenario
	open     []bool    // by site: a carrier may hear any of its nodes
	visits   [][]visit // by site
}

type visit struct {
	carrier int
	at      time.Duration
}

func (t *timetable) tooLarge() bool {
	return t.scenario.Nodes > MaxNodes || len(t.scenario.Contacts) > MaxContacts
}

// goesOn reports whether there is more to draw at a time.
func (t *timetable) goesOn(at time.Duration) bool { return at < t.Duration && !t.tooLarge() }

// below draws whole seconds, so that a saved trace replays the same.
func (t *timetable) below(limit time.Duration) time.Duration {
	return time.Duration(t.random.Int64N(int64(max(limit, 1)))).Truncate(time.Second)
}

// about draws from half of a time to half as long again.
func (t *timetable) about(usual time.Duration) time.Duration {
	return (usual/2 + t.below(usual)).Truncate(time.Second)
}

// gate is the first node of a site.
func (t *timetable) gate(site int) int { return site * t.Size }

func (t *timetable) newNode() int {
	t.scenario.Nodes++
	return t.scenario.Nodes - 1
}

func (t *timetable) meet(a, b int, from, stay time.Duration) {
	up := Contact{At: from, A: int32(a), B: int32(b), Up: true}
	down := Contact{At: min(from+stay, t.Duration), A: int32(a), B: int32(b)}
	if up.At < down.At {
		t.scenario.Contacts = append(t.scenario.Contacts, up, down)
	}
}

// call has a carrier stop at a site's gate, or beside a person.
func (t *timetable) call(stop, carrier int, at, stay time.Duration) {
	site := stop / t.Size
	if site < t.Sites {
		t.visits[site] = append(t.visits[site], visit{carrier, at})
	}
	if site >= t.Sites || !t.open[site] {
		t.meet(stop, carrier, at, stay)
		return
	}
	heard := t.random.Perm(t.Size)[:1+t.random.IntN(t.Size)]
	for _, node := range heard {
		t.meet(stop+node, carrier, at, stay)
	}
}

func (t *timetable) joinEachSite() {
	t.visits = make([][]visit, t.Sites)
	for range t.Sites {
		t.open = append(t.open, t.random.IntN(2) == 0)
	}
	for a := range t.Sites * t.Size {
		for b := t.gate(a / t.Size); b < a; b++ {
			t.meet(b, a, 0, t.Duration)
		}
	}
}

func (t *timetable) addCarriers() {
	switch t.Shape {
	case Line:
		for site := 1; site < t.Sites; site++ {
			t.circuit(t.gate(site-1), t.gate(site))
		}
	case Tree:
		for site := 1; site < t.Sites; site++ {
			t.circuit(t.gate(t.random.IntN(site)), t.gate(site))
		}
	case Grid:
		t.grid()
	case Ring:
		t.ring()
	case River, Trail:
		t.passersBy()
	case Roads:
		t.roads()
	case Rounds:
		t.rounds()
	case Spurs:
		t.crowd()
		t.spurs()
	}
}

// carry adds a carrier that calls at whichever node comes next, for as long as the scenario lasts.
func (t *timetable) carry(stay time.Duration, next func() int) {
	device := t.newNode()
	wornOut := t.about(t.Replace)
	for at := t.below(t.Trip); t.goesOn(at); at += stay + t.about(t.Trip) {
		if t.Replace > 0 && at >= wornOut {
			device = t.newNode()
			wornOut = at + t.about(t.Replace)
		}
		t.call(next(), device, at, stay)
	}
}

// circuit adds a carrier that calls at some nodes in turn, beginning with any of them.
func (t *timetable) circuit(stops ...int) {
	stop := t.random.IntN(len(stops))
	t.carry(t.Stay, func() int {
		stop = (stop + 1) % len(stops)
		return stops[stop]
	})
}

func (t *timetable) grid() {
	columns := int(math.Ceil(math.Sqrt(float64(t.Sites))))
	for site := 1; site < t.Sites; site++ {
		if site%columns > 0 {
			t.circuit(t.gate(site-1), t.gate(site))
		}
		if site >= columns {
			t.circuit(t.gate(site-columns), t.gate(site))
		}
	}
}

// ring has several routes, each of which leaves out some sites, so that messages must change buses.
func (t *timetable) ring() {
	const routes = 3
	stops := make([][]int, routes)
	for site := range t.Sites {
		skippedBy := t.random.IntN(routes)
		for route := range stops {
			if route != skippedBy {
				stops[route] = append(stops[route], t.gate(site))
			}
		}
	}
	for _, route := range stops {
		if len(route) > 1 {
			t.circuit(route...)
		}
	}
}

// passersBy sends about one over each stretch in the time of a trip.
func (t *timetable) passersBy() {
	const longestWalk = 3 // stretches
	gap := max(2*t.Trip/time.Duration(t.Sites), 2*time.Second)
	for start := time.Duration(0); t.goesOn(start); start += t.about(gap) {
		first := t.random.IntN(t.Sites - 1)
		last := min(first+1+t.random.IntN(longestWalk), t.Sites-1)
		backwards := t.Shape == Trail && t.random.IntN(2) == 0
		device, at := t.newNode(), start
		for step := range last - first + 1 {
			site := first + step
			if backwards {
				site = last - step
			}
			t.call(t.gate(site), device, at, t.Stay)
			at += t.Stay + t.about(t.Trip)
		}
	}
}

// roads lets trucks that are at one site together hear each other too.
func (t *timetable) roads() {
	for range max(t.Sites*2/3, 1) {
		t.carry(t.Trip, func() int { return t.gate(t.random.IntN(t.Sites)) })
	}
	for _, here := range t.visits {
		slices.SortStableFunc(here, func(a, b visit) int { return cmp.Compare(a.at, b.at) })
		for i, first := range here {
			for _, later := range here[i+1:] {
				together := first.at + t.Trip - later.at
				if together <= 0 || t.tooLarge() {
					break
				}
				t.meet(first.carrier, later.carrier, later.at, together)
			}
		}
	}
}

// rounds has each ranger walk whichever round is next, so that a site seldom sees the same one twice in a row.
func (t *timetable) rounds() {
	const rangers, sitesInRound = 3, 3
	rounds := slices.Collect(slices.Chunk(t.random.Perm(t.Sites-1), sitesInRound))
	for range rangers {
		var ahead []int
		t.carry(t.Stay, func() int {
			if len(ahead) == 0 {
				ahead = rounds[t.random.IntN(len(rounds))]
				return t.gate(0)
			}
			site := 1 + ahead[0]
			ahead = ahead[1:]
			return t.gate(site)
		})
	}
}

// crowd has each person meet about four others in the time of a trip. Some get about far more than others.
func (t *timetable) crowd() {
	const meetingsInTrip = 2 * crowdSize
	person := func() int { return t.Sites*t.Size + int(crowdSize*t.random.Float64()*math.Sqrt(t.random.Float64())) }
	apartFrom := make(map[[2]int]time.Duration)
	gap := max(t.Trip/meetingsInTrip, 2*time.Second)
	for at := time.Duration(0); t.goesOn(at); at += t.about(gap) {
		a, b := person(), person()
		pair := [2]int{min(a, b), max(a, b)}
		if a != b && at >= apartFrom[pair] {
			t.meet(a, b, at, t.Stay)
			apartFrom[pair] = at + t.Stay + time.Second
		}
	}
}

// spurs has three, which differ in how they begin: with a ferry that calls on one person, with a ferry that calls on
// anybody, and with boats that leave from one person and never come back.
func (t *timetable) spurs() {
	const spurs = 3
	anybody := func() int { return t.Sites*t.Size + t.random.IntN(crowdSize) }
	t.circuit(anybody(), t.gate(0))

	inCrowd := false
	t.carry(t.Stay, func() int {
		inCrowd = !inCrowd
		if inCrowd {
			return anybody()
		}
		return t.gate(1)
	})
	if t.Sites >= spurs {
		t.boats(anybody(), t.gate(2))
	}
	for site := spurs; site < t.Sites; site++ {
		t.circuit(t.gate(site-spurs), t.gate(site))
	}
}

// boats leave as often as a ferry would, and each makes one trip.
func (t *timetable) boats(from, to int) {
	for at := t.below(t.Trip); t.goesOn(at); at += t.about(2 * t.Trip) {
		boat := t.newNode()
		t.call(from, boat, at, t.Stay)
		t.call(to, boat, at+t.Stay+t.about(t.Trip), t.Stay)
	}
}
