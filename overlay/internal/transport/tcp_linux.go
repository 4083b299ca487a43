package transport

import (
	"cmp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// limitUnacknowledged fails a connection whose data goes unacknowledged, which keep-alive probes do not cover.
func limitUnacknowledged(limit time.Duration) func(network, address string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		var optionErr error
		err := raw.Control(func(fd uintptr) {
			optionErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
		})
		return cmp.Or(err, optionErr)
	}
}
