package unixsock

import (
	"net"

	"golang.org/x/sys/unix"
)

// PeerProcess returns the ID of the process at the other end of a unix socket.
func PeerProcess(conn net.Conn) (pid int, known bool) {
	socket, isUnix := conn.(*net.UnixConn)
	if !isUnix {
		return 0, false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, false
	}
	_ = raw.Control(func(fd uintptr) {
		if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid = int(peer.Pid)
		}
	})
	return pid, pid > 0
}
