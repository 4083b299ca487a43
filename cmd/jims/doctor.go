package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// The problems that only a client can find.
const (
	notRunning   health.Code = "not-running"
	noPermission health.Code = "no-permission"
	notAnswering health.Code = "not-answering"
)

// listenFor is how long a node must have been up to have heard its neighbours and tried to call them.
const listenFor = 3 * time.Second

var errUnwell = errors.New("the node has a problem")

func (a *app) doctorCommand() *cobra.Command {
	var found controlapi.Health
	command := report(a, &cobra.Command{
		Use: "doctor", Short: "Check what usually goes wrong, and say what to do about it",
		Long: "Check what usually goes wrong, and say what to do about it. " +
			"The exit status is 0 if all is well, and 4 if not.",
		Example: "  jims doctor\n  jims doctor --json || notify-the-base",
	}, func(ctx context.Context, _ []string) (controlapi.Health, error) {
		found.Problems = a.examine(ctx)
		found.OK = len(found.Problems) == 0
		return found, nil
	}, showHealth)
	examine := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := examine(command, args); err != nil || found.OK {
			return err
		}
		return errUnwell
	}
	return command
}

func (a *app) examine(ctx context.Context) []health.Problem {
	socket := a.socketPath()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return []health.Problem{{
			Code:   noPermission,
			Cause:  "this user may not use " + socket,
			Remedy: "join the socket's group, as in `sudo adduser $USER jims`, and log in again",
		}}
	case err != nil:
		return []health.Problem{{
			Code:  notRunning,
			Cause: "no daemon is listening at " + socket,
			Remedy: "start jimsd, as in `sudo systemctl start jimsd`, and read its log if it stops; " +
				"or name its socket with --socket",
		}}
	}
	_ = conn.Close()
	status, err := a.control().Status(ctx)
	stillToListen := listenFor - status.Uptime.Duration()
	if err == nil && stillToListen > 0 && len(status.Problems) == 0 {
		time.Sleep(stillToListen)
		status, err = a.control().Status(ctx)
	}
	if err != nil {
		return []health.Problem{{
			Code:   notAnswering,
			Cause:  "the daemon does not answer: " + err.Error(),
			Remedy: "read its log, and restart it",
		}}
	}
	return status.Problems
}

func showHealth(w io.Writer, found controlapi.Health) error {
	if found.OK {
		_, err := fmt.Fprintln(w, "All is well: the daemon answers, "+
			"and its interfaces, neighbours, clock, disk, buffer and links show no problem.")
		return err
	}
	var table terminal.Table
	for _, p := range found.Problems {
		table.Add(string(p.Code), p.Cause)
		table.Add("  remedy", p.Remedy)
	}
	return table.Write(w)
}
