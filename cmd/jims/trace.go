package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

func (a *app) traceCommand() *cobra.Command {
	return report(a, &cobra.Command{
		Use:     "trace MESSAGE-ID",
		Short:   "Tell what this node knows of a message, and why it waits or was dropped",
		Args:    takes(1, 1),
		Example: "  jims trace $(jims send surveys@base 'plot 7 done')",
	}, func(ctx context.Context, args []string) (controlapi.Trace, error) {
		return a.control().Trace(ctx, args[0])
	}, showTrace)
}

func showTrace(w io.Writer, t controlapi.Trace) error {
	table := terminal.Table{{"Message", t.MessageID}, {"From", t.Origin}, {"To", t.Destination}}
	if t.Held {
		table.Add("Held", fmt.Sprintf("for %s, with %s left", formatSeconds(t.HeldFor), formatSeconds(t.Remaining)))
		table.Add("Given to", countOf(t.Carriers, "node"))
		table.Add("Waiting", someOf(t.Waiting))
	}
	table.Add("Receipts", someOf(t.Receipts))
	table.Add("Why", t.Reason)
	for _, e := range t.Events {
		table.Add(formatSeconds(e.Age)+" ago", describeEvent(e))
	}
	return table.Write(w)
}

func describeEvent(e controlapi.Event) string {
	switch e.Kind {
	case "published":
		return "published here"
	case "received", "receipt":
		return e.Kind + " from " + e.Node
	case "refused":
		return "refused from " + e.Node + ", for lack of room"
	case "given":
		return "given to " + e.Node
	case "delivered":
		return "delivered here"
	case "removed":
		return "left the buffer: " + e.Detail
	case "met":
		return e.Node + " came into range"
	case "parted":
		return e.Node + " went out of range"
	}
	c := e.Contact
	if c == nil {
		return strings.Join([]string{e.Kind, e.Node, e.Detail}, " ") // from a newer daemon
	}
	ending := "ended"
	if c.Cut {
		ending = "was cut"
	}
	return fmt.Sprintf("contact with %s on %s %s after %s: sent %d (%s), received %d (%s)", e.Node, e.Detail, ending,
		formatSeconds(c.Took), c.MessagesSent, units.Size(c.BytesSent), c.MessagesReceived, units.Size(c.BytesReceived))
}

func (a *app) watchCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "watch",
		Short:   "Show what the node does, as it happens",
		Args:    cobra.NoArgs,
		Example: "  jims watch\n  jims watch --json >> events.log",
	}
	asJSON := command.Flags().Bool("json", false, "print a line of JSON for each event")
	command.RunE = func(command *cobra.Command, _ []string) error {
		var last uint64
		err := a.control().Watch(command.Context(), func(e controlapi.Event) error {
			if last != 0 && e.Number > last+1 {
				a.warn("%d events went by too fast to show", e.Number-last-1)
			}
			last = e.Number
			if *asJSON {
				return printJSON(a, e, "")
			}
			line := time.Now().Add(-e.Age.Duration()).Format(time.TimeOnly) + "  "
			if e.Messages > 1 {
				e.MessageID += fmt.Sprintf(" and %d more", e.Messages-1)
			}
			line += describeEvent(e)
			if e.MessageID != "" {
				line = fmt.Sprintf("%-42s  %s  %s", line, e.Destination, e.MessageID)
			}
			return a.print([]byte(terminal.Line(line) + "\n"))
		})
		if errors.Is(err, context.Canceled) {
			return nil
		}
		return err
	}
	return command
}
