// Package daemontest runs the half of a node that programs talk to, in the test's process: the real buffer, broker
// and sockets, with no network.
package daemontest

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/jims-mesh/jims/internal/api/control"
	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/unixsock"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// Daemon is a node called "here".
type Daemon struct {
	Socket string
	TCP    string // with the setting stomp.listen=127.0.0.1:0
	// Report is what the control API says of the node.
	Report *Report

	given    []string
	settings config.Config
	identity *identity.Identity
	stop     func() error
}

// Report is a control.Reporter with fixed answers.
type Report struct {
	NodeStatus controlapi.Status
	NodePeers  []controlapi.Peer
	NodeBuffer controlapi.Buffer
}

func (r *Report) Status() controlapi.Status { return r.NodeStatus }
func (r *Report) Peers() []controlapi.Peer  { return r.NodePeers }
func (r *Report) Buffer() controlapi.Buffer { return r.NodeBuffer }

// New starts a daemon with KEY=VALUE settings, which runs until Stop.
func New(settings ...string) (*Daemon, error) {
	// Not the test's own directory, whose name may be too long for a socket.
	dir, err := os.MkdirTemp("", "jims")
	if err != nil {
		return nil, err
	}
	d := &Daemon{Socket: filepath.Join(dir, "s"), Report: new(Report), identity: identity.New()}
	err = d.configure(slices.Concat(settings, []string{"name=here", "data_dir=" + dir, "socket=" + d.Socket}))
	if err == nil {
		err = d.Start()
	}
	if err != nil {
		return nil, errors.Join(err, d.Remove())
	}
	return d, nil
}

func (d *Daemon) configure(settings []string) (err error) {
	d.given = append(d.given, settings...)
	d.settings, err = config.Load(os.DevNull, d.given)
	return err
}

// Start is New for a test, which cleans up after itself.
func Start(t testing.TB, settings ...string) *Daemon {
	t.Helper()
	d, err := New(settings...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := d.Remove(); err != nil {
			t.Error(err)
		}
	})
	return d
}

// Start starts a stopped daemon on the same store.
func (d *Daemon) Start() error {
	s := d.settings
	log := slog.New(slog.DiscardHandler)
	epochs, err := identity.OpenEpochs(s.DataDir)
	if err != nil {
		return err
	}
	core, err := mesh.Open(mesh.Options{
		Identity:    d.identity,
		BeginEpoch:  epochs.Begin,
		Name:        s.Name,
		StoreDir:    filepath.Join(s.DataDir, "store"),
		Limit:       int64(s.Buffer.MaxSize),
		Policy:      s.Routing.Policy,
		Sociability: s.Sociability.Tracker(s.Beacon.Interval),
		Battery:     func() float64 { return 1 },
		Time:        new(clock.System),
		Health:      health.NewBoard(log),
		Log:         log,
	})
	if err != nil {
		return err
	}
	b := broker.New(core, broker.Options{
		DefaultTTL:    s.Messages.DefaultTTL,
		MaxDeliveries: s.Messages.MaxDeliveries,
		Strict:        s.Messages.Strict,
		Topics:        s.Messages.Topics,
		Queues:        s.Messages.Queues,
	})
	ctx, cancel := context.WithCancel(context.Background())
	var parts errgroup.Group
	d.stop = func() error {
		cancel()
		return errors.Join(parts.Wait(), core.Close())
	}
	parts.Go(func() error { return core.Run(ctx) })
	server := stompd.New(b, s.STOMP.MaxConnections, log)
	if s.STOMP.Listen != "" {
		listener, access, err := stompd.ListenTCP(s.STOMP)
		if err != nil {
			return err
		}
		parts.Go(func() error { return server.Serve(ctx, listener, access) })
		d.TCP = listener.Addr().String()
		if err := d.configure([]string{"stomp.listen=" + d.TCP}); err != nil {
			return err
		}
	}
	controlListener, err := unixsock.Listen(paths.Control(d.Socket), "")
	if err != nil {
		return err
	}
	parts.Go(func() error { return control.Serve(ctx, controlListener, control.NewMux(core, b, d.Report)) })
	stompListener, err := unixsock.Listen(d.Socket, "")
	if err != nil {
		return err
	}
	parts.Go(func() error { return server.Serve(ctx, stompListener, stompd.Access{}) })
	return nil
}

// Stop stops the daemon cleanly, if it runs.
func (d *Daemon) Stop() error {
	stop := d.stop
	d.stop = nil
	if stop == nil {
		return nil
	}
	return stop()
}

// Restart stops the daemon and starts it again, with any further settings.
func (d *Daemon) Restart(t testing.TB, settings ...string) {
	t.Helper()
	if err := errors.Join(d.Stop(), d.configure(settings), d.Start()); err != nil {
		t.Fatal(err)
	}
}

// Remove stops the daemon and deletes its files.
func (d *Daemon) Remove() error { return errors.Join(d.Stop(), os.RemoveAll(filepath.Dir(d.Socket))) }
