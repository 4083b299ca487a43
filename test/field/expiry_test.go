//go:build field

package field

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func notPersistent(producer *jms.Producer) { producer.Persistent = false }

// deadLettersByDestination counts a node's dead letters by where they were sent.
func deadLettersByDestination(d *harness.Daemon) map[jms.Destination]int {
	d.T.Helper()
	letters, err := d.Dial("").Browse(d.T.Context(), deadLetterQueue, "", 1000)
	if err != nil {
		d.T.Fatal(err)
	}
	counts := map[jms.Destination]int{}
	for _, letter := range letters {
		counts[letter.OriginalDestination]++
	}
	return counts
}

func TestWhatExpiresUnreadBecomesADeadLetter(t *testing.T) {
	t.Parallel()
	const durable = "durable-subscription-name:logger"
	// This is long enough for the messages to reach the base on a loaded machine.
	lifetime := ttl(10 * time.Second)
	f := harness.NewField(t)
	sender := f.Start("sender")
	base := f.Start("base")
	queue := jms.Queue("jobs")
	topic := jms.Topic("readings")
	base.Subscribe(topic, durable).Close()
	f.Join(sender, base)
	sender.AwaitKnows("base")

	jobs := harness.Bodies("job", 4, 100)
	readings := harness.Bodies("reading", 3, 100)
	sender.Publish(jobsOn(base), harness.Bodies("hint", 2, 100), lifetime, notPersistent) // these may vanish
	sender.Publish(jobsOn(base), jobs, lifetime)
	sender.Publish(topic, readings, lifetime)
	base.AwaitHeld(2 + len(jobs) + len(readings))
	awaitDiagnosis(base.Daemon, "dead-letters", len(jobs)+len(readings))

	base.Kill()
	base.Start()
	awaitDiagnosis(base.Daemon, "dead-letters", len(jobs)+len(readings))
	got := deadLettersByDestination(base.Daemon)
	want := map[jms.Destination]int{queue: len(jobs), topic: len(readings)}
	if !maps.Equal(got, want) {
		t.Fatalf("the dead letters are from %v, not %v", got, want)
	}

	worker := base.Subscribe(queue)
	logger := base.Subscribe(topic, durable)
	base.Jims("retry")
	worker.Expect(jobs)
	logger.Expect(readings)
	awaitNoDiagnosis(base.Daemon, "dead-letters")
}

func TestDeadLettersAreBoundedAndMakeWayForLiveTraffic(t *testing.T) {
	t.Parallel()
	d := alone(t, "buffer.max_size=256KiB")
	d.Start()
	unread := jms.Queue("unread")
	// Each round takes about half of the buffer.
	for round := range 4 {
		d.Publish(unread, harness.Bodies(fmt.Sprint("round ", round), 100, 1000), ttl(time.Second))
		harness.Eventually(t, "the round to expire", func() bool { return waitingInQueue(d, unread) == 0 })
	}
	awaitDiagnosis(d, "dead-letters")
	dropped := awaitDiagnosis(d, "dead-letters-dropped")
	if !dropped.Past {
		t.Errorf("the loss is not marked as a past event: %+v", dropped)
	}

	// These need over half of the buffer, and have the lowest priority.
	live := harness.Bodies("live", 120, 1000)
	d.Publish(jms.Queue("live"), live, priority(0))
	usage := d.Status().Buffer
	if usage.Bytes > usage.MaxBytes {
		t.Errorf("the buffer is over its limit: %+v", usage)
	}
	d.Subscribe(jms.Queue("live")).Expect(live)
}

func TestOwnMessagesThatExpireUndeliveredAreReportedUntilAcknowledged(t *testing.T) {
	t.Parallel()
	const code = "expired-undelivered"
	d := alone(t)
	d.Start()
	faraway := jms.Queue("jobs@" + identity.New().ID().String())
	d.Publish(faraway, harness.Bodies("job", 4, 100), ttl(time.Second))
	d.Publish(jms.Topic("readings"), harness.Bodies("reading", 3, 100), ttl(time.Second))
	d.Publish(faraway, harness.Bodies("hint", 2, 100), ttl(time.Second), notPersistent)
	const persistent = 4 + 3
	d.AwaitHeld(0)

	problem := awaitDiagnosis(d, code, persistent)
	if !problem.Past {
		t.Errorf("it is not marked as a past event: %+v", problem)
	}
	if !strings.Contains(problem.Remedy, "TTL") || !strings.Contains(problem.Remedy, "contact") {
		t.Errorf("the remedy does not compare the TTL with the time between contacts: %s", problem.Remedy)
	}
	harness.Eventually(t, "it to be logged", func() bool { return strings.Contains(d.Log(), code) })

	// Nobody may look until long afterwards.
	d.Kill()
	d.Start()
	awaitDiagnosis(d, code, persistent)

	d.Jims("acknowledge", code)
	awaitNoDiagnosis(d, code)
	d.Kill()
	d.Start()
	problem, back := askDoctor(d, code)
	if back {
		t.Errorf("it came back after it was acknowledged: %+v", problem)
	}
}
