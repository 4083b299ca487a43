// Package harness runs the built binaries for tests and benchmarks: on loopback for any user, and in network
// namespaces, with nftables deciding who hears whom, for root.
package harness

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
)

// Patience bounds a wait for something that should take a moment. It is long so that a loaded machine passes.
const Patience = 60 * time.Second

// Root returns the top of the repository.
func Root() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}

// Binary returns the path of a program under bin/, which the make targets build first.
func Binary(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(), "bin", name)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("%v; run this suite through its make target", err)
	}
	return path
}

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	Within(t, Patience, what, holds)
}

// Within waits a given time for a condition.
func Within(t testing.TB, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	const longestPause = 25 * time.Millisecond
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, longestPause) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", limit, what)
		}
		time.Sleep(pause)
	}
}

// Run runs a program to its end and returns its output.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// TempDir is t.TempDir with a path short enough for sockets.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "jims")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// NewKeyFile writes a new network key and returns its path.
func NewKeyFile(t testing.TB) string {
	t.Helper()
	path := filepath.Join(TempDir(t), "network.key")
	if err := os.WriteFile(path, []byte(identity.NewNetworkKey().Reveal()+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// FreePort returns a UDP port that nothing uses, so that tests on loopback do not hear each other.
func FreePort(t testing.TB) int {
	t.Helper()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).Port
}

// Daemon is a jimsd that can be started and stopped. Its fields may be changed while it is stopped.
type Daemon struct {
	T       testing.TB
	Name    string
	DataDir string
	Socket  string
	LogPath string
	KeyFile string
	// ConfigFile is read before the settings, if there is one.
	ConfigFile string
	// Command runs the program, which is its last word; what comes before may enter a namespace or an emulator.
	Command []string
	// Tool is the jims program to run against the daemon, if not the one under bin/.
	Tool string
	// Settings are given to --set.
	Settings []string

	process *exec.Cmd
	exited  chan struct{}
}

// NewDaemon prepares a daemon without starting it. Its settings must name its interfaces.
func NewDaemon(t testing.TB, name, keyFile string, settings ...string) *Daemon {
	t.Helper()
	dir := TempDir(t)
	d := &Daemon{
		T:        t,
		Name:     name,
		DataDir:  filepath.Join(dir, "data"),
		Socket:   filepath.Join(dir, "s"),
		LogPath:  filepath.Join(dir, "log"),
		KeyFile:  keyFile,
		Command:  []string{Binary(t, "jimsd")},
		Settings: settings,
	}
	t.Cleanup(func() {
		d.Kill()
		const bytesBeforeCrash, bytesAtEnd = 500, 2500 // how much of the log is shown
		log := d.Log()
		crash := strings.Index(log, "\ngoroutine ")
		if crash >= 0 {
			t.Errorf("%s crashed:\n%s", d.Name, log[max(0, crash-bytesBeforeCrash):])
		} else if t.Failed() {
			t.Logf("log of %s:\n%s", d.Name, log[max(0, len(log)-bytesAtEnd):])
		}
	})
	return d
}

// Launch starts the process without waiting for it to be ready.
func (d *Daemon) Launch() {
	d.T.Helper()
	args := append(slices.Clone(d.Command[1:]),
		"--config", cmp.Or(d.ConfigFile, os.DevNull),
		"--name", d.Name,
		"--data-dir", d.DataDir,
		"--socket", d.Socket,
		"--network-key-file", d.KeyFile)
	for _, setting := range append(strings.Fields(os.Getenv("JIMS_TEST_SETTINGS")), d.Settings...) {
		args = append(args, "--set", setting)
	}
	log, err := os.OpenFile(d.LogPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		d.T.Fatal(err)
	}
	defer log.Close()
	process := exec.Command(d.Command[0], args...)
	exited := make(chan struct{})
	process.Stdout, process.Stderr = log, log
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := process.Start(); err != nil {
		d.T.Fatal(err)
	}
	d.process, d.exited = process, exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
}

// Start starts the process and waits until it is ready.
func (d *Daemon) Start() {
	d.T.Helper()
	d.Launch()
	d.AwaitReady()
}

// AwaitReady waits until the socket answers.
func (d *Daemon) AwaitReady() {
	d.T.Helper()
	Eventually(d.T, d.Name+" to be ready", func() bool {
		if !d.Running() {
			d.T.Fatalf("%s exited:\n%s", d.Name, d.Log())
		}
		conn, err := net.Dial("unix", d.Socket)
		return err == nil && conn.Close() == nil
	})
}

// Running reports whether the process is alive.
func (d *Daemon) Running() bool {
	select {
	case <-d.exited:
		return false
	default:
		return d.process != nil
	}
}

// PID returns the process's ID.
func (d *Daemon) PID() int { return d.process.Process.Pid }

// Signal signals the process.
func (d *Daemon) Signal(signal syscall.Signal) { _ = d.process.Process.Signal(signal) }

// Kill ends the process with SIGKILL.
func (d *Daemon) Kill() {
	if d.Running() {
		d.Signal(syscall.SIGKILL)
		<-d.exited
	}
}

// Stop ends the process with SIGTERM, and fails the test unless it exits cleanly.
func (d *Daemon) Stop() {
	d.T.Helper()
	d.Signal(syscall.SIGTERM)
	if status := d.ExitStatus(); status != 0 {
		d.T.Fatalf("%s stopped with status %d:\n%s", d.Name, status, d.Log())
	}
}

// ExitStatus waits for the process to end.
func (d *Daemon) ExitStatus() int {
	d.T.Helper()
	Eventually(d.T, d.Name+" to exit", func() bool { return !d.Running() })
	return d.process.ProcessState.ExitCode()
}

// Log returns what every run of the daemon has logged.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(d.LogPath)
	return string(log)
}

// TryJims runs the jims tool against the daemon. Its error includes what the tool said.
func (d *Daemon) TryJims(stdin string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	defer cancel()
	var stderr bytes.Buffer
	program := cmp.Or(d.Tool, Binary(d.T, "jims"))
	tool := exec.CommandContext(ctx, program, append([]string{"--socket", d.Socket}, args...)...)
	tool.Stdin = strings.NewReader(stdin)
	tool.Stderr = &stderr
	out, err := tool.Output()
	if err != nil {
		err = fmt.Errorf("jims %s on %s: %w: %s", strings.Join(args, " "), d.Name, err, &stderr)
	}
	return string(out), err
}

// Jims runs the jims tool against the daemon and returns its output.
func (d *Daemon) Jims(args ...string) string {
	d.T.Helper()
	out, err := d.TryJims("", args...)
	if err != nil {
		d.T.Fatal(err)
	}
	return out
}

// Text asks the daemon's control socket.
func (d *Daemon) Text(path string) string {
	d.T.Helper()
	response, err := controlClient(d.Socket).Get("http://jims" + path)
	if err != nil {
		d.T.Fatalf("%s of %s: %v", path, d.Name, err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body) // a short answer fails where it is used
	return string(text)
}

// Get is Text for an answer in JSON.
func Get[T any](d *Daemon, path string) (answer T) {
	d.T.Helper()
	if err := json.Unmarshal([]byte(d.Text(path)), &answer); err != nil {
		d.T.Fatalf("%s of %s: %v", path, d.Name, err)
	}
	return answer
}

// Status returns the daemon's status.
func (d *Daemon) Status() controlapi.Status {
	d.T.Helper()
	return Get[controlapi.Status](d, "/v1/status")
}

// Peers returns the nodes that the daemon knows.
func (d *Daemon) Peers() []controlapi.Peer {
	d.T.Helper()
	return Get[[]controlapi.Peer](d, "/v1/peers")
}

// InContact reports whether the daemon has a contact open with any neighbour.
func (d *Daemon) InContact() bool {
	d.T.Helper()
	return slices.ContainsFunc(d.Peers(), func(peer controlapi.Peer) bool { return peer.Connected })
}

// Held counts the topic and queue messages in the daemon's buffer.
func (d *Daemon) Held() int {
	d.T.Helper()
	return d.Status().Buffer.Messages
}

// AwaitHeld waits until the buffer has exactly so many whole messages, and until a crash would not lose them.
func (d *Daemon) AwaitHeld(count int) {
	d.T.Helper()
	Eventually(d.T, fmt.Sprintf("%s to hold %d messages", d.Name, count), func() bool {
		status := d.Status()
		return status.Buffer.Messages == count && len(status.Transfers) == 0
	})
	d.flush()
}

// Problem returns the cause of a problem that the daemon reports, or nothing.
func (d *Daemon) Problem(code string) string {
	d.T.Helper()
	for _, problem := range d.Status().Problems {
		if string(problem.Code) == code {
			return problem.Cause
		}
	}
	return ""
}

// Dial connects the Go client, until the test ends.
func (d *Daemon) Dial(clientID string) *jms.Connection {
	d.T.Helper()
	connection, err := jms.Dial(d.T.Context(), jms.Options{Address: d.Socket, ClientID: clientID})
	if err != nil {
		d.T.Fatal(err)
	}
	d.T.Cleanup(func() { _ = connection.Close() })
	return connection
}
