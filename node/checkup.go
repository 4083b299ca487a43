package node

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/health"
)

// firstRelease is a date that the clock of a running node cannot truly be before.
const firstRelease = 2026

// problems adds, to those that the parts have raised, the ones that are found only by looking.
func (n *Node) problems(usage buffer.Usage) []health.Problem {
	n.checkClock()
	n.checkBuffer(usage)
	return slices.DeleteFunc(n.health.Problems(), func(p health.Problem) bool {
		return p.Code == health.NoInterface && n.config.Overlay.On() && len(n.config.Interfaces) == 0 // a server needs no radio
	})
}

// checkClock also holds the date against the program's own, since a Pi resumes from the time at which it last stopped.
func (n *Node) checkClock() {
	earliest := time.Date(firstRelease, time.January, 1, 0, 0, 0, 0, time.UTC)
	if path, err := os.Executable(); err == nil {
		if info, err := os.Stat(path); err == nil && info.ModTime().After(earliest) {
			earliest = info.ModTime()
		}
	}
	if now := time.Now(); now.Add(24 * time.Hour).Before(earliest) {
		n.health.Raise(health.ClockUnset, "the clock says "+now.Format(time.DateOnly)+", which is before this program was made",
			"set it with `date -s`, or fit a clock module; delivery and expiry work regardless, but timestamps and TLS need the date")
	} else {
		n.health.Clear(health.ClockUnset)
	}
}

func (n *Node) checkBuffer(usage buffer.Usage) {
	const nearlyFull = 0.9
	var kept, most int64
	var worst string
	if float64(usage.Bytes) >= nearlyFull*float64(usage.Limit) {
		for _, h := range n.core.Holdings() {
			bytes := h.Bytes * int64(h.Kept) / int64(h.Messages)
			if kept += bytes; bytes > most {
				most, worst = bytes, reporter{n}.destination(h.Kind, h.Name, h.Node, h.NodeName)
			}
		}
	}
	if float64(kept) >= nearlyFull*float64(usage.Limit) {
		n.health.RaiseFor(time.Second, health.BufferFull, fmt.Sprintf("%d%% of the buffer is messages that have not been delivered, most of them for %s", 100*kept/usage.Limit, worst),
			"find out why with `jims outbox` and `jims trace`; start the consumer, cancel them, shorten their TTL, or raise buffer.max_size")
	}
}
