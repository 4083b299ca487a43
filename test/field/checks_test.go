//go:build field

package field

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// askDoctor returns what `jims doctor` says under a code, if anything.
func askDoctor(d *harness.Daemon, code health.Code) (problem health.Problem, found bool) {
	d.T.Helper()
	out, exit := d.TryJims("", "doctor", "--json")
	var report controlapi.Health
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		d.T.Fatalf("doctor on %s printed %q: %v", d.Name, out, exit)
	}
	for _, problem := range report.Problems {
		if problem.Code != code {
			continue
		}
		if !diagnosed(out, exit, string(code)) {
			d.T.Fatalf("doctor on %s lacks a cause, a remedy or its exit status (%v): %s", d.Name, exit, out)
		}
		return problem, true
	}
	return health.Problem{}, false
}

// awaitDiagnosis waits for `jims doctor` to give a problem whose cause has each of some words or numbers.
func awaitDiagnosis(d *harness.Daemon, code health.Code, words ...any) (problem health.Problem) {
	d.T.Helper()
	what := fmt.Sprintf("doctor on %s to report %s", d.Name, code)
	if len(words) > 0 {
		what += fmt.Sprint(", mentioning ", words)
	}
	harness.Eventually(d.T, what, func() bool {
		var found bool
		problem, found = askDoctor(d, code)
		return found && hasWords(problem.Cause, words)
	})
	return problem
}

// hasWords matches whole words, so that a count of 7 is not found in 17.
func hasWords(text string, words []any) bool {
	for _, word := range words {
		whole := regexp.MustCompile(`\b` + regexp.QuoteMeta(fmt.Sprint(word)) + `\b`)
		if !whole.MatchString(text) {
			return false
		}
	}
	return true
}

// awaitNoDiagnosis waits for `jims doctor` to stop giving a problem.
func awaitNoDiagnosis(d *harness.Daemon, code health.Code) {
	d.T.Helper()
	harness.Eventually(d.T, fmt.Sprintf("doctor on %s to stop reporting %s", d.Name, code), func() bool {
		_, found := askDoctor(d, code)
		return !found
	})
}

// awaitTrace waits for `jims trace` to use a phrase about a message.
func awaitTrace(d *harness.Daemon, id, phrase string) {
	d.T.Helper()
	harness.Eventually(d.T, fmt.Sprintf("the trace on %s to say %q", d.Name, phrase), func() bool {
		return strings.Contains(d.Jims("trace", id), phrase)
	})
}

// waitingInQueue counts what waits in one of a node's queues.
func waitingInQueue(d *harness.Daemon, queue jms.Destination) int {
	d.T.Helper()
	for _, backlog := range harness.Get[[]controlapi.Backlog](d, "/v1/queues") {
		if backlog.Destination == string(queue) {
			return backlog.Waiting
		}
	}
	return 0
}

const deadLetterQueue jms.Destination = "/queue/DLQ"

func expectNoDeadLetters(t *testing.T, d *harness.Daemon) {
	t.Helper()
	count := waitingInQueue(d, deadLetterQueue)
	if count > 0 {
		t.Fatalf("%d messages were dead-lettered", count)
	}
}

// expectFrames reads as many messages as there are bodies, which must be those bodies, each once, in any order.
func expectFrames(t *testing.T, client *stomptest.Client, bodies [][]byte) (frames []stomptest.Frame) {
	t.Helper()
	owed := map[string]bool{}
	for _, body := range bodies {
		owed[string(body)] = true
	}
	defer func() {
		if len(owed) > 0 {
			t.Logf("%d of %d messages had come", len(frames), len(bodies))
		}
	}()
	for range bodies {
		frame := client.Message()
		if !owed[frame.Body] {
			t.Fatalf("%.24q came twice, altered or unasked", frame.Body)
		}
		delete(owed, frame.Body)
		frames = append(frames, frame)
	}
	return frames
}
