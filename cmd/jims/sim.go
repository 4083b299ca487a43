package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/sim"
)

// simulation is the flags of jims sim that say how scenarios are run and shown.
type simulation struct {
	scenarios         scenarioFlags
	policies, buffers []string
	rate, reportPath  string
	bodiesOnly        bool
	ttl               units.DurationFlag
	asJSON            bool
}

func (a *app) simCommand() *cobra.Command {
	s := &simulation{ttl: units.DurationFlag(24 * time.Hour)}
	command := &cobra.Command{
		Use:   "sim (--contacts FILE | --scenario KIND)",
		Short: "Compare routing policies, buffers and numbers of carriers in simulation",
		Long: "Replay a contact trace, or a generated scenario, through the daemon's own routing code. " +
			"No daemon is needed.\n" +
			"A flag that takes a list gives one run for each value. kB, MB and GB are decimal.\n\n" +
			"Trace files have one event on each line, with times in seconds:\n" +
			"  TIME CONN NODE NODE up|down\n  TIME C ID FROM TO BYTES\n" +
			"  TIME SUB NODE TOPIC\n  TIME PUB ID FROM TOPIC BYTES",
		Example: "  jims sim --scenario villages --ferries 1,2,4 --buffer 2MB,20MB --policy adaptive\n" +
			"  jims sim --scenario line --sites 6 --trip 12h --duration 40d --ttl 14d --count 100\n" +
			"  jims sim --contacts contacts.txt --messages messages.txt --ttl 24h --buffer 2MB --report report.html",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := s.scenarios.check(command.Flags()); err != nil {
				return err
			}
			return s.run(command.Context(), a)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&s.policies, "policy", routing.Names(), "the `NAMES` of the routing policies")
	flags.Var(&s.ttl, "ttl", "the lifetime of each message")
	flags.StringSliceVar(&s.buffers, "buffer", []string{"256MiB"}, "the `SIZES` of each node's buffer")
	flags.BoolVar(&s.bodiesOnly, "bodies-only", false, "count only bodies against the buffer, as The ONE does")
	flags.StringVar(&s.rate, "rate", "250kB", "the `SIZE` that a link carries in a second")
	flags.BoolVar(&s.asJSON, "json", false, "print JSON: an object for one run, an array for several")
	flags.StringVar(&s.reportPath, "report", "", "also draw the results in this HTML `FILE`")
	s.scenarios.addTo(flags)
	return command
}

// variant is one set of options, with what tells it from the others.
type variant struct {
	label   string
	options sim.Options
}

func (s *simulation) variants() (variants []variant, err error) {
	rate, err := positiveSize("rate", strings.TrimSuffix(s.rate, "/s"))
	if err != nil {
		return nil, err
	}
	if ttl := time.Duration(s.ttl); ttl <= 0 || ttl > sim.MaxTime {
		return nil, usagef("--ttl must be longer than zero and at most ten years")
	}
	for _, text := range s.buffers {
		buffer, err := positiveSize("buffer", text)
		if err != nil {
			return nil, err
		}
		for _, policy := range s.policies {
			policy = strings.ToLower(strings.TrimSpace(policy))
			if _, err := routing.New(policy, 0); err != nil {
				return nil, usageError{err}
			}
			options := sim.Options{
				Policy:     policy,
				TTL:        time.Duration(s.ttl),
				Buffer:     buffer,
				Rate:       rate,
				BodiesOnly: s.bodiesOnly,
			}
			v := variant{label: policy, options: options}
			if len(s.buffers) > 1 {
				v.label += ", " + strings.TrimSpace(text)
			}
			variants = append(variants, v)
		}
	}
	if len(variants) == 0 {
		return nil, usagef("--policy and --buffer each need at least one value")
	}
	return variants, nil
}

func positiveSize(flag, text string) (int64, error) {
	size, err := units.ParseSize(text)
	if err != nil {
		return 0, usagef("--%s: %v", flag, err)
	}
	if size <= 0 {
		return 0, usagef("--%s must be more than zero", flag)
	}
	return int64(size), nil
}

func (s *simulation) run(ctx context.Context, a *app) error {
	variants, err := s.variants()
	if err != nil {
		return err
	}
	showProgress := a.progress.Show
	if !terminal.Is(a.stderr) {
		showProgress = func(string) {}
	}
	defer showProgress("")
	showProgress("Preparing the scenario")
	scenarios, err := s.scenarios.load(a.stdin)
	if err != nil {
		return err
	}
	var results []sim.Labelled
	runs := len(scenarios) * len(variants)
	for _, scenario := range scenarios {
		for i, v := range variants {
			label := v.label + scenario.label
			shown := -1
			v.options.Progress = func(done float64) {
				if percent := int(100 * done); percent != shown {
					shown = percent
					showProgress(fmt.Sprintf("Run %d of %d (%s): %d%%", len(results)+1, runs, label, percent))
				}
			}
			result, err := sim.Run(ctx, scenario.Scenario, v.options)
			if err != nil {
				return err
			}
			if result.Rejected > 0 {
				a.warn("%s: %d messages were not sent, because their origins' buffers were full of their own; "+
					"try a larger --buffer", label, result.Rejected)
			}
			if s.scenarios.isShape() && i == 0 && 2*result.Possible < result.Wanted {
				a.warn("only %d of %d deliveries are possible; the trips may need a longer --ttl or --duration",
					result.Possible, result.Wanted)
			}
			results = append(results, sim.Labelled{Label: label, Result: result})
		}
	}
	showProgress("")
	if err := s.show(a, results); err != nil || s.reportPath == "" {
		return err
	}
	description := fmt.Sprintf("%s. TTL %s, buffer %s, %s a second.",
		s.scenarios.describe(), &s.ttl, strings.Join(s.buffers, " and "), strings.TrimSuffix(s.rate, "/s"))
	return os.WriteFile(s.reportPath, []byte(sim.Report(description, results)), 0o666)
}

func (s *simulation) show(a *app, results []sim.Labelled) error {
	switch {
	case !s.asJSON:
		return terminal.Table(sim.Table(results)).Write(a.stdout)
	case len(results) == 1:
		return printJSON(a, results[0], "  ")
	}
	return printJSON(a, results, "  ")
}
