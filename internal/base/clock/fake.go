package clock

import (
	"strconv"
	"sync"
	"time"
)

// Fake is a machine whose clocks a test controls. It also follows the time package, so it works in virtual time.
type Fake struct {
	mu           sync.Mutex
	booted       time.Time
	boots        int
	wallOffset   time.Duration
	synchronised bool
}

// NewFake returns a machine that has just booted and does not know the date.
func NewFake() *Fake { return &Fake{booted: time.Now()} }

// Sleep passes time at once, as a suspend does.
func (f *Fake) Sleep(d time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.booted = f.booted.Add(-d)
	f.wallOffset += d
}

// Reboot starts the uptime again after a time switched off.
func (f *Fake) Reboot(off time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.booted = time.Now()
	f.boots++
	f.wallOffset += off
}

// Jump moves the date, and says whether the system now claims to be synchronised.
func (f *Fake) Jump(d time.Duration, synchronised bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.wallOffset += d
	f.synchronised = synchronised
}

// Uptime implements Source.
func (f *Fake) Uptime() time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Since(f.booted)
}

// Boot implements Source.
func (f *Fake) Boot() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strconv.Itoa(f.boots)
}

// Wall implements Source.
func (f *Fake) Wall() (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Now().Add(f.wallOffset).Round(0), f.synchronised
}
