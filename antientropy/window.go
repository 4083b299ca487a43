package antientropy

import (
	"cmp"
	"slices"
	"time"
)

const (
	// maxWindow is the most messages that are asked for and have not yet come, apart from those that overtake them.
	maxWindow = 1024
	// Among neighbours the window starts small, and follows the link. It aims to last for windowLasts and two round
	// trips, and at each step grows by at most windowGrowth.
	firstWindow, leastWindow = 64, 4
	windowLasts              = 2 * time.Second
	windowGrowth             = 16
)

// window is how many messages to ask a peer for at a time. What one peer has been asked for, no other is, so a slow one
// must be asked for little.
type window struct {
	size  int
	fixed bool
	// The half that is being timed began at since, when there were enough asked for to keep the link busy.
	since   time.Time
	arrived int
}

func newWindow(fixed bool) window {
	if fixed {
		return window{size: maxWindow, fixed: true}
	}
	return window{size: firstWindow}
}

// filled is told that the window is what keeps more from being asked for.
func (w *window) filled() {
	if w.since.IsZero() {
		w.since = time.Now()
		w.arrived = 0
	}
}

// adapt changes the size once half a window has been timed.
func (w *window) adapt(roundTrip func() time.Duration) {
	if w.fixed || w.since.IsZero() || w.arrived < w.size/2 {
		return
	}
	took := max(time.Since(w.since), time.Microsecond)
	lasting := int64(w.arrived) * int64(windowLasts+2*roundTrip()) / int64(took)
	w.size = max(int(min(lasting, int64(w.size*windowGrowth), maxWindow)), w.size/2, leastWindow)
	w.since = time.Time{}
}

// overtakingRank returns the rank above which less than half a window is outstanding. A message of such a rank is asked
// for at once, however many lesser ones are on their way. It also returns how many of those ranks are outstanding.
func (w *window) overtakingRank(groups []*offered) (above uint32, outstanding int) {
	var waiting []*offered
	for _, g := range groups {
		if !g.wanted.Empty() {
			waiting = append(waiting, g)
		}
	}
	slices.SortFunc(waiting, func(a, b *offered) int { return cmp.Compare(b.rank, a.rank) })
	for _, g := range waiting {
		count := int(g.wanted.Len())
		if outstanding+count > w.size/2 {
			return g.rank, outstanding
		}
		outstanding += count
	}
	return 0, outstanding
}
