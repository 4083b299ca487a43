package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/jms"
)

func (a *app) requestCommand() *cobra.Command {
	var (
		what    composition
		format  printing
		timeout units.DurationFlag
	)
	command := &cobra.Command{
		Use:   "request QUEUE[@NODE] [TEXT]",
		Short: "Send a message and print its reply",
		Example: "  jims pull shout --exec 'tr a-z A-Z' --reply     # on the node called base\n" +
			"  jims request shout@base hello --timeout 1h",
		Args: takes(1, 2),
		RunE: func(command *cobra.Command, args []string) error {
			if format.asJSON && format.raw {
				return usagef("choose one of --json and --raw")
			}
			if err := what.prepare(args[1:]); err != nil {
				return err
			}
			ctx, cancel := within(command.Context(), timeout)
			defer cancel()
			err := a.connected(ctx, "", func(conn *jms.Connection) error {
				producer := what.producer(conn.Session(jms.AutoAck), destinationOf(jms.Queue, args[0]))
				for m, err := range what.messages(ctx, a, args[1:]) {
					if err == nil {
						m, err = producer.Request(ctx, m)
					}
					if err == nil {
						err = format.print(a, m)
					}
					if err != nil {
						return err
					}
				}
				return nil
			})
			if errors.Is(err, context.DeadlineExceeded) {
				return fmt.Errorf("%w with no reply", errTimedOut)
			}
			return err
		},
	}
	what.addFlags(command)
	format.addFlags(command.Flags())
	command.Flags().Var(&timeout, "timeout", "give up after this long")
	return command
}
