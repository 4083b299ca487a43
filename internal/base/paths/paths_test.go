package paths

import (
	"net"
	"path/filepath"
	"testing"
)

func TestOwnDaemonComesBeforeTheSystems(t *testing.T) {
	dir := t.TempDir()
	own, system := filepath.Join(dir, "own"), filepath.Join(dir, "system")
	if got := prefer(own, filepath.Join(dir, "absent", "system")); got != own {
		t.Errorf("with no system daemon got %s", got)
	}
	if got := prefer(own, system); got != system {
		t.Errorf("with only a system daemon got %s", got)
	}
	listener, err := net.Listen("unix", own)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if got := prefer(own, system); got != own {
		t.Errorf("with both got %s", got)
	}
}

func TestTheVariableMovesBothEnds(t *testing.T) {
	t.Setenv(SocketVariable, "/somewhere/s")
	if Socket() != "/somewhere/s" || FindSocket() != "/somewhere/s" || Control(Socket()) != "/somewhere/s.ctl" {
		t.Fatal(Socket(), FindSocket())
	}
}
