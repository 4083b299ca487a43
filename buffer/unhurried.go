package buffer

import "time"

// unhurriedFor leaves a Tick's time to spare, so that no change waits for more than 30 seconds.
const unhurriedFor = 29 * time.Second

// Unhurried calls change, whose changes may be lost in a crash and so do not by themselves make Tick commit. They go
// with the next commit, whoever makes it, or after 30 seconds at the latest. A Commit within change works as ever, and
// so does a Checkpoint.
func (s *Store) Unhurried(change func()) {
	c := &s.changes
	outer := c.inUnhurried
	c.inUnhurried = true
	defer func() { c.inUnhurried = outer }()
	change()
	if c.count() > 0 && c.dueAt == 0 {
		c.dueAt = s.Now() + unhurriedFor
	}
}

// note is called for each change.
func (c *changes) note() { c.hurried = c.hurried || !c.inUnhurried }

// due reports whether Tick must commit the changes.
func (c *changes) due(now time.Duration) bool {
	return c.hurried || (c.count() > 0 && now >= c.dueAt)
}
