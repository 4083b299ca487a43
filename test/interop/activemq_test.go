//go:build interop

package interop

import (
	"cmp"
	"os"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/test/activemq"
)

func TestAgainstActiveMQ(t *testing.T) {
	broker := activemq.Start(t)
	theirs := broker.STOMP
	t.Run("scripts on ActiveMQ", func(t *testing.T) {
		playScripts(t, theirs, func(s script) string { return cmp.Or(s.activeMQ, s.want) })
	})
	ours := startDaemon(t).tcp
	t.Run("scripts on jimsd", func(t *testing.T) { playScripts(t, ours, func(s script) string { return s.want }) })
	t.Run("generated selectors", func(t *testing.T) { compareGeneratedSelectors(t, ours, broker) })
	t.Run("known selector differences", func(t *testing.T) { compareKnownDifferences(t, ours, theirs) })
}

func TestEveryDifferenceIsInTheManual(t *testing.T) {
	page, err := os.ReadFile(repository + "/docs/stomp.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range scripts {
		if s.activeMQ != "" && !strings.Contains(strings.ToLower(string(page)), "| "+strings.ToLower(s.name)+" |") {
			t.Errorf("docs/stomp.md has no row for %q", s.name)
		}
	}
	for _, d := range selectorDifferences {
		if !strings.Contains(string(page), "`"+d.selector+"`") {
			t.Errorf("docs/stomp.md does not explain %s", d.selector)
		}
	}
}
