package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/jms"
)

func (a *app) outboxCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "outbox [MESSAGE-ID]...",
		Short: "Show how far this node's own messages have got",
		Long: "Show how far this node's own messages have got: " +
			"queued, handed (to a carrier), delivered, expired or cancelled.\n" +
			"Word of delivery has to be carried back, so a message may have arrived before it shows here.",
		Example: "  jims outbox\n  jims outbox \"$(jims send jobs@base hello)\" --json",
		Args:    cobra.ArbitraryArgs,
	}
	limit := command.Flags().IntP("count", "n", 50, "list up to `N` messages, the pending ones first")
	return report(a, command, func(ctx context.Context, ids []string) (controlapi.Outbox, error) {
		if len(ids) > 0 {
			*limit = 0
		}
		outbox, err := a.control().Outbox(ctx, *limit)
		for i := 0; i < len(ids) && err == nil; i++ {
			var sent controlapi.Sent
			sent, err = a.control().Sent(ctx, ids[i], 0)
			outbox.Messages = append(outbox.Messages, sent)
		}
		return outbox, err
	}, showOutbox)
}

func showOutbox(w io.Writer, outbox controlapi.Outbox) error {
	table := terminal.Table{{"MESSAGE-ID", "DESTINATION", "STATE", "CARRIERS", "SIZE", "AGE", "EXPIRES IN"}}
	for _, m := range outbox.Messages {
		details := make([]string, 4) // unknown once the message has left the buffer
		if m.Remaining > 0 {
			details = []string{
				strconv.Itoa(m.Carriers),
				units.FormatSize(m.Size),
				units.FormatDuration(m.Age.Duration()),
				units.FormatDuration(m.Remaining.Duration()),
			}
		}
		table.Add(append([]string{m.MessageID, m.Destination, string(m.State)}, details...)...)
	}
	if err := writeListing(w, table, "Nothing has been sent lately."); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "%d pending\n", outbox.Pending)
	return err
}

func (a *app) cancelCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "cancel MESSAGE-ID...",
		Short:   "Withdraw messages that have not left this node, or can never fit their destination",
		Example: "  id=$(jims send jobs@base 'bring batteries')\n  jims cancel \"$id\"",
		Args:    takes(1, math.MaxInt),
		RunE: func(command *cobra.Command, ids []string) error {
			var failures []error
			for _, id := range ids {
				_, err := a.control().Cancel(command.Context(), id)
				if errors.Is(err, controlapi.ErrUnreachable) {
					return err
				}
				failures = append(failures, err)
			}
			return errors.Join(failures...)
		},
	}
}

func (a *app) browseCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "browse QUEUE",
		Short:   "List the messages in a queue without taking them",
		Example: "  jims browse jobs --selector 'JMSPriority > 6'\n  jims browse DLQ    # the dead-letter queue",
		Args:    takes(1, 1),
	}
	limit := command.Flags().IntP("count", "n", 50, "list the first `N` messages")
	selector := command.Flags().StringP("selector", "s", "", "list only messages that meet a JMS `CONDITION`")
	return report(a, command, func(ctx context.Context, args []string) ([]controlapi.Message, error) {
		return a.control().Browse(ctx, string(destinationOf(jms.Queue, args[0])), *selector, *limit)
	}, func(w io.Writer, messages []controlapi.Message) error {
		table := terminal.Table{{"MESSAGE-ID", "ORIGIN", "PRIORITY", "SIZE", "BODY"}}
		deadLetters := slices.ContainsFunc(messages, func(m controlapi.Message) bool {
			return m.Headers[stomp.OriginalDestination] != ""
		})
		if deadLetters {
			table[0] = append(table[0], "SENT TO", "WHY")
		}
		for _, m := range messages {
			row := []string{
				m.Headers[stomp.MessageID],
				m.Headers[stomp.Origin],
				m.Headers[stomp.Priority],
				units.FormatSize(m.Size),
				preview(m.Body),
			}
			if deadLetters {
				row = append(row, m.Headers[stomp.OriginalDestination], m.Headers[stomp.DeadLetterReason])
			}
			table.Add(row...)
		}
		return writeListing(w, table, "No messages.")
	})
}

func preview(body []byte) string {
	const shown = 48
	start := []rune(string(body[:min(len(body), utf8.UTFMax*(shown+1))]))
	text := string(start[:min(len(start), shown)])
	switch {
	case strings.ContainsAny(text, "\x00\ufffd"):
		return "(binary)"
	case len(start) > shown:
		return text + "..."
	}
	return text
}

func (a *app) queuesCommand() *cobra.Command {
	return report(a, &cobra.Command{Use: "queues", Short: "List this node's queues", Example: "  jims queues"},
		func(ctx context.Context, _ []string) ([]controlapi.Backlog, error) { return a.control().Queues(ctx) },
		func(w io.Writer, queues []controlapi.Backlog) error {
			table := terminal.Table{{"QUEUE", "WAITING", "CONSUMERS"}}
			for _, q := range queues {
				name := strings.TrimPrefix(q.Destination, string(jms.Queue("")))
				table.Add(name, strconv.Itoa(q.Waiting), strconv.Itoa(q.Consumers))
			}
			return writeListing(w, table, "No queue has messages or consumers.")
		})
}

func (a *app) subscriptionsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "subscriptions",
		Short:   "List the durable subscriptions",
		Example: "  jims subscriptions",
	}
	return report(a, command,
		func(ctx context.Context, _ []string) ([]controlapi.Backlog, error) {
			return a.control().Subscriptions(ctx)
		},
		func(w io.Writer, subscriptions []controlapi.Backlog) error {
			table := terminal.Table{{"NAME", "CLIENT-ID", "TOPIC", "WAITING", "IN USE", "SELECTOR"}}
			for _, s := range subscriptions {
				pattern := strings.TrimPrefix(s.Destination, string(jms.Topic("")))
				table.Add(s.Name, s.ClientID, pattern, strconv.Itoa(s.Waiting), yesOrNo(s.Consumers > 0), s.Selector)
			}
			return writeListing(w, table, "No durable subscriptions. 'jims subscribe --durable NAME' makes one.")
		})
}

func (a *app) unsubscribeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "unsubscribe NAME",
		Short:   "Remove a durable subscription, and the messages that wait in it",
		Example: "  jims unsubscribe album",
		Args:    takes(1, 1),
	}
	clientID := command.Flags().String("client-id", "", "the `ID` that owns the subscription (default jims-NAME)")
	command.RunE = func(command *cobra.Command, args []string) error {
		return a.control().Unsubscribe(command.Context(), ownerOf(args[0], *clientID), args[0])
	}
	return command
}
