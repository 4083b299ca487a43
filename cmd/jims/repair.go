package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// eachOrAll returns the arguments or, if there are none, the one empty name that stands for all.
// An empty argument is refused, since an unset variable in a script must not mean all.
func eachOrAll(args []string) ([]string, error) {
	if slices.ContainsFunc(args, func(arg string) bool { return strings.TrimSpace(arg) == "" }) {
		return nil, usagef("an argument is empty; give none to mean all")
	}
	if len(args) == 0 {
		return []string{""}, nil
	}
	return args, nil
}

func (a *app) retryCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:   "retry [MESSAGE-ID]...",
		Short: "Send dead letters back to their queues and subscriptions",
		Long: "Send dead letters back to the queues and durable subscriptions that they came from: " +
			"all of them, or those named.\n" +
			"Each has its tries and its lifetime afresh. 'jims browse DLQ' lists them.",
		Example: "  jims retry",
		Args:    cobra.ArbitraryArgs,
	}, func(ctx context.Context, args []string) (total controlapi.Retried, err error) {
		ids, err := eachOrAll(args)
		for i := 0; i < len(ids) && err == nil; i++ {
			var result controlapi.Retried
			result, err = a.control().Retry(ctx, ids[i])
			total.Returned += result.Returned
			total.Left += result.Left
		}
		if err != nil && total.Returned > 0 {
			err = fmt.Errorf("after %s had gone back: %w", units.Count(uint64(total.Returned), "message"), err)
		}
		if err == nil && total.Returned == 0 && total.Left > 0 {
			err = errors.New("nothing went back; " + describeLeft(total.Left))
		}
		return total, err
	}, showRetried)
}

func describeLeft(count int) string {
	return fmt.Sprintf("%d left in DLQ: from a subscription that has gone or a queue that is not declared, "+
		"or with a consumer of DLQ; 'jims pull DLQ' takes them", count)
}

func showRetried(w io.Writer, result controlapi.Retried) error {
	text := fmt.Sprintf("Sent %s back.\n", units.Count(uint64(result.Returned), "message"))
	if result.Left > 0 {
		text += describeLeft(result.Left) + ".\n"
	}
	_, err := io.WriteString(w, text)
	return err
}

func (a *app) acknowledgeCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:   "acknowledge [CODE]...",
		Short: "Clear the problems that report past events",
		Long: "Clear the problems that report past events, such as messages that expired: " +
			"all of them, or those with the codes\n" +
			"that 'jims doctor' shows. Otherwise each clears by itself 30 days after it last happened.",
		Example: "  jims acknowledge expired-undelivered",
		Args:    cobra.ArbitraryArgs,
	}, func(ctx context.Context, args []string) ([]health.Problem, error) {
		all := []health.Problem{}
		codes, err := eachOrAll(args)
		for i := 0; i < len(codes) && err == nil; i++ {
			var ended []health.Problem
			ended, err = a.control().Acknowledge(ctx, codes[i])
			all = append(all, ended...)
		}
		if err != nil && len(all) > 0 {
			err = fmt.Errorf("after %s had been cleared: %w", units.Count(uint64(len(all)), "problem"), err)
		}
		return all, err
	}, func(w io.Writer, ended []health.Problem) error {
		table := terminal.Table{{"CLEARED", "CAUSE"}}
		for _, p := range ended {
			table.Add(string(p.Code), p.Cause)
		}
		return writeListing(w, table, "No problem reports a past event.")
	})
}
