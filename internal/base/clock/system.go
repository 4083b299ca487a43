package clock

import (
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// System is the Linux kernel's time. The zero value is ready.
type System struct {
	mu     sync.Mutex
	read   time.Time
	uptime time.Duration // at that time
	last   time.Duration
}

// Uptime follows CLOCK_BOOTTIME, which unlike Go's monotonic clock runs on while a handheld sleeps. Reading it takes a
// system call, so that is done only when the date has run ahead, as it does in a sleep, and once a second.
func (s *System) Uptime() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	since := now.Sub(s.read)
	sinceByDate := now.Round(0).Sub(s.read) // Round(0) drops the monotonic reading
	if since > time.Second || (sinceByDate-since).Abs() > time.Millisecond {
		var uptime unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // in every kernel that Go supports
		s.read = time.Now()
		s.uptime = time.Duration(uptime.Nano())
		since = 0
	}
	s.last = max(s.last, s.uptime+since)
	return s.last
}

// Boot returns the start of the kernel's random boot ID, or nothing where /proc is hidden.
func (*System) Boot() string {
	const kept = 13 // the first two groups of the UUID, which are enough to tell boots apart
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(id[:min(len(id), kept)])
}

// Wall trusts the date only while a time service tells the kernel that it is in step.
func (*System) Wall() (time.Time, bool) {
	var status unix.Timex
	state, err := unix.Adjtimex(&status)
	return time.Now().Round(0), err == nil && state != unix.TIME_ERROR && status.Status&unix.STA_UNSYNC == 0
}
