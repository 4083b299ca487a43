package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/jms"
)

// sendAhead is how many messages may await the daemon's confirmation, and so share its writes to disk.
const sendAhead = 1024

const sendingHelp = "The body is TEXT, or each --file, or standard input. " +
	"The command prints each message's ID once the message is\n" +
	"safely on this node's disk; it then travels whenever it can."

func (a *app) publishCommand() *cobra.Command {
	return a.sendingCommand(jms.Topic, &cobra.Command{
		Use:   "publish TOPIC [TEXT]",
		Short: "Send a message to every subscriber of a topic",
		Long:  "Send a message to every subscriber of a topic.\n\n" + sendingHelp,
		Example: "  jims publish weather.ridge 'wind 40 knots' --priority 8 --ttl 2h -p knots=40\n" +
			"  jims publish photos --file otter.jpg\n  jims publish celsius -- -5\n" +
			"  read-sensor | jims publish readings --lines",
	})
}

func (a *app) sendCommand() *cobra.Command {
	return a.sendingCommand(jms.Queue, &cobra.Command{
		Use:   "send QUEUE[@NODE] [TEXT]",
		Short: "Send a message to one consumer of a queue, here or on another node",
		Long: "Send a message to one consumer of a queue. " +
			"NODE is a name or a full ID; carriers cannot read the message.\n\n" + sendingHelp,
		Example: "  jims send jobs@base 'bring batteries' --wait --timeout 10m\n" +
			"  jims send surveys@base --session --file plots.csv --file notes.txt",
	})
}

// sending is one run of publish or send.
type sending struct {
	composition
	app                          *app
	session, wait, asJSON, quiet bool
	sessionTimeout, timeout      units.DurationFlag

	awaited         []string
	sent, delivered atomic.Int64
}

func (a *app) sendingCommand(kind func(string) jms.Destination, command *cobra.Command) *cobra.Command {
	s := &sending{app: a}
	flags := command.Flags()
	s.addFlags(command)
	flags.BoolVarP(&s.lines, "lines", "l", false, "send each line that is not empty as a message")
	flags.BoolVar(&s.session, "session", false,
		"send the lines or files as a group that arrives whole and in order, or not at all")
	flags.Var(&s.sessionTimeout, "session-timeout",
		"how long a receiver waits for the rest of the group (default: its lifetime)")
	flags.BoolVar(&s.wait, "wait", false, "wait for word that everything has been delivered")
	flags.Var(&s.timeout, "timeout", "give up after this long; what was sent still travels")
	flags.BoolVar(&s.asJSON, "json", false, "print a line of JSON for each message")
	flags.BoolVarP(&s.quiet, "quiet", "q", false, "do not print the IDs")
	command.Args = takes(1, 2)
	command.RunE = func(command *cobra.Command, args []string) error {
		if s.sessionTimeout != 0 && !s.session {
			return usagef("--session-timeout needs --session")
		}
		if err := s.prepare(args[1:]); err != nil {
			return err
		}
		ctx, cancel := within(command.Context(), s.timeout)
		defer cancel()
		return a.connected(ctx, "", func(conn *jms.Connection) error {
			return s.run(ctx, conn, destinationOf(kind, args[0]), args[1:])
		})
	}
	return command
}

func (s *sending) run(ctx context.Context, conn *jms.Connection, destination jms.Destination, text []string) error {
	defer s.app.showTransfers(ctx, true, s.describe)()
	send := s.sendEach
	if s.session {
		send = s.sendSession
	}
	if err := send(ctx, conn, destination, text); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w with %d sent", errTimedOut, s.sent.Load())
	} else if err != nil {
		return err
	}
	for _, id := range s.awaited {
		if err := conn.Wait(ctx, id); errors.Is(err, context.DeadlineExceeded) {
			return fmt.Errorf("%w with no word of delivery; the message is still on its way: "+
				"see 'jims outbox %s', or 'jims cancel %[2]s'", errTimedOut, id)
		} else if err != nil {
			return err
		}
		s.delivered.Add(1)
	}
	return nil
}

func (s *sending) describe() string {
	sent := s.sent.Load()
	switch {
	case sent == 0:
		return ""
	case s.wait:
		return fmt.Sprintf("%d sent, %d delivered", sent, s.delivered.Load())
	case s.quiet:
		return fmt.Sprintf("%d sent", sent)
	}
	return ""
}

func (s *sending) sendEach(
	ctx context.Context,
	conn *jms.Connection,
	destination jms.Destination,
	text []string,
) error {
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	confirmations := make(chan *jms.Confirmation, sendAhead)
	var inputErr error
	go func() {
		defer close(confirmations)
		producer := s.producer(conn.Session(jms.AutoAck), destination)
		inputErr = submit(reading, producer, s.messages(reading, s.app, text), confirmations)
	}()
	// Messages behind a refused one may still be accepted, so every answer is read and every ID is printed.
	var firstErr error
	number, firstFailed := 0, 0
	for confirmation := range confirmations {
		number++
		id, err := confirmation.Wait(ctx)
		if err == nil {
			err = s.confirmed(id)
		}
		if err != nil && firstErr == nil {
			firstErr, firstFailed = err, number
			stopReading()
		}
	}
	switch {
	case firstErr == nil:
		return inputErr
	case number == 1:
		return firstErr
	}
	return fmt.Errorf("stopped at message %d, with %d sent: %w", firstFailed, s.sent.Load(), firstErr)
}

func submit(
	ctx context.Context,
	producer *jms.Producer,
	messages iter.Seq2[*jms.Message, error],
	confirmations chan<- *jms.Confirmation,
) error {
	for m, err := range messages {
		if err != nil {
			return err
		}
		confirmation, err := producer.SendAsync(ctx, m)
		if err != nil {
			return err
		}
		confirmations <- confirmation
	}
	return nil
}

func (s *sending) sendSession(
	ctx context.Context,
	conn *jms.Connection,
	destination jms.Destination,
	text []string,
) error {
	session := conn.Session(jms.Transacted)
	session.Timeout = time.Duration(s.sessionTimeout)
	producer := s.producer(session, destination)
	count := 0
	for m, err := range s.messages(ctx, s.app, text) {
		if err != nil {
			return err
		}
		count++
		if count > message.MaxSessionSize {
			return fmt.Errorf("a session holds at most %d messages, so nothing was sent; "+
				"send fewer, or send them as one file", message.MaxSessionSize)
		}
		if _, err := producer.Send(ctx, m); err != nil {
			return err
		}
	}
	ids, err := session.Commit(ctx)
	for _, id := range ids {
		if err := s.confirmed(id); err != nil {
			return err
		}
	}
	return err
}

func (s *sending) confirmed(id string) error {
	s.sent.Add(1)
	if s.wait {
		s.awaited = append(s.awaited, id)
	}
	switch {
	case s.quiet:
		return nil
	case s.asJSON:
		return printJSON(s.app, map[string]string{"message_id": id}, "")
	}
	return s.app.print([]byte(id + "\n"))
}
