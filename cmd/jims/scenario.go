package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/sim"
)

// scenarioFlags is the flags of jims sim that say who meets whom and who sends what.
type scenarioFlags struct {
	contacts, kind, size, savePath string
	messages                       []string
	ferries, nodes                 []int
	villages                       sim.Villages
	waypoint                       sim.Waypoint
	field                          sim.Field
	traffic                        sim.Traffic
	duration, trip, stay           time.Duration
}

type labelledScenario struct {
	*sim.Scenario
	label string
}

func (f *scenarioFlags) addTo(flags *pflag.FlagSet) {
	duration := func(d *time.Duration, name string, value time.Duration, usage string) {
		*d = value
		flags.Var((*units.DurationFlag)(d), name, usage)
	}
	flags.StringVar(&f.contacts, "contacts", "", "read the contacts from this `FILE` (- for standard input)")
	flags.StringArrayVar(&f.messages, "messages", nil,
		"read the messages and subscriptions from this `FILE`; if no file has any, they are generated")
	flags.StringVar(&f.kind, "scenario", "",
		"generate the contacts of this `KIND`: villages (with ferries), waypoint (random walkers), "+
			"or a field shape ("+sim.ShapeNames()+")")
	duration(&f.duration, "duration", 48*time.Hour, "scenario: how long it lasts")
	flags.IntVar(&f.villages.Villages, "villages", 2, "villages: how many there are, in a row")
	flags.IntVar(&f.villages.Size, "village-size", 15, "villages: the nodes in each")
	flags.IntSliceVar(&f.ferries, "ferries", []int{1}, "villages: the `NUMBERS` of ferries")
	duration(&f.trip, "trip", time.Hour, "villages and shapes: the time from one stop to the next")
	duration(&f.stay, "stay", 5*time.Minute, "villages and shapes: how long a carrier stops")
	flags.IntVar(&f.field.Sites, "sites", 8, "shapes: how many sites there are")
	flags.IntVar(&f.field.Size, "site-size", 1, "shapes: the nodes at each site")
	duration(&f.field.Replace, "replace", 0, "shapes: how long a carrier lasts before a new device takes its place")
	flags.IntSliceVar(&f.nodes, "nodes", []int{50}, "waypoint: the `NUMBERS` of nodes")
	flags.Float64Var(&f.waypoint.Side, "side", 5000, "waypoint: the side of the square, in `METRES`")
	flags.Float64Var(&f.waypoint.Range, "range", 50, "waypoint: the radio's range, in `METRES`")
	flags.Float64Var(&f.waypoint.Speed, "speed", 1.2, "waypoint: the mean speed, in `METRES` a second")
	duration(&f.waypoint.Pause, "pause", 10*time.Minute, "waypoint: the mean rest at each place")
	flags.IntVar(&f.traffic.Count, "count", 1000, "generated messages: how many")
	flags.StringVar(&f.size, "size", "10kB", "generated messages: the `SIZE` of each")
	flags.IntVar(&f.traffic.Topics, "topics", 0,
		"generated messages: publish to this many topics instead of sending to queues")
	flags.IntVar(&f.traffic.Subscribers, "subscribers", 5, "generated messages: the subscribers to each topic")
	flags.Uint64Var(&f.traffic.Seed, "seed", 1, "the seed of whatever is generated")
	flags.StringVar(&f.savePath, "save", "", "write the scenario to this trace `FILE`, to edit and give to --contacts")
}

// scenarioKinds is the values of --scenario, for an error's remedy.
var scenarioKinds = "villages or waypoint, or a field shape: " + sim.ShapeNames()

func (f *scenarioFlags) isShape() bool { return slices.Contains(sim.Shapes(), sim.Shape(f.kind)) }

// check refuses a flag that would have no effect.
func (f *scenarioFlags) check(flags *pflag.FlagSet) (err error) {
	switch {
	case (f.contacts == "") == (f.kind == ""):
		return usagef("give either --contacts FILE, or --scenario with %s", scenarioKinds)
	case f.kind != "" && f.kind != "villages" && f.kind != "waypoint" && !f.isShape():
		return usagef("there is no scenario %q; choose %s", f.kind, scenarioKinds)
	case f.kind != "" && len(f.messages) > 0:
		return usagef("--messages goes with --contacts; to use it with a generated scenario, --save that first")
	case f.savePath != "" && len(f.ferries)+len(f.nodes) > 2:
		return usagef("--save writes one scenario, so give one number of ferries or nodes")
	}
	flags.Visit(func(flag *pflag.Flag) {
		group, _, _ := strings.Cut(flag.Usage, ":") // a flag's help begins with what it applies to
		switch {
		case (group == "villages" || group == "waypoint") && group != f.kind:
			err = usagef("--%s goes with --scenario %s", flag.Name, group)
		case group == "shapes" && !f.isShape():
			err = usagef("--%s goes with --scenario and a field shape: %s", flag.Name, sim.ShapeNames())
		case group == "villages and shapes" && f.kind != "villages" && !f.isShape():
			err = usagef("--%s goes with --scenario villages, or a field shape: %s", flag.Name, sim.ShapeNames())
		case group == "scenario" && f.kind == "":
			err = usagef("--%s goes with --scenario", flag.Name)
		case group == "generated messages" && len(f.messages) > 0:
			err = usagef("--%s is for generated messages, so it cannot go with --messages", flag.Name)
		}
	})
	return err
}

func (f *scenarioFlags) describe() string {
	if f.kind != "" {
		return fmt.Sprintf("The %s scenario over %s", f.kind, units.FormatDuration(f.duration))
	}
	return strings.Join(slices.Concat([]string{f.contacts}, f.messages), ", ")
}

func (f *scenarioFlags) load(stdin io.Reader) (scenarios []labelledScenario, err error) {
	if f.traffic.Size, err = positiveSize("size", f.size); err != nil {
		return nil, err
	}
	counts, unit := f.ferries, "ferries"
	if f.kind == "waypoint" {
		counts, unit = f.nodes, "nodes"
	}
	for _, count := range counts {
		s, err := f.build(count, stdin)
		if err != nil {
			return nil, err
		}
		if len(counts) > 1 {
			s.label = fmt.Sprintf(", %s %d", unit, count)
		}
		scenarios = append(scenarios, s)
	}
	if f.savePath == "" {
		return scenarios, nil
	}
	file, err := os.Create(f.savePath)
	if err != nil {
		return nil, err
	}
	return scenarios, errors.Join(scenarios[0].Write(file), file.Close())
}

func (f *scenarioFlags) build(count int, stdin io.Reader) (s labelledScenario, err error) {
	traffic := f.traffic
	switch {
	case f.kind == "villages":
		f.villages.Ferries, f.villages.Duration = count, f.duration
		f.villages.Trip, f.villages.Stay = f.trip, f.stay
		traffic.Among = f.villages.Villages * f.villages.Size
		s.Scenario, err = f.villages.Generate()
	case f.kind == "waypoint":
		f.waypoint.Nodes, f.waypoint.Duration = count, f.duration
		f.waypoint.Seed = traffic.Seed
		s.Scenario, err = f.waypoint.Generate()
	case f.isShape():
		f.field.Shape, f.field.Duration = sim.Shape(f.kind), f.duration
		f.field.Trip, f.field.Stay = f.trip, f.stay
		f.field.Seed = traffic.Seed
		traffic.Among = f.field.Residents()
		s.Scenario, err = f.field.Generate()
	default:
		if s.Scenario, err = f.read(stdin); err != nil {
			return s, err
		}
	}
	if err == nil && len(s.Messages) == 0 {
		traffic.Over = f.duration
		if f.kind == "" {
			traffic.Over = s.End()
		}
		err = traffic.AddTo(s.Scenario)
	}
	if err != nil {
		return s, usageError{err}
	}
	return s, nil
}

func (f *scenarioFlags) read(stdin io.Reader) (*sim.Scenario, error) {
	var reader sim.Reader
	for _, path := range slices.Compact(slices.Concat([]string{f.contacts}, f.messages)) {
		if err := readTrace(&reader, path, stdin); err != nil {
			return nil, err
		}
	}
	s := reader.Scenario()
	switch {
	case len(s.Contacts) == 0:
		return nil, fmt.Errorf("%s has no contacts; each is a line such as: 60 CONN a b up", f.contacts)
	case len(s.Messages) == 0 && len(f.messages) > 0:
		return nil, fmt.Errorf("%s has no messages; each is a line such as: 60 C M1 a b 1000",
			strings.Join(f.messages, ", "))
	}
	return s, nil
}

func readTrace(reader *sim.Reader, path string, stdin io.Reader) error {
	if path == "-" {
		return reader.Read("standard input", stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return reader.Read(path, file)
}
