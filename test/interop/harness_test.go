//go:build interop

// Package interop tests the built programs against clients and a broker that other people wrote.
package interop

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/paths"
)

const (
	repository = "../.."
	patience   = time.Minute
)

// binaries is the directory that holds jimsd and jims.
var binaries string

func TestMain(m *testing.M) {
	var err error
	if binaries, err = os.MkdirTemp("", "jims-interop"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaries)
	m.Run()
}

var build = sync.OnceValue(func() error {
	command := exec.Command("go", "build", "-o", binaries+"/", "./cmd/jimsd", "./cmd/jims")
	command.Dir = repository
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, output)
	}
	return nil
})

// daemon is a jimsd on loopback.
type daemon struct {
	socket, tcp string
	dir         string
	args        []string
	process     *exec.Cmd
}

func freePort(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return port
}

func startDaemon(t *testing.T, settings ...string) *daemon {
	t.Helper()
	if err := build(); err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	d := &daemon{dir: dir, socket: filepath.Join(dir, "s"), tcp: "127.0.0.1:" + freePort(t)}
	d.args = []string{
		"--config", os.DevNull,
		"--name", "here",
		"--data-dir", filepath.Join(dir, "data"),
		"--socket", d.socket,
		"--interface", "lo",
		"--port", freePort(t),
		"--set", "stomp.listen=" + d.tcp,
	}
	for _, setting := range settings {
		d.args = append(d.args, "--set", setting)
	}
	t.Cleanup(func() {
		d.kill()
		if t.Failed() {
			t.Logf("jimsd's log ends:\n%s", d.logTail())
		}
	})
	d.start(t)
	return d
}

func (d *daemon) logTail() []byte {
	log, _ := os.ReadFile(filepath.Join(d.dir, "log"))
	return log[max(0, len(log)-4000):]
}

func (d *daemon) launch(t *testing.T) {
	t.Helper()
	log, err := os.OpenFile(filepath.Join(d.dir, "log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	d.process = exec.Command(filepath.Join(binaries, "jimsd"), d.args...)
	d.process.Stdout, d.process.Stderr = log, log
	d.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := d.process.Start(); err != nil {
		t.Fatal(err)
	}
}

func (d *daemon) start(t *testing.T) {
	t.Helper()
	d.launch(t)
	eventually(t, "jimsd answers", func() bool {
		conn, err := net.Dial("unix", d.socket)
		return err == nil && conn.Close() == nil
	})
}

func (d *daemon) kill() {
	if d.process != nil {
		_ = d.process.Process.Kill()
		_ = d.process.Wait()
		d.process = nil
	}
}

// run runs a program that finds the daemon through its environment, and returns what it printed.
func (d *daemon) run(t *testing.T, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	command.Env = append(os.Environ(), paths.SocketVariable+"="+d.socket, "PATH="+binaries+":"+os.Getenv("PATH"))
	command.WaitDelay = time.Second
	var complaints strings.Builder
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, output, complaints.String())
	}
	return string(output)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}
