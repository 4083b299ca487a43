//go:build field

package field

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestTheKeyIsRotatedWithAnOverlap(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	oldKey := f.KeyFile
	newKey := harness.NewKeyFile(t)
	topic := jms.Topic("t")
	rotated := f.NewNode("rotated", "trust.accept_key_files="+oldKey)
	behind := f.Start("behind")
	rotated.KeyFile = newKey
	rotated.Plug()
	rotated.Start()
	f.Join(rotated, behind)
	there, back := harness.Bodies("there", 3, 10), harness.Bodies("back", 3, 10)
	rotated.Publish(topic, there)
	behind.Publish(topic, back)
	rotated.Subscribe(topic).Expect(there, back)
	behind.Subscribe(topic).Expect(there, back)

	rotated.Stop()
	rotated.Settings = rotated.Settings[:1] // the overlap is over
	rotated.Start()
	after := harness.Bodies("after", 1, 10)
	rotated.Publish(topic, after)
	harness.Eventually(t, "the old key to be foreign", func() bool {
		return rotated.Problem("other-network-key") != ""
	})
	if traffic := rotated.Status().Traffic; traffic.Contacts != 0 {
		t.Errorf("the old key still opens contacts: %+v", traffic)
	}
	behind.Stop()
	behind.KeyFile = newKey
	behind.Start()
	behind.Subscribe(topic).Expect(there, back, after)
}

func TestSecretsStayWithTheirOwner(t *testing.T) {
	t.Parallel()
	const member, outsider = 4242, 4343
	d := alone(t, "log.level=debug", fmt.Sprint("socket_group=", member))
	d.KeyFile = "" // so that it makes one
	d.Start()
	d.Jims("publish", "t", "m")
	dir := filepath.Dir(d.Socket)
	harness.Run(t, "install", "-m", "755", harness.Binary(t, "jims"), dir)
	if err := os.Chmod(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{"status"}, {"publish", "t", "m"}} {
		for _, group := range []uint32{member, outsider} {
			tool := exec.Command(filepath.Join(dir, "jims"), append([]string{"--socket", d.Socket}, args...)...)
			tool.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: group}}
			if out, err := tool.CombinedOutput(); (err == nil) != (group == member) {
				t.Errorf("jims %s in group %d: %v: %s", args[0], group, err, out)
			}
		}
	}
	shown := d.Log() + d.Jims("status", "--json")
	for _, name := range []string{"identity.key", "identity.key.copy", "network.key", "network.key.copy"} {
		secret, readErr := os.ReadFile(filepath.Join(d.DataDir, name))
		info, statErr := os.Stat(filepath.Join(d.DataDir, name))
		err := errors.Join(readErr, statErr)
		if err != nil || info.Mode().Perm() != 0o600 || strings.Contains(shown, string(secret[20:40])) {
			t.Errorf("%s is open to others or was shown: %v, %v", name, info, err)
		}
	}
}

// stompAnswer connects to the socket, sends a frame, and returns the start of the answer to it.
func stompAnswer(t *testing.T, socket, frame string) (net.Conn, string) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(harness.Patience))
	go func() { _, _ = conn.Write([]byte("CONNECT\naccept-version:1.2\nhost:/\n\n\x00" + frame)) }()
	answers := bufio.NewReader(conn)
	answer, _ := answers.ReadString(0)
	if strings.HasPrefix(answer, "CONNECTED") {
		answer, _ = answers.ReadString(0)
	}
	return conn, strings.TrimSpace(answer)
}

func TestLimitsAreRefusedWithinAMemoryCap(t *testing.T) {
	t.Parallel()
	d := alone(t)
	d.CapMemory(64 << 20)
	d.Start()
	var subscriptions, transactions, sends strings.Builder
	for i := range 1100 {
		fmt.Fprintf(&subscriptions, "SUBSCRIBE\nid:%d\ndestination:/topic/t%d\n\n\x00", i, i)
		fmt.Fprintf(&transactions, "BEGIN\ntransaction:%d\n\n\x00", i)
		fmt.Fprintf(&sends, "SEND\ndestination:/queue/q\ntransaction:0\n\n%s\x00", strings.Repeat("x", 60000))
	}
	subscribe := func(selector string) string {
		return "SUBSCRIBE\nid:1\ndestination:/topic/t\nselector:" + selector + "\n\n\x00"
	}
	for name, frame := range map[string]string{
		"a declared body":   "SEND\ndestination:/queue/q\ncontent-length:9000000000\n\n",
		"an endless body":   "SEND\ndestination:/queue/q\n\n" + strings.Repeat("x", 65<<20),
		"an endless header": "SEND\ndestination:/queue/q\nh:" + strings.Repeat("x", 8<<20),
		"many headers":      "SEND\ndestination:/queue/q\n" + strings.Repeat("h:v\n", 5000) + "\n\x00",
		"a long selector":   subscribe(strings.Repeat("a = 1 OR ", 2000) + "a = 1"),
		"a deep selector":   subscribe(strings.Repeat("(", 3000) + "a = 1" + strings.Repeat(")", 3000)),
		"subscriptions":     subscriptions.String(),
		"transactions":      transactions.String(),
		"a large session": "BEGIN\ntransaction:0\n\n\x00" + sends.String() +
			"COMMIT\ntransaction:0\nreceipt:1\n\n\x00",
	} {
		conn, answer := stompAnswer(t, d.Socket, frame)
		_ = conn.Close()
		if !strings.HasPrefix(answer, "ERROR") || !strings.ContainsAny(answer, "0123456789") {
			t.Errorf("%s was answered with %.200q", name, answer)
		}
	}
	refusals := 0
	for range 300 {
		conn, answer := stompAnswer(t, d.Socket, "SUBSCRIBE\nid:1\ndestination:/topic/t\nreceipt:1\n\n\x00")
		defer conn.Close()
		if strings.Contains(answer, "max_connections") {
			refusals++
			_ = conn.Close()
		} else if !strings.HasPrefix(answer, "RECEIPT") {
			t.Errorf("a connection was answered with %q", answer)
		}
	}
	if refusals < 300-256 || refusals > 60 || !d.Running() {
		t.Errorf("%d of 300 connections were refused; running: %v", refusals, d.Running())
	}
	t.Logf("peak RSS %d MiB", d.Figure("status", "VmHWM")>>20)
}

func TestGarbageReplaysAndSilentCallersStarveNobody(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	target := f.NewNode("target")
	good := f.Start("good")
	gone := f.Start("gone")
	noisy := f.NewNode("noisy")
	target.CapMemory(64 << 20)
	target.Plug()
	target.Start()
	noisy.Plug()
	f.Join(target, gone, noisy)

	var air *net.UDPConn
	var err error
	noisy.Namespace.Do(func() { air, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 4747}) })
	if err != nil {
		t.Fatal(err)
	}
	defer air.Close()
	target.AwaitKnows("gone")
	recorded := make([]byte, 1500)
	for heard := 0; heard < 2; { // the second, since the first may be from before the target could hear
		n, from, err := air.ReadFromUDP(recorded[:cap(recorded)])
		if err == nil && from.IP.String() == gone.Address {
			recorded = recorded[:n]
			heard = heard + 1
		}
	}
	gone.Stop()
	harness.Eventually(t, "the target to be alone", func() bool { return target.Status().Neighbours == 0 })
	before := target.Figure("status", "RssAnon")

	var callers []net.Conn
	noisy.Namespace.Do(func() {
		for i := range 1000 {
			if conn, err := net.DialTimeout("tcp4", target.Address+":4747", time.Second); err == nil {
				_, _ = conn.Write([]byte{1, 3, 0}[:i%4])
				callers = append(callers, conn)
			}
		}
	})
	defer func() {
		for _, conn := range callers {
			_ = conn.Close()
		}
	}()
	flooding := make(chan struct{})
	go func() {
		defer close(flooding)
		to := &net.UDPAddr{IP: net.ParseIP(target.Address), Port: 4747}
		garbage := make([]byte, 1400)
		for i := range 50000 {
			_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(garbage[copy(garbage, "jims\x01"[:i%6]):])
			_, _ = air.WriteToUDP(garbage[:i%len(garbage)], to)
			_, _ = air.WriteToUDP(recorded, to)
			if i%50 == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	}()
	bodies := harness.Bodies("m", 100, 1000)
	good.Publish(jms.Topic("t"), bodies)
	f.Join(target, good)
	target.Subscribe(jms.Topic("t")).Expect(bodies)
	<-flooding
	grown := target.Figure("status", "RssAnon") - before
	t.Logf("%d silent callers; memory grew by %d KiB", len(callers), grown>>10)
	if len(callers) < 500 || grown > 12<<20 {
		t.Error("too few callers, or too much memory")
	}
	for _, peer := range target.Peers() {
		if peer.Neighbour && peer.Name != "good" {
			t.Errorf("a replay made a neighbour: %+v", peer)
		}
	}
}
