package main

import (
	"context"
	"errors"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/jims-mesh/jims/node"
)

// graceToOpen lets a start that is nearly over finish, so that the node can close tidily.
const graceToOpen = time.Second

var errInterrupted = errors.New("stopped while starting")

// open gives up on a slow start once ctx has ended. The process then exits in the middle of the start, which is safe:
// the store recovers from that as it does from a power cut.
func open(ctx context.Context, options node.Options) (*node.Node, error) {
	type result struct {
		node *node.Node
		err  error
	}
	opened := make(chan result, 1)
	go func() {
		n, err := node.Open(options)
		opened <- result{n, err}
	}()
	select {
	case r := <-opened:
		return r.node, r.err
	case <-ctx.Done():
	}
	select {
	case r := <-opened:
		return r.node, r.err
	case <-time.After(graceToOpen):
		return nil, errInterrupted
	}
}

// serve runs the node, and keeps systemd informed if that is what started it.
func serve(ctx context.Context, options node.Options) error {
	go economise()
	n, err := open(ctx, options)
	if errors.Is(err, errInterrupted) {
		return nil
	}
	if err != nil {
		return err
	}
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
	defer context.AfterFunc(ctx, func() { _, _ = daemon.SdNotify(false, daemon.SdNotifyStopping) })()
	if limit, _ := daemon.SdWatchdogEnabled(false); limit > 0 {
		go func() {
			for range time.Tick(limit / 3) {
				n.Responsive()
				_, _ = daemon.SdNotify(false, daemon.SdNotifyWatchdog)
			}
		}()
	}
	return n.Run(ctx)
}
