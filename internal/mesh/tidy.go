package mesh

import (
	"maps"
	"time"
)

const tidyEvery = 10 * time.Minute

// tidy gives back the memory that a busy spell took. A map keeps its largest size for as long as it lives, so a node
// that runs for months would otherwise hold the sum of all its peaks.
func (c *Core) tidy(now time.Duration) {
	if now-c.tidied < tidyEvery {
		return
	}
	c.tidied = now
	r := &c.receipts
	r.forgetPaged(now)
	r.paged = refitted(r.paged)
	r.owed = refitted(r.owed)
	r.bySubject = refitted(r.bySubject)
	r.bySource = refitted(r.bySource)
	c.claims = refitted(c.claims)
	c.turnedAway = refitted(c.turnedAway)
	if len(c.peers) == 0 {
		c.shelves.fresh = nil // a peer that comes later starts with a look at the whole buffer
	}
}

// refitted returns a copy of a map that is no larger than its content needs. maps.Clone would keep the size.
func refitted[K comparable, V any](m map[K]V) map[K]V {
	fitted := make(map[K]V, len(m))
	maps.Copy(fitted, m)
	return fitted
}
