package gateway

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/config"
)

const (
	// heldAfterBeats is how many heart-beats without progress show that a provider holds messages back. A provider that
	// had gone would have lost its connection by then.
	heldAfterBeats = missedBeats + 1
	// receiptTimeout is long, because a full provider holds its receipts back on purpose, and keeps what it has been
	// sent. Each new connection would leave it another copy.
	receiptTimeout = time.Hour
)

// errBatchHeld ends a transaction that may itself be what fills the provider. Nobody can take its messages before
// its COMMIT, so it could wait for ever.
var errBatchHeld = errors.New("the broker holds a batch back")

// watch tells the user when a provider takes nothing and confirms nothing, and hangs up where that helps.
func (d *dispatch) watch(batch []*shipment, giveUp func(error)) (stop func()) {
	var watching sync.WaitGroup
	stopped := make(chan struct{})
	// RabbitMQ never holds a batch back in that way, and does not notice the end of a connection that it has blocked.
	divisible := len(batch) > 1 && d.settings.Provider != config.RabbitMQ
	watching.Go(func() {
		ticker := time.NewTicker(d.settings.HeartBeat)
		defer ticker.Stop()
		defer d.noteHeld(0)
		progress := d.conn.progress.Load()
		beats := 0 // since there was any
		for {
			select {
			case <-stopped:
				return
			case <-ticker.C:
			}
			beats++
			latest := d.conn.progress.Load()
			if latest != progress {
				progress = latest
				beats = 0
			}
			still := time.Duration(beats) * d.settings.HeartBeat
			switch {
			case beats < heldAfterBeats:
				d.noteHeld(0)
			case divisible && d.uncommitted.Load():
				giveUp(errBatchHeld)
			case still >= receiptTimeout:
				giveUp(fmt.Errorf("the broker sent no receipt for %v", still))
			default:
				d.noteHeld(still)
			}
		}
	})
	return func() {
		close(stopped)
		watching.Wait()
	}
}

// noteHeld raises the problem, or with zero clears it. Another gateway that has it too raises it again.
func (d *dispatch) noteHeld(still time.Duration) {
	if still > 0 {
		err := fmt.Errorf("%s has confirmed nothing for %v, and may be full", d.conn.address, still)
		d.noteError(err)
		d.set.options.Health.Raise(problemHeld, fmt.Sprintf("gateway %s: %v", d.settings.Name, err),
			"messages wait; have the broker's queues read, or give it more memory or disk")
	} else if d.held {
		d.set.options.Health.Clear(problemHeld)
	}
	d.held = still > 0
}
