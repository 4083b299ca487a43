// Command jims sends and receives messages through a JIMS node, and shows what the node is doing.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/version"
)

// Exit statuses, which scripts rely on.
const (
	exitFailed   = 1
	exitUsage    = 2
	exitTimedOut = 3
	exitUnwell   = 4
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{stdin: stdin, stdout: stdout, stderr: stderr, progress: terminal.NewProgress(stderr)}
	root := a.rootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w before jimsd answered", errTimedOut)
	}
	a.warn("%v", err)
	switch {
	case !started || errors.As(err, new(usageError)):
		fmt.Fprintf(stderr, "See '%s --help'.\n", command.CommandPath())
		return exitUsage
	case errors.Is(err, errTimedOut):
		return exitTimedOut
	case errors.Is(err, errUnwell):
		return exitUnwell
	}
	return exitFailed
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "jims",
		Short: "Send and receive messages through a JIMS node",
		Long: "Send and receive messages through a JIMS node.\n\n" +
			"The exit status is 0 for success, 1 for a failure, 2 for a wrong command line, " +
			"3 when --timeout passes too soon,\nand 4 when doctor finds a problem.",
		Example:       "  jims publish weather 'wind 40 knots'\n  jims subscribe weather",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringVar(&a.socket, "socket", "",
		"the `PATH` of the daemon's socket (default $JIMS_SOCKET, or wherever jimsd puts it)")
	root.Flags().Bool("version", false, "print the version") // without cobra's -v, which people take for verbose
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	group("Topics", a.publishCommand(), a.subscribeCommand(), a.subscriptionsCommand(), a.unsubscribeCommand())
	group("Queues",
		a.sendCommand(), a.pullCommand(), a.requestCommand(), a.browseCommand(), a.queuesCommand(), a.retryCommand())
	group("Sent messages", a.outboxCommand(), a.cancelCommand())
	group("The node", a.statusCommand(), a.peersCommand(), a.bufferCommand(), a.overlayCommand(), a.keygenCommand())
	group("Finding out why",
		a.doctorCommand(), a.acknowledgeCommand(), a.traceCommand(), a.pingCommand(), a.watchCommand())
	group("Planning", a.simCommand())
	return root
}
