//go:build interop

package gateway

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/test/harness"
)

const quickBeacons = "beacon.interval=100ms"

var uplinks atomic.Int32

// site is a gateway node with an uplink to a broker. Its first address is dead, and its second is TLS.
type site struct {
	*harness.Node
	cable string
	// allowance is how many more bytes the uplink passes before it stalls.
	allowance atomic.Int64
	// stallAtCommit ends the allowance at the next COMMIT, so that the broker has messages for which no receipt comes.
	stallAtCommit atomic.Bool
}

// newSite starts a node with the manual's configuration for the broker, and more mappings after it.
func (p *provider) newSite(t *testing.T, field *harness.Field, name, more string) *site {
	t.Helper()
	number := uplinks.Add(1)
	s := &site{Node: field.NewNode(name, quickBeacons), cable: fmt.Sprint("up", number)}
	near := fmt.Sprintf("10.88.%d.1", number)
	s.allowance.Store(math.MaxInt64)
	harness.Run(t, "ip", "link", "add", s.cable, "up", "type", "veth",
		"peer", "name", "uplink", "netns", s.Namespace.Name)
	harness.Run(t, "ip", "addr", "add", near+"/24", "dev", s.cable)
	s.Namespace.IP(fmt.Sprintf("addr add 10.88.%d.2/24 dev uplink", number))
	s.Namespace.IP("link set uplink up")

	dir := harness.TempDir(t)
	certificate := certify(t, near, filepath.Join(dir, "ca.pem"))
	listener, err := tls.Listen("tcp", near+":61614", &tls.Config{Certificates: []tls.Certificate{certificate}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.allowance.Store(math.MaxInt64)
		_ = listener.Close()
	})
	go s.forward(listener, p.address)

	manual, err := os.ReadFile(filepath.Join(harness.Root(), "docs", "gateway.md"))
	example := regexp.MustCompile("```toml\n(.*\nprovider = \"" + p.kind + "\"[^`]*)```").FindSubmatch(manual)
	if example == nil {
		t.Fatalf("docs/gateway.md has no configuration for %s (%v)", p.kind, err)
	}
	writeFile(t, filepath.Join(dir, "broker.password"), password+"\n")
	settings := strings.NewReplacer("broker1", near, "broker2", near).Replace(string(example[1])) + more
	s.ConfigFile = writeFile(t, filepath.Join(dir, "jims.toml"), settings)
	s.Settings = append(s.Settings,
		"gateway.1.tls_ca="+filepath.Join(dir, "ca.pem"),
		"gateway.1.heartbeat=2s",
		"gateway.1.retry_interval=500ms")
	s.Plug()
	s.Start()
	t.Cleanup(func() {
		if t.Failed() && s.Running() {
			t.Logf("%s: %+v", name, s.report())
		}
	})
	s.awaitConnected()
	return s
}

func certify(t *testing.T, ip, path string) tls.Certificate {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(ip)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	writeFile(t, path, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}

func (s *site) forward(listener net.Listener, address string) {
	pass := func(from, to net.Conn) {
		defer to.Close()
		for space := make([]byte, 16<<10); ; {
			n, err := from.Read(space)
			for s.allowance.Load() <= 0 {
				time.Sleep(time.Millisecond)
			}
			s.allowance.Add(-int64(n))
			if bytes.Contains(space[:n], []byte("COMMIT\n")) && s.stallAtCommit.Swap(false) {
				s.allowance.Store(0)
			}
			if _, writeErr := to.Write(space[:n]); err != nil || writeErr != nil {
				return
			}
		}
	}
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", address)
		if err != nil {
			_ = near.Close()
			continue
		}
		go pass(near, far)
		go pass(far, near)
	}
}

func (s *site) report() controlapi.Gateway { return s.Status().Gateways[0] }

func (s *site) await(what string, holds func(controlapi.Gateway) bool) {
	s.T.Helper()
	harness.Within(s.T, 2*harness.Patience, s.Name+" "+what, func() bool { return holds(s.report()) })
}

func (s *site) awaitConnected() {
	s.T.Helper()
	s.await("to connect", func(g controlapi.Gateway) bool { return g.State == controlapi.GatewayConnected })
}

// cut drops every packet, and tells neither end.
func (s *site) cut() {
	s.T.Helper()
	harness.Run(s.T, "ip", "link", "set", s.cable, "down")
}

func (s *site) awaitDown() {
	s.T.Helper()
	harness.Eventually(s.T, s.Name+" to miss the broker", func() bool { return s.Problem("gateway-down") != "" })
}

func (s *site) mend() {
	s.T.Helper()
	harness.Run(s.T, "ip", "link", "set", s.cable, "up")
}

func mapping(local, remote, direction string) string {
	return fmt.Sprintf("\n[[gateway.map]]\nlocal = %q\nremote = %q\ndirection = %q\n", local, remote, direction)
}
