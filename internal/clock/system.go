package clock

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// System is the Linux kernel's time.
type System struct{}

// Uptime reads CLOCK_BOOTTIME, which unlike Go's monotonic clock runs on while a handheld sleeps.
func (System) Uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // in every kernel that Go supports
	return time.Duration(now.Nano())
}

// Boot returns the start of the kernel's random boot ID, or nothing where /proc is hidden.
func (System) Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(id[:min(len(id), 13)])
}

// Wall trusts the date only while a time service tells the kernel that it is in step.
func (System) Wall() (time.Time, bool) {
	var status unix.Timex
	state, err := unix.Adjtimex(&status)
	return time.Now().Round(0), err == nil && state != unix.TIME_ERROR && status.Status&unix.STA_UNSYNC == 0
}
