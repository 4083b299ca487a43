package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
)

const (
	// answerTimeout is how long the daemon has to answer a plain question.
	answerTimeout = 30 * time.Second
	// startGrace is how long a missing socket has to appear.
	startGrace = 2 * time.Second
	// startPoll is how often a missing socket is looked for.
	startPoll = 20 * time.Millisecond
)

var errTimedOut = errors.New("timed out")

// usageError is a fault in the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// app is what the commands share.
type app struct {
	socket         string
	findSocket     sync.Once
	stdin          io.Reader
	stdout, stderr io.Writer
	progress       *terminal.Progress
}

// socketPath finds the daemon's socket. It allows a moment for one to appear, since scripts start jimsd in the
// background and use it on their next line.
func (a *app) socketPath() string {
	a.findSocket.Do(func() {
		chosen := a.socket
		deadline := time.Now().Add(startGrace)
		for {
			if chosen == "" {
				a.socket = paths.FindSocket()
			}
			if !mayYetAppear(a.socket) || time.Now().After(deadline) {
				return
			}
			time.Sleep(startPoll)
		}
	})
	return a.socket
}

// mayYetAppear reports whether an address is the path of a socket that is missing, and not a URL.
func mayYetAppear(address string) bool {
	_, err := os.Stat(address)
	return errors.Is(err, fs.ErrNotExist) && !strings.Contains(address, "://")
}

func (a *app) control() *controlapi.Client { return controlapi.NewClient(a.socketPath()) }

// connected runs use on a new connection, and closes it.
func (a *app) connected(ctx context.Context, clientID string, use func(*jms.Connection) error) error {
	warnOfChange := func(lost error) {
		if lost != nil {
			a.warn("%v; waiting for it to come back", lost)
		} else {
			a.warn("connected again")
		}
	}
	conn, err := jms.Dial(ctx, jms.Options{Address: a.socketPath(), ClientID: clientID, OnStateChange: warnOfChange})
	if err != nil {
		return err
	}
	return errors.Join(use(conn), conn.Close())
}

func (a *app) warn(format string, args ...any) {
	_ = a.progress.Interrupt(func() error {
		_, err := fmt.Fprintln(a.stderr, "jims:", terminal.Text(fmt.Sprintf(format, args...)))
		return err
	})
}

func (a *app) print(output []byte) error {
	return a.progress.Interrupt(func() error {
		_, err := a.stdout.Write(output)
		return err
	})
}

// printJSON writes one value; with no indent it takes one line.
func printJSON[T any](a *app, value T, indent string) error {
	var encoded strings.Builder
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	return a.print(terminal.JSON([]byte(encoded.String())))
}

// report makes command ask the daemon one question, and show the answer for people or, with --json, as it is.
func report[T any](
	a *app,
	command *cobra.Command,
	ask func(context.Context, []string) (T, error),
	show func(io.Writer, T) error,
) *cobra.Command {
	asJSON := command.Flags().Bool("json", false, "print JSON")
	if command.Args == nil {
		command.Args = cobra.NoArgs
	}
	command.RunE = func(command *cobra.Command, args []string) error {
		ctx, cancel := context.WithTimeout(command.Context(), answerTimeout)
		defer cancel()
		answer, err := ask(ctx, args)
		switch {
		case errors.Is(err, context.DeadlineExceeded):
			return fmt.Errorf("jimsd did not answer in %s; see its log", units.FormatDuration(answerTimeout))
		case err != nil:
			return err
		case *asJSON:
			return printJSON(a, answer, "  ")
		}
		return show(a.stdout, answer)
	}
	return command
}

// takes checks the number of arguments, and names them when it is wrong.
func takes(least, most int) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		switch {
		case len(args) < least, least > 0 && args[0] == "":
			return usagef("something is missing; write: %s %s", command.Parent().CommandPath(), command.Use)
		case len(args) > most:
			return usagef("too many arguments; put text with spaces in quotes, and write: %s %s",
				command.Parent().CommandPath(), command.Use)
		}
		return nil
	}
}

// within bounds ctx by a --timeout flag, where zero means no bound.
func within(ctx context.Context, timeout units.DurationFlag) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, time.Duration(timeout))
}

// destinationOf turns a plain name into the kind of destination that the command usually takes. A name in STOMP's
// /topic/ or /queue/ form already says its kind, and is left as it is.
func destinationOf(usual func(string) jms.Destination, name string) jms.Destination {
	if strings.HasPrefix(name, string(jms.Topic(""))) || strings.HasPrefix(name, string(jms.Queue(""))) {
		return jms.Destination(name)
	}
	return usual(name)
}
