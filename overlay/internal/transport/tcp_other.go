//go:build !linux

package transport

import (
	"net"
	"syscall"
	"time"
)

// limitUnacknowledged leaves the system's own retransmission limit in place.
func limitUnacknowledged(time.Duration) func(network, address string, raw syscall.RawConn) error {
	return nil
}

func writeRecord(socket net.Conn, data []byte) error {
	_, err := socket.Write(data)
	return err
}
