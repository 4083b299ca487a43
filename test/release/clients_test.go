//go:build release

package release

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/test/harness"
)

// startWithOldTool starts the current daemon, on which Jims runs a release's jims.
func startWithOldTool(t *testing.T, f *harness.Field, name string, old release) *harness.Node {
	n := startNode(f, name, currentDaemon(t))
	n.Tool = old.tool()
	return n
}

func TestAReleasesGoExampleWorks(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		n := startWithOldTool(t, harness.NewField(t), "ridge", old)
		// The second run finds the durable subscription that the first made.
		for range 2 {
			example := exec.Command(old.example())
			example.Env = append(os.Environ(), paths.SocketVariable+"="+n.Socket)
			out, err := example.CombinedOutput()
			expectEqual(t, "the example's output", string(out), "gale at ridge: 48 knots\n")
			check(t, err)
		}
		expectJSON(t, n.Jims("subscriptions", "--json"), `"name":"gales"`, `"waiting":0`)
	})
}

func TestAReleasesToolWorks(t *testing.T) {
	uses := map[string]func(*testing.T, *harness.Node){
		"topics":            useTopics,
		"queues":            useQueues,
		"files":             useFiles,
		"a failing handler": useAFailingHandler,
		"requests":          useRequests,
		"refusals":          useRefusals,
		"watching":          useWatch,
	}
	againstEachRelease(t, func(t *testing.T, old release) {
		for name, use := range uses {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				use(t, startWithOldTool(t, harness.NewField(t), "ridge", old))
			})
		}
	})
}

func useTopics(t *testing.T, n *harness.Node) {
	nextGale := []string{"subscribe", "wind.>", "--durable", "gales", "--selector", "knots >= 34", "--count", "1"}
	n.Jims("publish", "wind.ridge", "breeze", "-p", "knots=12")
	n.Jims("publish", "wind.ridge", "gale", "-p", "knots=40")
	expectEqual(t, "the first gale", n.Jims(nextGale...), "gale\n")
	n.Jims("publish", "wind.ridge", "storm", "-p", "knots=50")
	expectJSON(t, n.Jims("subscriptions", "--json"), `"name":"gales"`, `"selector":`, `"waiting":1`)
	expectEqual(t, "the second gale", n.Jims(nextGale...), "storm\n")
	n.Jims("unsubscribe", "gales")
	expectEqual(t, "the list of subscriptions", n.Jims("subscriptions", "--json"), "[]\n")
}

func useQueues(t *testing.T, n *harness.Node) {
	_, err := n.TryJims("debit\ncredit\n", "send", "jobs", "--lines", "--session")
	check(t, err)
	urgent := []string{"send", "jobs", "urgent", "--priority", "9", "--dedup-id", "once"}
	id := n.Jims(urgent...)
	expectEqual(t, "the repeat's ID", n.Jims(urgent...), id)
	expectJSON(t, n.Jims("queues", "--json"), `"destination":"/queue/jobs"`, `"waiting":3`)
	expectWords(t, n.Jims("browse", "jobs"), "urgent", "debit", "credit")
	expectJSON(t, n.Jims("buffer", "--json"), `"messages":3`, `"destination":"/queue/jobs`)
	expectEqual(t, "the queue", n.Jims("pull", "jobs", "--count", "3"), "urgent\ndebit\ncredit\n")
}

func useFiles(t *testing.T, n *harness.Node) {
	body := harness.Bodies("map", 1, longBody)[0]
	original := filepath.Join(t.TempDir(), "map.bin")
	check(t, os.WriteFile(original, body, 0o600))
	n.Jims("send", "maps", "--file", original)
	saved := t.TempDir()
	n.Jims("pull", "maps", "--count", "1", "--output-dir", saved)
	got, err := os.ReadFile(filepath.Join(saved, "map.bin"))
	check(t, err)
	if !bytes.Equal(got, body) {
		t.Errorf("the saved file differs, and has %d bytes of %d", len(got), len(body))
	}
}

func useAFailingHandler(t *testing.T, n *harness.Node) {
	n.Jims("send", "jobs", "job")
	failOnce := "cd " + t.TempDir() + " && if [ -e tried ]; then cat; else touch tried; exit 1; fi"
	expectEqual(t, "the second try's output", n.Jims("pull", "jobs", "--count", "1", "--exec", failOnce), "job")
}

func useRequests(t *testing.T, n *harness.Node) {
	answered := make(chan error, 1)
	go func() {
		_, err := n.TryJims("", "pull", "shout", "--count", "1", "--exec", "tr a-z A-Z", "--reply")
		answered <- err
	}()
	expectEqual(t, "the reply", n.Jims("request", "shout", "hello"), "HELLO\n")
	check(t, <-answered)
}

func useRefusals(t *testing.T, n *harness.Node) {
	_, err := n.TryJims("", "send", "jobs@nobody", "job")
	if err == nil {
		t.Fatal("a message to an unknown node was taken")
	}
	expectWords(t, err.Error(), "exit status 1", `"nobody"`)
}

func useWatch(t *testing.T, n *harness.Node) {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	watch := exec.CommandContext(ctx, n.Tool, "--socket", n.Socket, "watch", "--json")
	out, err := watch.StdoutPipe()
	check(t, err)
	check(t, watch.Start())
	defer func() {
		cancel()
		_ = watch.Wait() // it reports only that it was killed
	}()
	firstLine := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(out).ReadString('\n') // a short line fails where it is used
		firstLine <- line
	}()
	// The tool does not say when it has begun to watch, so there is news until it shows some.
	harness.Eventually(t, "an event", func() bool {
		n.Jims("publish", "news", "item")
		return len(firstLine) > 0
	})
	expectJSON(t, <-firstLine, `"kind":"published"`, `"destination":"/topic/news"`)
}

func TestAReleasesToolFollowsMessagesToAnotherNode(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		f := harness.NewField(t)
		ridge := startWithOldTool(t, f, "ridge", old)
		base := startWithOldTool(t, f, "base", old)
		f.Join(ridge, base)
		ridge.AwaitKnows("base")
		expectWords(t, ridge.Jims("ping", "base"), "base")
		expectJSON(t, ridge.Jims("peers", "--json"), `"name":"base"`, `"id":"`+base.Status().ID+`"`)
		expectJSON(t, ridge.Jims("status", "--json"), `"name":"ridge"`, `"id":"`+ridge.Status().ID+`"`)
		expectJSON(t, ridge.Jims("doctor", "--json"), `"ok":true`)

		delivered := strings.TrimSpace(ridge.Jims("send", "jobs@base", "job", "--wait"))
		expectJSON(t, ridge.Jims("outbox", delivered, "--json"), `"state":"delivered"`)
		expectJSON(t, base.Jims("pull", "jobs", "--count", "1", "--json"), `"body":"job"`, `"origin":"ridge"`)

		f.Part(ridge, base)
		base.Stop()
		harness.Eventually(t, "the base to be missed", func() bool { return ridge.Status().Neighbours == 0 })
		stranded := strings.TrimSpace(ridge.Jims("send", "jobs@base", "too late"))
		expectJSON(t, ridge.Jims("outbox", "--json"), `"pending":1`, `"state":"queued"`)
		expectJSON(t, ridge.Jims("trace", stranded, "--json"), `"held":true`, `"waiting":["base"]`)
		ridge.Jims("cancel", stranded)
		expectJSON(t, ridge.Jims("outbox", stranded, "--json"), `"state":"cancelled"`)
	})
}

func expectWords(t *testing.T, output string, words ...string) {
	t.Helper()
	for _, want := range words {
		if !strings.Contains(output, want) {
			t.Errorf("%s is missing from:\n%s", want, output)
		}
	}
}

// expectJSON is expectWords for JSON, whatever its layout.
func expectJSON(t *testing.T, output string, fragments ...string) {
	t.Helper()
	var compact bytes.Buffer
	if err := json.Compact(&compact, []byte(output)); err != nil {
		t.Fatalf("%v in:\n%s", err, output)
	}
	expectWords(t, compact.String(), fragments...)
}
