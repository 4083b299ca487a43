package social

import (
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/units"
)

const (
	// shortestAbsence is the least time without a neighbour that counts as being out of contact.
	shortestAbsence = time.Minute
	absencesKept    = 8
)

// absence is how long the node goes between contacts, which is what a TTL must allow for.
type absence struct {
	lastMet time.Duration
	gaps    []time.Duration // the latest, oldest first
}

func (a *absence) met(now time.Duration) {
	gap := now - a.lastMet
	a.lastMet = now
	if gap < shortestAbsence {
		return
	}
	// The many short gaps of one busy day must not push out the week that came before it.
	last := len(a.gaps) - 1
	if last >= 0 && max(gap, a.gaps[last]) < slices.Max(a.gaps)/absencesKept {
		a.gaps[last] += gap
		return
	}
	oldestKept := max(0, len(a.gaps)-absencesKept+1)
	a.gaps = append(a.gaps[oldestKept:], gap)
}

// advice compares a TTL with the time between contacts.
func (a *absence) advice(now, ttl time.Duration) string {
	longest := now - a.lastMet
	for _, gap := range a.gaps {
		longest = max(longest, gap)
	}
	comparison := fmt.Sprintf("its TTL was %s, and this node has lately gone up to %s between contacts",
		units.FormatDuration(ttl), units.FormatDuration(longest))
	// One wait for a carrier, one for it to reach the destination, and one for the receipt to come back.
	const waits = 3
	if ttl >= waits*longest {
		return comparison + ", which is often enough; `jims trace` on a waiting message says what holds it up"
	}
	return fmt.Sprintf("%s; a message and its receipt may need three such waits, so send with a TTL of %s or more "+
		"(--ttl, or messages.default_ttl)", comparison, units.FormatDuration(waits*longest))
}
