package units

import (
	"fmt"
	"math"
	"time"
)

const day = 24 * time.Hour

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day, "w": 7 * day, "week": 7 * day, "weeks": 7 * day,
}

// ParseDuration reads "500ms", "2d", "1h30m" or "1.5 hours". Only zero may go without a unit.
func ParseDuration(text string) (time.Duration, error) {
	rest := tidy(text)
	if rest == "0" {
		return 0, nil
	}
	var total time.Duration
	for {
		match := quantity.FindStringSubmatch(rest)
		if match != nil && match[0] == rest && match[2] == "" {
			return 0, fmt.Errorf("%q lacks a unit: write it like %ss, %[2]sm or %[2]sh", text, match[1])
		}
		if match == nil || durationUnits[match[2]] == 0 {
			return 0, notA("duration", text, "500ms, 30s, 1h30m or 2d")
		}
		part, ok := scale(match[1], int64(durationUnits[match[2]]))
		if !ok || time.Duration(part) > math.MaxInt64-total {
			return 0, fmt.Errorf("%q is too long", text)
		}
		total += time.Duration(part)
		rest = rest[len(match[0]):]
		if rest == "" {
			return total, nil
		}
	}
}

// FormatDuration gives the two largest units at most: "850ms", "1.5s", "1h30m", "2d".
func FormatDuration(d time.Duration) string {
	switch {
	case d < 0:
		return "-" + FormatDuration(-max(d, -math.MaxInt64))
	case d < time.Millisecond:
		return d.Round(time.Microsecond).String()
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < 10*time.Second:
		return d.Round(100 * time.Millisecond).String()
	case d < time.Minute:
		return fmt.Sprintf("%ds", d/time.Second)
	case d < time.Hour:
		return twoUnits(d/time.Minute, "m", d%time.Minute/time.Second, "s")
	case d < day:
		return twoUnits(d/time.Hour, "h", d%time.Hour/time.Minute, "m")
	}
	return twoUnits(d/day, "d", d%day/time.Hour, "h")
}

func twoUnits(large time.Duration, largeUnit string, small time.Duration, smallUnit string) string {
	if small == 0 {
		return fmt.Sprintf("%d%s", large, largeUnit)
	}
	return fmt.Sprintf("%d%s%d%s", large, largeUnit, small, smallUnit)
}

// DurationFlag is a command-line flag, for flag or pflag, that reads with ParseDuration.
type DurationFlag time.Duration

// Set reads the flag's argument.
func (f *DurationFlag) Set(text string) error {
	d, err := ParseDuration(text)
	*f = DurationFlag(d)
	return err
}

func (f *DurationFlag) String() string {
	if *f == 0 {
		return "0"
	}
	return FormatDuration(time.Duration(*f))
}

// Type names the argument in help.
func (f *DurationFlag) Type() string { return "duration" }
