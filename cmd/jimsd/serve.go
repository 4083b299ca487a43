package main

import (
	"context"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/jims-mesh/jims/node"
)

// serve runs the node, and keeps systemd informed if that is what started it.
func serve(ctx context.Context, options node.Options) error {
	go economise()
	n, err := node.Open(options)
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
