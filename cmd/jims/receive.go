package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/jms"
)

// ownerOf returns the client ID of a durable subscription. Each has its own by default, since only one
// connection at a time may use an ID.
func ownerOf(durable, clientID string) string {
	if clientID == "" && durable != "" {
		return "jims-" + durable
	}
	return clientID
}

const receivingHelp = "A message is acknowledged once it has been printed or saved, " +
	"or when the --exec command succeeds. That command is run\n" +
	"by sh with the body on its standard input, " +
	"and JIMS_MESSAGE_ID, JIMS_DESTINATION, JIMS_ORIGIN, JIMS_ORIGIN_ID, JIMS_TYPE,\n" +
	"JIMS_CONTENT_TYPE, JIMS_CORRELATION_ID, JIMS_REPLY_TO, JIMS_REDELIVERED and JIMS_PROPERTY_name in its environment."

func (a *app) subscribeCommand() *cobra.Command {
	r := &receiving{app: a}
	command := r.command(jms.Topic, &cobra.Command{
		Use:   "subscribe TOPIC",
		Short: "Receive a topic's messages",
		Long: "Receive a topic's messages, beginning with those already published that have not expired.\n" +
			"In TOPIC, * stands for one dotted part and a final > for all the rest; put either in quotes.\n\n" +
			receivingHelp,
		Example: "  jims subscribe 'weather.>' --selector 'knots > 30'\n" +
			"  jims subscribe photos --durable album --output-dir photos",
	})
	flags := command.Flags()
	flags.StringVar(&r.options.Durable, "durable", "",
		"keep this subscription's place under a `NAME`, and collect messages between runs")
	flags.StringVar(&r.clientID, "client-id", "", "the `ID` that owns the durable subscription (default jims-NAME)")
	flags.StringVar((*string)(&r.options.Start), "start", string(jms.StartAll),
		"all, or new for only what arrives from now on")
	return command
}

func (a *app) pullCommand() *cobra.Command {
	return (&receiving{app: a}).command(jms.Queue, &cobra.Command{
		Use:     "pull QUEUE",
		Short:   "Take messages from a queue on this node",
		Long:    "Take messages from a queue on this node. Each goes to only one consumer.\n\n" + receivingHelp,
		Example: "  jims pull jobs --count 1 --timeout 30s\n  jims pull jobs --exec ./do-job.sh",
	})
}

// receiving is one run of subscribe or pull.
type receiving struct {
	app       *app
	clientID  string
	options   jms.ConsumerOptions
	count     int
	timeout   units.DurationFlag
	format    printing
	outputDir string
	exec      string
	reply     bool
}

func (r *receiving) command(kind func(string) jms.Destination, command *cobra.Command) *cobra.Command {
	flags := command.Flags()
	flags.IntVarP(&r.count, "count", "n", 0, "stop after `N` messages")
	flags.Var(&r.timeout, "timeout", "stop after this long; with --count unmet, the exit status is 3")
	flags.StringVarP(&r.options.Selector, "selector", "s", "", "take only messages that meet a JMS `CONDITION`")
	r.format.addFlags(flags)
	flags.StringVarP(&r.outputDir, "output-dir", "o", "", "save each body as a file in `DIR`, and print its path")
	flags.StringVar(&r.exec, "exec", "", "run a shell `COMMAND` for each message")
	flags.BoolVar(&r.reply, "reply", false, "send what the --exec command prints to the message's reply-to")
	command.Args = takes(1, 1)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := r.prepare(); err != nil {
			return err
		}
		ctx, cancel := within(command.Context(), r.timeout)
		defer cancel()
		return r.app.connected(ctx, ownerOf(r.options.Durable, r.clientID), func(conn *jms.Connection) error {
			return r.run(ctx, conn.Session(jms.AutoAck), destinationOf(kind, args[0]))
		})
	}
	return command
}

func (r *receiving) prepare() error {
	outputs := 0
	for _, chosen := range []bool{r.format.asJSON, r.format.raw, r.outputDir != "", r.exec != ""} {
		if chosen {
			outputs++
		}
	}
	switch {
	case outputs > 1:
		return usagef("choose one of --json, --raw, --output-dir and --exec")
	case r.count < 0:
		return usagef("--count cannot be negative")
	case r.options.Start != "" && r.options.Start != jms.StartAll && r.options.Start != jms.StartNew:
		return usagef("--start is all or new")
	case r.reply && r.exec == "":
		return usagef("--reply needs --exec")
	case r.exec != "" || r.count == 1:
		r.options.Prefetch = 1 // leave the rest to other consumers
	}
	if r.outputDir != "" {
		return os.MkdirAll(r.outputDir, 0o777)
	}
	return nil
}

var errEnough = errors.New("enough messages")

func (r *receiving) run(ctx context.Context, session *jms.Session, destination jms.Destination) error {
	consumer, err := session.Consumer(ctx, destination, r.options)
	if err != nil {
		return err
	}
	if r.exec == "" {
		defer r.app.showTransfers(ctx, false, func() string { return "" })()
	}
	listening, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	received := 0
	err = consumer.Listen(listening, func(m *jms.Message) error {
		err := r.handle(ctx, session, m)
		switch {
		case errors.Is(err, errCommandFailed):
			r.app.warn("%v", err)
			pauseAfterFailure(ctx)
		case err != nil:
			stop(err)
		default:
			received++
			if received == r.count {
				stop(errEnough)
			}
		}
		return err
	})
	if listening.Err() != nil {
		err = context.Cause(listening)
	}
	gotAll := r.count > 0 && received == r.count
	ranUntilStopped := ctx.Err() != nil && r.count == 0
	switch {
	case gotAll, ranUntilStopped:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return fmt.Errorf("%w with %d of %d messages", errTimedOut, received, r.count)
	}
	return err
}

func (r *receiving) handle(ctx context.Context, session *jms.Session, m *jms.Message) error {
	switch {
	case r.exec != "":
		return r.runCommand(ctx, session, m)
	case r.outputDir != "":
		return r.save(m)
	}
	return r.format.print(r.app, m)
}
