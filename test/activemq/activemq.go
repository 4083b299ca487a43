// Package activemq runs Debian's ActiveMQ for tests, on loopback only.
package activemq

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Home is where Debian's activemq package puts the broker.
const Home = "/usr/share/activemq"

// ClassPath has what a Java program needs to use the JMS API with it.
const ClassPath = Home + "/lib/*:" + Home + "/lib/optional/*"

const startTimeout = 3 * time.Minute

// Broker is one ActiveMQ with its own store.
type Broker struct {
	// STOMP and OpenWire are the HOST:PORT of each listener. They stay the same across a restart.
	STOMP, OpenWire string

	dir     string
	uri     string // of its configuration
	process *exec.Cmd
	exited  chan struct{}
}

// Start runs a broker until the test ends.
func Start(t testing.TB) *Broker {
	t.Helper()
	b := newBroker(t)
	b.uri = "broker:(tcp://" + b.OpenWire + ",stomp://" + b.STOMP + ")?useJmx=false"
	b.Restart(t)
	return b
}

// SmallMemory is how many bytes of messages fill the broker of StartSmall.
const SmallMemory = 1 << 20

const smallConfiguration = `<beans xmlns="http://www.springframework.org/schema/beans">
  <broker xmlns="http://activemq.apache.org/schema/core" useJmx="false">
    <destinationPolicy><policyMap><policyEntries>
      <policyEntry queue=">" producerFlowControl="true">` +
	`<pendingQueuePolicy><vmQueueCursor/></pendingQueuePolicy></policyEntry>
    </policyEntries></policyMap></destinationPolicy>
    <systemUsage><systemUsage><memoryUsage><memoryUsage limit="%d"/></memoryUsage></systemUsage></systemUsage>
    <transportConnectors><transportConnector uri="stomp://%s"/></transportConnectors>
  </broker>
</beans>`

// StartSmall runs a broker that keeps its queues in SmallMemory, and holds producers back while that is full.
// It has no OpenWire listener.
func StartSmall(t testing.TB) *Broker {
	t.Helper()
	b := newBroker(t)
	path := filepath.Join(b.dir, "activemq.xml")
	if err := os.WriteFile(path, fmt.Appendf(nil, smallConfiguration, SmallMemory, b.STOMP), 0o600); err != nil {
		t.Fatal(err)
	}
	b.uri = "xbean:file:" + path + "?validate=false" // validation would fetch schemas
	b.Restart(t)
	return b
}

func newBroker(t testing.TB) *Broker {
	t.Helper()
	if _, err := os.Stat(Home); err != nil {
		t.Fatalf("%v; install it with: apt-get install activemq", err)
	}
	addresses := freeAddresses(t, 2)
	b := &Broker{STOMP: addresses[0], OpenWire: addresses[1], dir: t.TempDir()}
	t.Cleanup(b.Kill)
	return b
}

// Kill ends the broker with SIGKILL, and keeps its store.
func (b *Broker) Kill() {
	if b.process != nil {
		_ = b.process.Process.Kill() // it may have exited already
		<-b.exited
		b.process = nil
	}
}

// Restart starts the broker on its store, killing it first if it runs, and returns once it answers.
func (b *Broker) Restart(t testing.TB) {
	t.Helper()
	b.Kill()
	log, err := os.Create(filepath.Join(b.dir, "console.log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	process := exec.Command("java", "-Xmx2g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC",
		"-Dactivemq.home="+Home, "-Dactivemq.base="+b.dir, "-Dactivemq.data="+filepath.Join(b.dir, "data"),
		"-jar", filepath.Join(Home, "bin", "activemq.jar"), "start", b.uri)
	process.Dir = b.dir
	process.Stdout, process.Stderr = log, log
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := process.Start(); err != nil {
		t.Fatal(err)
	}
	exited := make(chan struct{})
	b.process, b.exited = process, exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
	deadline := time.After(startTimeout)
	for !b.answers() {
		select {
		case <-time.After(100 * time.Millisecond):
			continue
		case <-exited:
		case <-deadline:
		}
		output, _ := os.ReadFile(log.Name())
		t.Fatalf("ActiveMQ did not start:\n%s", output)
	}
}

func (b *Broker) answers() bool {
	conn, err := net.Dial("tcp", b.STOMP)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	_, _ = conn.Write([]byte("CONNECT\n\n\x00"))
	reply := make([]byte, 256)
	n, _ := conn.Read(reply)
	return strings.HasPrefix(string(reply[:n]), "CONNECTED")
}

func freeAddresses(t testing.TB, n int) (addresses []string) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses
}
