package main

import (
	"context"
	"os"
	"runtime/debug"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/jims-mesh/jims/node"
)

// gcPercent trades a little processor time for a heap that stays near what is live.
const gcPercent = 40

// serve runs the node, and keeps systemd informed if that is what started it.
func serve(ctx context.Context, options node.Options) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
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
