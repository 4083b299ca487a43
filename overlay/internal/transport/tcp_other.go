//go:build !linux

package transport

import (
	"syscall"
	"time"
)

// limitUnacknowledged leaves the system's own retransmission limit in place.
func limitUnacknowledged(time.Duration) func(network, address string, raw syscall.RawConn) error {
	return nil
}
