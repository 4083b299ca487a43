//go:build field

package field

import (
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// withholdDescriptors stops a daemon from opening anything more. What it has open still works.
func withholdDescriptors(d *harness.Daemon) (restore func()) {
	d.T.Helper()
	prlimit := func(set, get *unix.Rlimit) {
		if err := unix.Prlimit(d.PID(), unix.RLIMIT_NOFILE, set, get); err != nil {
			d.T.Fatal(err)
		}
	}
	var usual unix.Rlimit
	prlimit(nil, &usual)
	prlimit(&unix.Rlimit{Cur: 0, Max: usual.Max}, nil)
	return func() { prlimit(&usual, nil) }
}

func TestASecondWithoutFileDescriptorsLosesNothing(t *testing.T) {
	t.Parallel()
	destinations := map[string]jms.Destination{"queue": jms.Queue("photos"), "topic": jms.Topic("photos")}
	for name, destination := range destinations {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := alone(t)
			d.Start()
			// A body of this length has a file of its own, which must be opened to deliver it.
			photos := harness.Bodies("photo", 20, 100_000)
			d.Publish(destination, photos)
			client := stomptest.Connect(t, d.Socket)

			restore := withholdDescriptors(d)
			client.Do(stomp.Subscribe, "", "id", "1", "destination", string(destination), "start", "all")
			harness.Eventually(t, "the failure to be logged", func() bool { return loggedWantOfDescriptors(d) })
			time.Sleep(time.Second) // the length of the fault
			restore()

			expectFrames(t, client, photos)
			expectNoDeadLetters(t, d)
			damage := d.Problem("store-damaged")
			if damage != "" {
				t.Errorf("a passing error was taken for damage: %s", damage)
			}
		})
	}
}

// loggedWantOfDescriptors passes over the watch on the interfaces, which fails too and says nothing about messages.
func loggedWantOfDescriptors(d *harness.Daemon) bool {
	for line := range strings.Lines(d.Log()) {
		if strings.Contains(line, unix.EMFILE.Error()) && !strings.Contains(line, "network interfaces") {
			return true
		}
	}
	return false
}
