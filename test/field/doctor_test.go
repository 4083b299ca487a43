//go:build field

package field

import (
	"bufio"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// diagnosed reports whether a run of doctor found a problem, with a cause, a remedy and the exit status to match.
func diagnosed(out string, err error, code string) bool {
	var report controlapi.Health
	exit, failed := errors.AsType[*exec.ExitError](err)
	if json.Unmarshal([]byte(out), &report) != nil || report.OK || !failed || exit.ExitCode() != 4 {
		return false
	}
	return slices.ContainsFunc(report.Problems, func(p health.Problem) bool {
		return string(p.Code) == code && p.Cause != "" && p.Remedy != ""
	})
}

func TestDoctorDiagnoses(t *testing.T) {
	t.Parallel()
	pair := func(t *testing.T, prepare func(a, b *harness.Node)) *harness.Daemon {
		f := harness.NewField(t)
		a := f.Start("a")
		b := f.NewNode("b")
		b.Plug()
		prepare(a, b)
		b.Start()
		f.Join(a, b)
		return a.Daemon
	}
	one := func(t *testing.T, settings ...string) *harness.Node {
		return harness.NewField(t).Start("n", settings...)
	}
	for code, cause := range map[string]func(*testing.T) *harness.Daemon{
		"not-running": func(t *testing.T) *harness.Daemon {
			n := one(t)
			n.Kill()
			return n.Daemon
		},
		"no-interface": func(t *testing.T) *harness.Daemon {
			n := one(t)
			n.Namespace.IP("link set mesh0 down")
			return n.Daemon
		},
		"no-address": func(t *testing.T) *harness.Daemon {
			n := one(t)
			n.Namespace.IP("addr flush dev mesh0")
			return n.Daemon
		},
		"beacons-failing": func(t *testing.T) *harness.Daemon {
			n := one(t)
			n.Namespace.Run("nft",
				"table inet wall { chain out { type filter hook output priority 0; udp dport 4747 drop; }; }")
			return n.Daemon
		},
		"other-network-key": func(t *testing.T) *harness.Daemon {
			return pair(t, func(_, b *harness.Node) { b.KeyFile = harness.NewKeyFile(t) })
		},
		"newer-protocol": func(t *testing.T) *harness.Daemon {
			return pair(t, func(a, b *harness.Node) {
				var conn net.Conn
				b.Namespace.Do(func() { conn, _ = net.Dial("udp4", a.Address+":4747") })
				go func() {
					defer conn.Close()
					for ; t.Context().Err() == nil; time.Sleep(100 * time.Millisecond) {
						_, _ = conn.Write(append([]byte("jims\x02"), make([]byte, 100)...))
					}
				}()
			})
		},
		"neighbour-unreachable": func(t *testing.T) *harness.Daemon {
			return pair(t, func(_, b *harness.Node) { b.Wall(harness.AnyCall) })
		},
		"neighbour-not-found": func(t *testing.T) *harness.Daemon {
			return one(t, "neighbours=nobody.invalid:4747").Daemon
		},
		"cloned-identity": func(t *testing.T) *harness.Daemon {
			return pair(t, func(a, b *harness.Node) {
				a.Stop()
				harness.Run(t, "cp", "-a", a.DataDir, b.DataDir)
				a.Start()
			})
		},
		"clock-unset": func(t *testing.T) *harness.Daemon {
			// The machine's clock is not ours to set, so the program is made newer than it instead.
			d := alone(t)
			program := filepath.Join(harness.TempDir(t), "jimsd")
			harness.Run(t, "cp", d.Command[0], program)
			harness.Run(t, "touch", "-d", "+1 year", program)
			d.Command = []string{program}
			d.Start()
			return d
		},
		"disk-low": func(t *testing.T) *harness.Daemon {
			d, card := onCard(t, "32M")
			d.Start()
			hog(t, card.Dir)
			return d
		},
		"buffer-full": func(t *testing.T) *harness.Daemon {
			n := one(t, "buffer.max_size=1MiB")
			n.Publish(jms.Queue("q@"+identity.New().ID().String()), harness.Bodies("m", 19, 50<<10))
			return n.Daemon
		},
		"overlay-no-lease": func(t *testing.T) *harness.Daemon {
			return one(t, "overlay.seeds=tcp://127.0.0.1:9").Daemon
		},
		"gateway-down": func(t *testing.T) *harness.Daemon {
			n := harness.NewField(t).NewNode("n")
			file := filepath.Join(harness.TempDir(t), "jimsd.toml")
			const settings = "[[gateway]]\nprovider = 'activemq'\naddresses = ['tcp://127.0.0.1:9']\n" +
				"[[gateway.map]]\nlocal = '/queue/q'\n"
			if err := os.WriteFile(file, []byte(settings), 0o600); err != nil {
				t.Fatal(err)
			}
			n.ConfigFile = file
			n.Start()
			return n.Daemon
		},
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			d := cause(t)
			harness.Eventually(t, "doctor to find it", func() bool {
				out, err := d.TryJims("", "doctor", "--json")
				return diagnosed(out, err, code)
			})
		})
	}
	t.Run("no-permission", func(t *testing.T) {
		n := one(t)
		n.Jims("doctor") // all is well for root
		dir := harness.TempDir(t)
		const copyForEveryone = `cp "$0" "$1" && chmod 755 "$1" "$2"`
		harness.Run(t, "sh", "-c", copyForEveryone, harness.Binary(t, "jims"), dir, filepath.Dir(n.Socket))
		tool := exec.Command(filepath.Join(dir, "jims"), "--socket", n.Socket, "doctor", "--json")
		tool.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		if out, err := tool.Output(); !diagnosed(string(out), err, "no-permission") {
			t.Errorf("%v: %s", err, out)
		}
	})
}

func TestTracePingWatchAndMetricsTellAMessagesStory(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("a")
	carrier := f.Start("carrier")
	b := f.Start("b")
	watch := exec.CommandContext(t.Context(), harness.Binary(t, "jims"), "--socket", carrier.Socket, "watch")
	watched, _ := watch.StdoutPipe()
	if err := watch.Start(); err != nil {
		t.Fatal(err)
	}
	lines := make(chan string, 1000)
	go func() {
		for scanner := bufio.NewScanner(watched); scanner.Scan(); {
			lines <- scanner.Text()
		}
		_ = watch.Wait()
	}()
	harness.Eventually(t, "watch to begin", func() bool {
		carrier.Jims("send", "local", "m")
		return len(lines) > 0
	})

	id := strings.TrimSpace(a.Jims("send", "q@"+b.Status().ID, "m"))
	says := func(n *harness.Node, parts ...string) {
		t.Helper()
		harness.Eventually(t, n.Name+"'s trace to say "+strings.Join(parts, ", "), func() bool {
			out, err := n.TryJims("", "trace", id)
			if err != nil {
				out = err.Error()
			}
			return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) })
		})
	}
	says(a, "published here", "never been heard of")
	says(b, "no record")
	f.Join(a, carrier)
	says(a, "given to carrier", "no receipt has come back")
	f.Join(carrier, b)
	says(b, "received from carrier", "waits for a program")
	says(a, "receipt from b", "It was delivered")
	b.Jims("pull", "q", "--count", "1")
	says(b, "took and acknowledged")
	harness.Eventually(t, "watch to show the delivery", func() bool {
		return len(lines) > 0 && strings.Contains(<-lines, "given to b")
	})

	if out := a.Jims("ping", "b"); !strings.HasPrefix(out, "b answered in ") {
		t.Errorf("ping said %q", out)
	}
	b.AwaitHeld(0)
	f.Part(carrier, b)
	_, err := a.TryJims("", "ping", "b", "--timeout", "1s")
	if err == nil || !strings.Contains(err.Error(), "exit status 3") {
		t.Errorf("an unanswered ping gave %v", err)
	}
	metrics := a.Text("/metrics")
	wellFormed := regexp.MustCompile(`^((# (HELP|TYPE) jims_\w+ .+|jims_\w+(\{\w+="[^"]*"\})? [-+.e0-9]+)\n)+$`)
	counted := strings.Contains(metrics, `jims_messages_total{event="published"} 3`)
	if !wellFormed.MatchString(metrics) || !counted || !harness.Get[controlapi.Health](a.Daemon, "/healthz").OK {
		t.Errorf("the metrics are:\n%s", metrics)
	}
}
