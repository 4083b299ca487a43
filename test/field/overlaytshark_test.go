//go:build field

package field

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// TestOverlayTrafficIsJXTAToWireshark holds the number of messages that the dissector decodes against the number
// that the nodes say they sent.
func TestOverlayTrafficIsJXTAToWireshark(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	dir := harness.TempDir(t)
	capture, complaints := filepath.Join(dir, "overlay.pcap"), filepath.Join(dir, "tcpdump.log")
	script := "exec tcpdump -Z root -U --immediate-mode -s 2000 -B 32768 -i core -w " + capture + " tcp 2>" + complaints
	words := w.core.Enter("sh", "-c", script)
	tcpdump := exec.Command(words[0], words[1:]...)
	tcpdump.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := tcpdump.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = tcpdump.Process.Kill()
		_ = tcpdump.Wait()
	})
	harness.Eventually(t, "tcpdump to listen", func() bool {
		log, _ := os.ReadFile(complaints)
		return bytes.Contains(log, []byte("listening"))
	})

	hubs := w.backbone("overlay.http_listen=0.0.0.0:9700")
	from, to := w.edge("from", hubs[1].tcp), w.edge("to", hubs[0].http)
	inbox := to.Subscribe(jms.Topic("secrets"))
	bodies := append(harness.Bodies("plain words", 100, 500), harness.Bodies("long", 1, 500<<10)...)
	from.Publish(jms.Topic("secrets"), bodies)
	inbox.Expect(bodies)
	from.Jims("overlay", "discover", "--wait", "300ms")
	from.Jims("overlay", "monitor", "hub2", "--count", "1")
	sent := func() (total int) {
		for _, n := range []*harness.Node{from.Node, to.Node, hubs[0].Node, hubs[1].Node, hubs[2].Node} {
			total += int(overlayOf(n).Traffic.MessagesSent)
		}
		return total
	}
	tshark := func(file string, args ...string) (string, error) {
		common := []string{"-n", "-r", file, "-d", "tcp.port==9700,http", "-o", "tcp.try_heuristic_first:TRUE"}
		out, err := exec.Command("tshark", append(common, args...)...).Output()
		return string(out), err
	}
	// The rendezvous go on probing each other, so tshark, which is slow, reads a copy made while the count stood
	// still. The capture lags, and a poll is decoded only once it ends, so look until the counts meet.
	still := filepath.Join(dir, "still.pcap")
	harness.Within(t, 5*harness.Patience, "tshark to decode as many messages as were sent", func() bool {
		before := sent()
		raw, err := os.ReadFile(capture)
		if sent() != before {
			return false
		}
		if err := errors.Join(err, os.WriteFile(still, raw, 0o600)); err != nil {
			t.Fatal(err)
		}
		signatures, err := tshark(still, "-T", "fields", "-e", "jxta.message.signature")
		decoded := strings.Count(signatures, "jxmg")
		t.Logf("the nodes have sent %d messages, and tshark decodes %d (error: %v)", before, decoded, err)
		return decoded == before
	})
	_ = tcpdump.Process.Signal(syscall.SIGINT)
	_ = tcpdump.Wait()
	if malformed, err := tshark(capture, "-Y", "_ws.malformed"); malformed != "" || err != nil {
		t.Errorf("%v; malformed:\n%s", err, malformed)
	}
	raw, _ := os.ReadFile(capture)
	if bytes.Contains(raw, []byte("plain words")) || bytes.Contains(raw, []byte("secrets")) {
		t.Error("a body or a topic's name can be read on the wire")
	}
}
