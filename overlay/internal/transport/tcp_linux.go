package transport

import (
	"cmp"
	"errors"
	"net"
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

// writeRecord keeps the kernel from packing the next message into the last segment of this one. Wireshark's JXTA
// dissector can lose its place when a long message begins in mid-segment.
func writeRecord(socket net.Conn, data []byte) error {
	kernel, inKernel := socket.(syscall.Conn)
	if !inKernel {
		_, err := socket.Write(data)
		return err
	}
	raw, err := kernel.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Write(func(fd uintptr) (done bool) {
		for len(data) > 0 && sendErr == nil {
			n, err := unix.SendmsgN(int(fd), data, nil, nil, unix.MSG_EOR|unix.MSG_NOSIGNAL)
			switch {
			case err == nil:
				data = data[n:]
			case errors.Is(err, unix.EAGAIN):
				return false
			case !errors.Is(err, unix.EINTR):
				sendErr = err
			}
		}
		return true
	})
	return cmp.Or(err, sendErr)
}
