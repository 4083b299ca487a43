package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
)

type pingResult struct {
	Node      string  `json:"node"`
	MessageID string  `json:"message_id"`
	RoundTrip float64 `json:"round_trip_seconds"`
}

func (a *app) pingCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "ping NODE", Short: "Time a message to a node and its receipt back, through the mesh", Args: takes(1, 1),
		Example: "  jims ping base\n  jims ping ridge-1 --timeout 6h    # by carrier",
	}
	timeout := units.DurationFlag(time.Minute)
	command.Flags().Var(&timeout, "timeout", "how long to wait for each, which is also its lifetime")
	count := command.Flags().UintP("count", "n", 1, "send `N`, a second apart")
	asJSON := command.Flags().Bool("json", false, "print a line of JSON for each")
	command.RunE = func(command *cobra.Command, args []string) error {
		if *count == 0 {
			return usagef("--count is 1 or more")
		}
		return a.connected(command.Context(), "", func(conn *jms.Connection) error {
			for i := range *count {
				if i > 0 {
					time.Sleep(time.Second)
				}
				result, err := ping(command.Context(), conn, args[0], timeout)
				if err == nil && *asJSON {
					err = printJSON(a, result, "")
				} else if err == nil {
					took := formatSeconds(controlapi.Seconds(result.RoundTrip))
					err = a.print(fmt.Appendf(nil, "%s answered in %s\n", terminal.Line(result.Node), took))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return command
}

func ping(ctx context.Context, conn *jms.Connection, node string, timeout units.DurationFlag) (pingResult, error) {
	ctx, cancel := within(ctx, timeout)
	defer cancel()
	producer := conn.Session(jms.AutoAck).Producer(jms.Queue(topic.PingQueue + "@" + node))
	producer.TTL = time.Duration(timeout)
	started := time.Now()
	id, err := producer.SendAndWait(ctx, &jms.Message{})
	if id != "" && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, jms.ErrUndelivered)) {
		err = fmt.Errorf("%w: no answer from %s in %s; `jims trace %s` says how far it got",
			errTimedOut, node, units.FormatDuration(time.Duration(timeout)), id)
	}
	return pingResult{Node: node, MessageID: id, RoundTrip: time.Since(started).Seconds()}, err
}
