package node

import (
	"os"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
)

// firstRelease is the year in which JIMS was released. A clock that says an earlier one is wrong.
const firstRelease = 2026

// problems adds, to those that the parts have raised, the ones that are found only by looking.
func (n *Node) problems() []health.Problem {
	n.checkClock()
	n.checkBuffer()
	overlayOnly := n.config.Overlay.On() && len(n.config.Interfaces) == 0 // such a server needs no radio
	return slices.DeleteFunc(n.health.Problems(), func(p health.Problem) bool {
		return p.Code == health.NoInterface && overlayOnly
	})
}

// checkClock raises a problem if the clock is earlier than the first release, or than this program's file. The second
// test is for a Pi, which has no clock of its own and resumes from the time at which it last stopped.
func (n *Node) checkClock() {
	earliest := time.Date(firstRelease, time.January, 1, 0, 0, 0, 0, time.UTC)
	if path, err := os.Executable(); err == nil {
		if info, err := os.Stat(path); err == nil && info.ModTime().After(earliest) {
			earliest = info.ModTime()
		}
	}
	if now := time.Now(); now.Add(24 * time.Hour).Before(earliest) {
		n.health.Raise(health.ClockUnset,
			"the clock says "+now.Format(time.DateOnly)+", which is before this program was made",
			"set it with `date -s`, or fit a clock module; "+
				"delivery and expiry work regardless, but timestamps and TLS need the date")
	} else {
		n.health.Clear(health.ClockUnset)
	}
}

func (n *Node) checkBuffer() {
	if crowding := n.core.Crowding(); crowding != nil {
		n.health.RaiseFor(time.Second, health.BufferFull, crowding.Cause, crowding.Remedy)
	}
}
