package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
)

// shell runs jims commands against one daemon.
type shell struct {
	*daemontest.Daemon
	t *testing.T
}

func newShell(t *testing.T, settings ...string) shell {
	return shell{daemontest.Start(t, settings...), t}
}

func (s shell) try(stdin io.Reader, args ...string) (status int, stdout, stderr string) {
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	var out, complaints strings.Builder
	status = run(ctx, append([]string{"--socket", s.Socket}, args...), stdin, &out, &complaints)
	return status, out.String(), complaints.String()
}

func (s shell) pipe(stdin string, args ...string) string {
	s.t.Helper()
	status, stdout, stderr := s.try(strings.NewReader(stdin), args...)
	if status != 0 {
		s.t.Fatalf("jims %q: status %d: %s", args, status, stderr)
	}
	return stdout
}

func (s shell) expect(want string, args ...string) {
	s.t.Helper()
	if got := s.pipe("", args...); got != want {
		s.t.Errorf("jims %q printed %q, want %q", args, got, want)
	}
}

func (s shell) mentions(args []string, words ...string) {
	s.t.Helper()
	got := strings.Join(strings.Fields(s.pipe("", args...)), " ")
	for _, want := range words {
		if !strings.Contains(got, want) {
			s.t.Errorf("jims %q printed %q, without %q", args, got, want)
		}
	}
}

func (s shell) fails(want int, words string, args ...string) {
	s.t.Helper()
	if status, _, stderr := s.try(strings.NewReader(""), args...); status != want || !strings.Contains(stderr, words) {
		s.t.Errorf("jims %q: status %d and %q, want %d and %q", args, status, stderr, want, words)
	}
}

func TestPublishAndSubscribe(t *testing.T) {
	s := newShell(t)
	s.pipe("", "publish", "w.a", "calm", "-p", "knots=3")
	s.pipe("", "publish", "w.b", "gale", "-p", "knots=40", "--ttl", "2d", "--type", "alarm")
	const utf16Lines = "\xff\xfeo\x00n\x00e\x00\r\x00\n\x00\r\x00\n\x00\xe9\x00"
	if ids := s.pipe(utf16Lines, "publish", "w.c", "--lines"); strings.Count(ids, "\n") != 2 {
		t.Errorf("printed %q", ids)
	}
	s.expect("calm\ngale\none\né\n", "subscribe", "w.*", "--count", "4")
	var m messageJSON
	err := json.Unmarshal([]byte(s.pipe("", "subscribe", "w.>", "-s", "knots > 9", "-n", "1", "--json")), &m)
	lifetime := m.Expires.Sub(m.Timestamp).Round(time.Hour)
	if err != nil || *m.Body != "gale" || m.Type != "alarm" || m.Properties["knots"] != "40" ||
		lifetime != 48*time.Hour {
		t.Errorf("%+v, %v", m, err)
	}
	s.expect("", "subscribe", "w.a", "--start", "new", "--timeout", "2s")
	s.fails(exitTimedOut, "timed out", "subscribe", "silent", "--count", "1", "--timeout", "200ms")
	s.fails(exitTimedOut, "timed out", "subscribe", "silent", "--timeout", "1ns")
}

func TestAGuessedEncodingIsMentionedOnce(t *testing.T) {
	s := newShell(t)
	status, _, stderr := s.try(strings.NewReader("a\n\xe9\n\xe8\n"), "send", "q", "--lines")
	if status != 0 || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, "line 2 is not UTF-8") {
		t.Errorf("status %d, %q", status, stderr)
	}
	s.pipe("", "send", "q", "--", "-5")
	s.expect("a\né\nè\n-5\n", "pull", "q", "-n", "4")
}

func TestBodiesAreNeverAltered(t *testing.T) {
	s := newShell(t)
	for body, flags := range map[string][]string{
		"\xff\xfe\x00\r\n\x1b": nil,
		"\ufefftext\r":         {"--raw"},
		"":                     {"--raw"},
	} {
		s.pipe(body, "send", "q")
		s.expect(body, append([]string{"pull", "q", "-n", "1"}, flags...)...)
	}
}

func TestPullTakesNoMoreThanItsCount(t *testing.T) {
	s := newShell(t, "messages.max_deliveries=1")
	s.pipe("a\nb\nc\nd\ne\nf\n", "send", "q", "--lines", "--non-persistent", "--session")
	s.mentions([]string{"queues"}, "q 6 0")
	s.mentions([]string{"browse", "q", "-n", "1"}, "here 4 1 B a")
	for _, want := range []string{"a\nb\n", "c\nd\n", "e\nf\n"} {
		s.expect(want, "pull", "q", "--count", "2")
	}
	s.expect("[]\n", "queues", "--json")
}

func TestDurableKeepsItsPlace(t *testing.T) {
	s := newShell(t)
	s.pipe("a\nb\n", "publish", "t", "--lines")
	s.expect("a\n", "subscribe", "t", "--durable", "d", "-n", "1")
	s.Restart(t)
	s.mentions([]string{"subscriptions"}, "d jims-d t 1 no")
	s.expect("b\n", "subscribe", "t", "--durable", "d", "-n", "1")
	s.expect("", "unsubscribe", "d")
	s.fails(exitFailed, "no durable subscription", "unsubscribe", "d")
}

func TestFilesKeepSafeNamesAndReplaceNothing(t *testing.T) {
	s := newShell(t)
	from := filepath.Join(t.TempDir(), "otter.jpg")
	to := filepath.Join(t.TempDir(), "new")
	photo := strings.Repeat("\x00\xff", 100<<10)
	if err := os.WriteFile(from, []byte(photo), 0o600); err != nil {
		t.Fatal(err)
	}
	inSession := s.pipe("", "send", "q", "--session", "-f", from, "-f", from)
	escaping := s.pipe("", "send", "q", "-f", from, "-p", "filename=../escape")
	ids := strings.Fields(inSession + escaping)
	saved := strings.Fields(s.pipe("", "pull", "q", "-n", "3", "-o", to))
	for i, name := range []string{"otter.jpg", "otter." + ids[1] + ".1.jpg", ids[2]} {
		if got, _ := os.ReadFile(filepath.Join(to, name)); string(got) != photo || saved[i] != filepath.Join(to, name) {
			t.Errorf("%s was not saved; printed %q", name, saved)
		}
	}
	if all, _ := os.ReadDir(to); len(all) != 3 {
		t.Errorf("saved %v", all)
	}
}

func TestExec(t *testing.T) {
	s := newShell(t, "messages.max_deliveries=2")
	s.pipe("", "send", "q", "body", "-p", "odd-name=$(echo run)")
	s.fails(exitFailed, "cannot be run", "pull", "q", "--exec", "./no-such-program")
	const script = `echo "$(cat)" "$JIMS_PROPERTY_odd_name" $JIMS_REDELIVERED`
	s.expect("body $(echo run) true\n", "pull", "q", "-n", "1", "--exec", script)
	s.pipe("bad\ngood\n", "send", "q", "--lines")
	s.expect("good\n", "pull", "q", "-n", "1", "--exec", "grep good")
	s.mentions([]string{"browse", "DLQ"}, "bad")

	served := make(chan int)
	go func() {
		status, _, _ := s.try(nil, "pull", "shout", "-n", "1", "--exec", "tr a-z A-Z", "--reply")
		served <- status
	}()
	s.expect("HELLO\n", "request", "shout", "hello")
	if <-served != 0 {
		t.Error("the responder failed")
	}
}

func TestOutboxCancelAndWait(t *testing.T) {
	s, far := newShell(t), "q@"+identity.New().ID().String()
	id := strings.TrimSpace(s.pipe("", "send", far, "a", "--dedup-id", "x"))
	s.expect(id+"\n", "send", far, "a", "--dedup-id", "x")
	s.mentions([]string{"outbox"}, id+" /queue/"+far+" queued 0", "1 pending")
	s.expect("", "cancel", id)
	s.mentions([]string{"outbox", id, "--json"}, `"state": "cancelled"`, `"pending": 0`)
	s.fails(exitFailed, "expired", "send", far, "b", "--wait", "--ttl", "10ms")
	s.fails(exitTimedOut, "timed out", "send", far, "c", "--wait", "--timeout", "300ms")
	s.expect("", "send", "q@here", "d", "--wait", "-q")
}

func TestAFullBufferStopsAnEndlessPipe(t *testing.T) {
	s := newShell(t, "buffer.max_size=64KiB")
	lines, feed := io.Pipe()
	defer feed.Close()
	go func() { _, _ = io.WriteString(feed, strings.Repeat(strings.Repeat("x", 1000)+"\n", 200)) }()
	status, ids, stderr := s.try(lines, "send", "q", "--lines")
	lines.Close()
	if status != exitFailed || !strings.Contains(stderr, "buffer full") {
		t.Fatal(status, stderr)
	}
	held := strings.Count(s.pipe("", "browse", "q", "-n", "200"), "\n") - 1
	if held == 0 || held != strings.Count(ids, "\n") {
		t.Errorf("%d are held, but the IDs were %q", held, ids)
	}
}

func TestReportsAreReadableAndHarmless(t *testing.T) {
	s := newShell(t)
	s.mentions([]string{"peers"}, "No other node")
	s.expect("[]\n", "peers", "--json")
	usage := controlapi.Usage{Messages: 1, Bytes: 64 << 20, MaxBytes: 256 << 20}
	*s.Report = daemontest.Report{
		NodeStatus: controlapi.Status{
			Name:     "here",
			Uptime:   5400,
			Buffer:   usage,
			Problems: []health.Problem{{Cause: "no wifi", Remedy: "plug it in"}},
		},
		NodePeers: []controlapi.Peer{{Name: "\x1b[2J\u009b", LastSeen: new(controlapi.Seconds(90))}},
		NodeBuffer: controlapi.Buffer{
			Usage:        usage,
			Destinations: []controlapi.Holdings{{Destination: "/topic/t", Messages: 1, Bytes: 1536}},
		},
	}
	s.Restart(t)
	s.mentions([]string{"status"}, "up 1h30m", "1 message, 64 MiB of 256 MiB (25%)", "no wifi remedy plug it in")
	s.mentions([]string{"peers"}, `\x1b[2J\u009b - 1m30s ago`)
	s.mentions([]string{"peers", "--json"}, `"\u001b[2J\u009b"`)
	s.mentions([]string{"buffer"}, "/topic/t 1 1.5 KiB")
	if _, err := identity.ParseNetworkKey(s.pipe("", "keygen")); err != nil {
		t.Error(err)
	}
}

func TestMistakesAreExplained(t *testing.T) {
	s := newShell(t)
	s.fails(exitUsage, "jims publish TOPIC [TEXT]", "publish")
	s.fails(exitUsage, "in quotes", "publish", "t", "two", "words")
	s.fails(exitUsage, "lacks a unit", "subscribe", "t", "--timeout", "5")
	s.fails(exitUsage, "something is missing", "trace", "")
	s.fails(exitUsage, "after --", "publish", "celsius", "-5")
	s.fails(exitUsage, "write: jims overlay monitor PEER", "overlay", "monitor")
	s.fails(exitUsage, "all or new", "subscribe", "t", "--start", "now")
	s.fails(exitUsage, "1 or more", "ping", "here", "-n", "0")
	s.fails(exitUsage, "choose one", "request", "q", "x", "--json", "--raw")
	s.fails(exitUsage, "choose one", "pull", "q", "--json", "--exec", "cat")
	s.fails(exitUsage, "subscribe", "subscrib")
	s.fails(exitFailed, "position 3", "pull", "q", "-s", "a == 1")
	s.fails(exitFailed, "jims peers", "send", "q@nobody", "x")
	s.fails(exitFailed, "no such file", "send", "q", "-f", "absent")
	s.fails(exitFailed, "message ID", "cancel", "nonsense")
	if err := s.Stop(); err != nil {
		t.Fatal(err)
	}
	s.fails(exitFailed, "start jimsd", "status")
	s.fails(exitFailed, "start jimsd", "publish", "t", "x")
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for _, command := range new(app).rootCommand().Commands() {
		if !strings.Contains(command.Example, "jims "+command.Name()) {
			t.Errorf("%s has no example", command.Name())
		}
	}
}

func TestADaemonThatIsStillStartingIsAwaited(t *testing.T) {
	s := newShell(t)
	late := filepath.Join(t.TempDir(), "s")
	linked := make(chan error)
	time.AfterFunc(startGrace/20, func() { linked <- os.Symlink(s.Socket, late) })
	status, _, stderr := s.try(strings.NewReader(""), "--socket", late, "publish", "t", "x")
	if err := <-linked; err != nil || status != 0 {
		t.Errorf("status %d, %q, %v", status, stderr, err)
	}
}
