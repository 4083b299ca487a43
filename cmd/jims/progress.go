package main

import (
	"context"
	"time"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// showTransfers keeps the progress line up to date with large messages on the move, until stop is called.
func (a *app) showTransfers(ctx context.Context, outgoing bool, idle func() string) (stop func()) {
	if !terminal.Is(a.stderr) {
		return func() {}
	}
	client := a.control()
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer a.progress.Show("")
		ticks := time.Tick(time.Second)
		for {
			select {
			case <-ticks:
			case <-ctx.Done():
				return
			}
			status, _ := client.Status(ctx) // with no answer there is nothing to show
			a.progress.Show(describeTransfers(status.Transfers, outgoing, idle()))
		}
	}()
	return func() { cancel(); <-done }
}

func describeTransfers(transfers []controlapi.Transfer, outgoing bool, idle string) string {
	var done, total int64
	var destination string
	for _, t := range transfers {
		if t.Outgoing == outgoing {
			done += t.Done
			total += t.Total
			destination = t.Destination
		}
	}
	if total == 0 {
		return idle
	}
	return terminal.Bar(done, total) + " " + destination
}
