//go:build interop

// Package gateway tests jimsd's gateways against Debian's ActiveMQ and RabbitMQ.
package gateway

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/activemq"
	"github.com/jims-mesh/jims/test/harness"
)

const (
	isolated = "JIMS_TEST_ISOLATED"
	login    = "jims"
	password = "not: secret"
)

// TestMain moves the suite into a network namespace, because Erlang listens on more than it is told to.
func TestMain(m *testing.M) {
	if os.Getenv(isolated) != "" {
		if out, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
			fmt.Printf("%v: %s", err, out)
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
	inner := exec.Command(os.Args[0], os.Args[1:]...)
	inner.Env = append(os.Environ(), isolated+"=1")
	inner.Stdout = os.Stdout
	inner.Stderr = os.Stderr
	inner.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := inner.Run(); err != nil {
		if !errors.As(err, new(*exec.ExitError)) {
			fmt.Printf("cannot make a network namespace (%v); this suite needs root\n", err)
		}
		os.Exit(1)
	}
}

// provider is a running broker.
type provider struct {
	kind, address string
	openWire      string
	// restart kills it, and returns once it answers again.
	restart func(testing.TB)
	// fill makes it hold producers back, until the function that it returns is called.
	fill func(*testing.T) (relieve func())
	// control runs rabbitmqctl.
	control func(t *testing.T, args ...string)
}

func TestActiveMQ(t *testing.T) {
	t.Parallel()
	var beside sync.WaitGroup // it mostly waits, so it need not take a turn of its own
	defer beside.Wait()
	beside.Go(func() { t.Run("small", smallActiveMQ) })
	broker := activemq.Start(t)
	p := &provider{kind: "activemq", address: broker.STOMP, openWire: broker.OpenWire, restart: broker.Restart}
	t.Run("a wrong date", p.wrongDate)
	exercise(t, p)
}

func smallActiveMQ(t *testing.T) {
	p := &provider{kind: "activemq", address: activemq.StartSmall(t).STOMP}
	p.fill = func(t *testing.T) func() {
		c := p.dial(t)
		c.publish("/queue/ballast", harness.Bodies("ballast", 1, 2*activemq.SmallMemory))
		return func() { c.subscribe("/queue/ballast").next() }
	}
	t.Run("full", p.full)
	t.Run("a batch larger than its memory", p.largeBatch)
}

func TestRabbitMQ(t *testing.T) {
	t.Parallel()
	p := startRabbitMQ(t)
	t.Run("a wrong password", p.wrongPassword)
	t.Run("full", p.full)
	t.Run("a queue at its length limit", p.boundedQueue)
	t.Run("binary headers", p.binaryHeaders)
	exercise(t, p)
}

func exercise(t *testing.T, p *provider) {
	t.Run("request and reply by a carrier", p.requestAndReply)
	t.Run("sessions and refusals", p.sessionsAndRefusals)
	t.Run("not persistent", p.notPersistent)
	t.Run("too large to come in", p.tooLarge)
	t.Run("two gateways", p.twoGateways)
	t.Run("faults", p.faults)
}

// background starts a process that dies with the test, and returns what kills it.
func background(t testing.TB, command *exec.Cmd) (kill func()) {
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	return func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	}
}

func writeFile(t testing.TB, path, content string) string {
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

const frugalErlang = "+S 1 +sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false"

func startRabbitMQ(t *testing.T) *provider {
	const server = "/usr/lib/rabbitmq/bin/rabbitmq-server"
	if _, err := os.Stat(server); err != nil {
		t.Fatalf("%v; install it with: apt-get install rabbitmq-server", err)
	}
	p := &provider{kind: "rabbitmq", address: "127.0.0.1:61613"}
	dir := harness.TempDir(t)
	settings := fmt.Sprintf("listeners.tcp = none\nstomp.listeners.tcp.1 = %s\ndefault_user = %s\ndefault_pass = %s\n",
		p.address, login, password)
	environment := append(os.Environ(),
		"HOME="+dir,
		"RABBITMQ_NODENAME=test@localhost",
		"RABBITMQ_MNESIA_BASE="+dir,
		"RABBITMQ_LOG_BASE="+dir,
		"RABBITMQ_LOGS=-",
		"RABBITMQ_CONFIG_FILE="+writeFile(t, filepath.Join(dir, "rabbitmq.conf"), settings),
		"RABBITMQ_ENABLED_PLUGINS_FILE="+writeFile(t, filepath.Join(dir, "plugins"), "[rabbitmq_stomp].\n"),
		"RABBITMQ_CONF_ENV_FILE="+filepath.Join(dir, "none"),
		"RUNNING_UNDER_SYSTEMD=true", // the script then becomes the server, so that killing it kills that
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="+frugalErlang)
	// Erlang would otherwise start a port mapper that outlives the test.
	t.Cleanup(background(t, exec.Command("epmd", "-address", "127.0.0.1")))
	harness.Eventually(t, "epmd", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:4369")
		return err == nil && conn.Close() == nil
	})
	log, err := os.Create(filepath.Join(dir, "console.log"))
	if err != nil {
		t.Fatal(err)
	}
	kill := func() {}
	t.Cleanup(func() {
		kill()
		if output, _ := os.ReadFile(log.Name()); log.Close() == nil && t.Failed() {
			t.Logf("log of RabbitMQ:\n%s", output[max(0, len(output)-3000):])
		}
	})
	p.restart = func(t testing.TB) {
		kill()
		command := exec.Command(server)
		command.Dir = dir
		command.Env = environment
		command.Stdout = log
		command.Stderr = log
		kill = background(t, command)
		harness.Within(t, 3*time.Minute, "RabbitMQ to start", func() bool {
			c, err := p.tryDial(t)
			return err == nil && c.conn.Close() == nil
		})
	}
	p.control = func(t *testing.T, args ...string) {
		command := exec.Command(filepath.Join(filepath.Dir(server), "rabbitmqctl"), args...)
		command.Env = append(slices.Clip(environment), "LC_ALL=C.UTF-8", "RABBITMQ_CTL_ERL_ARGS="+frugalErlang)
		if out, err := command.CombinedOutput(); err != nil {
			t.Fatalf("rabbitmqctl: %v: %s", err, out)
		}
	}
	p.fill = func(t *testing.T) func() {
		p.control(t, "set_vm_memory_high_watermark", "0")
		relieve := sync.OnceFunc(func() { p.control(t, "set_vm_memory_high_watermark", "0.4") })
		t.Cleanup(relieve)
		return relieve
	}
	p.restart(t)
	return p
}
