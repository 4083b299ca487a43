// Package unixsock opens the daemon's unix sockets, closed to users outside one group.
package unixsock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
)

// Listen makes a socket that only this user and the group's members can use; "" is the process's own group.
// The path appears only once it answers, replaces a socket that a dead daemon left, and is removed by Close.
func Listen(path, group string) (net.Listener, error) {
	gid, err := groupID(group)
	if err != nil {
		return nil, err
	}
	if err := checkFree(path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("cannot make the socket's directory: %w; choose another place with --socket", err)
	}
	unready := path + "~"
	if checkFree(unready) == nil {
		_ = os.Remove(unready)
	}
	// Linux gives the file the mode that the socket has when it is bound, so it is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), 0o600) })
	}}
	inner, err := private.Listen(context.Background(), "unix", unready)
	if err != nil {
		return nil, fmt.Errorf("cannot make the socket %s: %w; choose another place with --socket",
			path, errors.Unwrap(err))
	}
	if err = os.Chown(unready, -1, gid); err != nil {
		err = fmt.Errorf("socket_group: the daemon's user must belong to %s: %w", group, err)
	} else if err = os.Chmod(unready, 0o660); err == nil {
		err = os.Rename(unready, path)
	}
	if err != nil {
		inner.Close()
		return nil, err
	}
	return &listener{inner, sync.OnceValue(func() error { return errors.Join(os.Remove(path), inner.Close()) })}, nil
}

type listener struct {
	net.Listener
	close func() error
}

func (l *listener) Close() error { return l.close() }

func checkFree(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil //nolint:nilerr // binding reports whatever is wrong with the path
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; move it, or choose another place with --socket", path)
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil
	} else if err == nil {
		conn.Close()
	}
	return fmt.Errorf("another daemon is using %s; stop it, or choose another place with --socket", path)
}

func groupID(group string) (int, error) {
	if group == "" {
		return -1, nil
	}
	if gid, err := strconv.Atoi(group); err == nil {
		return gid, nil
	}
	found, err := user.LookupGroup(group)
	if err != nil {
		return 0, fmt.Errorf("socket_group: %w; create it with groupadd", err)
	}
	return strconv.Atoi(found.Gid)
}
