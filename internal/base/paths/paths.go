// Package paths says where the daemon keeps its files by default, so that its clients can find it.
package paths

import (
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"time"
)

// Where a daemon run by root, or as a service, keeps its files.
const (
	SystemConfig  = "/etc/jims/jimsd.toml"
	SystemDataDir = "/var/lib/jims"
	SystemSocket  = "/run/jims/jims.sock"
)

// SocketVariable names the environment variable that replaces the default socket, for daemon and clients alike.
const SocketVariable = "JIMS_SOCKET"

// MaxSocketLength is the longest socket path that leaves room, within the kernel's limit, for the names made from it.
const MaxSocketLength = 106 - len(controlSuffix)

const controlSuffix = ".ctl"

// Control returns the path of the HTTP socket that goes with a STOMP socket.
func Control(socket string) string { return socket + controlSuffix }

// Config returns this user's default configuration file.
func Config() string {
	if os.Geteuid() == 0 {
		return SystemConfig
	}
	return filepath.Join(userDir("XDG_CONFIG_HOME", ".config"), "jimsd.toml")
}

// DataDir returns this user's default data directory.
func DataDir() string {
	if os.Geteuid() == 0 {
		return SystemDataDir
	}
	return userDir("XDG_STATE_HOME", ".local/state")
}

// Socket returns where this user's daemon listens by default. An ordinary user's socket is not under
// XDG_RUNTIME_DIR, which cron jobs lack and which is removed at logout.
func Socket() string {
	if chosen := os.Getenv(SocketVariable); chosen != "" {
		return chosen
	}
	if os.Geteuid() == 0 {
		return SystemSocket
	}
	return filepath.Join(DataDir(), "jims.sock")
}

// FindSocket returns the socket that a client should use: this user's own daemon if it answers,
// and otherwise the system's if there is one.
func FindSocket() string {
	if os.Getenv(SocketVariable) != "" {
		return Socket()
	}
	return prefer(Socket(), SystemSocket)
}

func prefer(own, system string) string {
	if _, err := os.Stat(filepath.Dir(system)); own == system || err != nil {
		return own
	}
	conn, err := net.DialTimeout("unix", own, time.Second)
	if err != nil {
		return system
	}
	conn.Close()
	return own
}

// Expand replaces a leading ~/ with the user's home directory.
func Expand(path string) string {
	if rest, found := strings.CutPrefix(path, "~/"); found {
		return filepath.Join(home(), rest)
	}
	return path
}

// home returns the user's home directory, or the working directory for a user without one.
func home() string {
	if dir, err := os.UserHomeDir(); err == nil {
		return dir
	}
	if current, err := user.Current(); err == nil && current.HomeDir != "" {
		return current.HomeDir
	}
	return "."
}

func userDir(variable, underHome string) string {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return filepath.Join(dir, "jims")
	}
	return filepath.Join(home(), underHome, "jims")
}
