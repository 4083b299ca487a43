// Package millis writes and reads durations as JXTA does, in decimal milliseconds.
package millis

import (
	"strconv"
	"strings"
	"time"
)

// Format writes a duration.
func Format(d time.Duration) string {
	return strconv.FormatInt(d.Milliseconds(), 10)
}

// Parse reads a duration, giving zero for what is negative or no number and at most limit.
func Parse(text string, limit time.Duration) time.Duration {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	if err != nil || n < 0 {
		return 0
	}
	return time.Duration(min(n, limit.Milliseconds())) * time.Millisecond
}
