//go:build field

package field

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestJobsOutlastAHandlerThatIsDownForTwentySeconds(t *testing.T) {
	t.Parallel()
	const outage = 20 * time.Second
	d := alone(t)
	d.Start()
	queue := jms.Queue("jobs")
	jobs := harness.Bodies("job", 10, 100)
	ids := d.Publish(queue, jobs)
	consumer, err := d.Dial("").Session(jms.AutoAck).Consumer(t.Context(), queue, jms.ConsumerOptions{})
	if err != nil {
		t.Fatal(err)
	}

	done := map[string]int{} // only the listener touches it until it has ended
	backAt := time.Now().Add(outage)
	handle := func(m *jms.Message) error {
		if time.Now().Before(backAt) {
			return errors.New("the database is down")
		}
		done[m.ID]++
		return nil
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var listener sync.WaitGroup
	listener.Go(func() { _ = consumer.Listen(ctx, handle) }) // if it ends early, jobs are left
	harness.Within(t, outage+2*harness.Patience, "the jobs to be done", func() bool {
		expectNoDeadLetters(t, d)
		return d.Held() == 0
	})
	stop()
	listener.Wait()

	for i, id := range ids {
		if done[id] != 1 {
			t.Errorf("job %d was done %d times", i, done[id])
		}
	}
}

func TestARestartOfTheDaemonIsNotATry(t *testing.T) {
	t.Parallel()
	endings := map[string]func(*harness.Daemon){
		"stopped": (*harness.Daemon).Stop,
		"killed":  (*harness.Daemon).Kill,
	}
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := alone(t, "messages.max_deliveries=2")
			d.Start()
			queue := jms.Queue("jobs")
			job := harness.Bodies("a long job", 1, 100)
			d.Publish(queue, job)
			for range 4 {
				worker := stomptest.Connect(t, d.Socket)
				worker.Do(stomp.Subscribe, "", "id", "1", "destination", string(queue), "ack", "client-individual")
				expectFrames(t, worker, job)
				d.AwaitHeld(1) // so that whatever the daemon noted of this delivery is on disk
				end(d)
				d.Start()
				expectNoDeadLetters(t, d)
			}
			d.Subscribe(queue).Expect(job)
		})
	}
}

func TestDeadLettersAreReportedAndSentBack(t *testing.T) {
	t.Parallel()
	cases := map[string]struct {
		destination jms.Destination
		headers     []string
	}{
		"queue":                {jms.Queue("jobs"), nil},
		"durable subscription": {jms.Topic("jobs"), []string{"durable-subscription-name", "worker"}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const tries = 2
			d := alone(t, fmt.Sprint("messages.max_deliveries=", tries))
			d.Start()
			worker := stomptest.Connect(t, d.Socket, "client-id", "workshop")
			headers := []string{"id", "1", "destination", string(c.destination), "ack", "client-individual"}
			worker.Do(stomp.Subscribe, "", append(headers, c.headers...)...)
			answer := func(command string, bodies [][]byte) {
				t.Helper()
				for _, frame := range expectFrames(t, worker, bodies) {
					worker.Do(command, "", "id", frame.Get("ack"))
				}
			}
			jobs := harness.Bodies("job", 3, 100)
			ids := d.Publish(c.destination, jobs)
			for range tries {
				answer(stomp.Nack, jobs)
			}
			awaitDiagnosis(d, "dead-letters", 3)

			d.Jims("retry", ids[0])
			answer(stomp.Ack, jobs[:1])
			awaitDiagnosis(d, "dead-letters", 2)

			d.Jims("retry")
			answer(stomp.Ack, jobs[1:])
			awaitNoDiagnosis(d, "dead-letters")
			expectNoDeadLetters(t, d)
		})
	}
}

func TestADeadLetterGoesBackOnlyToTheSubscriptionThatFailed(t *testing.T) {
	t.Parallel()
	d := alone(t)
	d.Start()
	topic := jms.Topic("readings")
	logger := d.Subscribe(topic, "durable-subscription-name:logger")
	failing := stomptest.Connect(t, d.Socket, "client-id", "office")
	failing.Do(stomp.Subscribe, "",
		"id", "1", "destination", string(topic), "ack", "client-individual", "durable-subscription-name", "charts")
	reading := harness.Bodies("reading", 1, 100)
	d.Publish(topic, reading)
	logger.Expect(reading)
	delivery := failing.Message()
	failing.Do(stomp.Nack, "", "id", delivery.Get("ack"), "requeue", "false")
	awaitDiagnosis(d, "dead-letters", 1)

	d.Jims("retry")
	expectFrames(t, failing, reading)
	last := harness.Bodies("last", 1, 20)
	d.Publish(topic, last, priority(0))
	logger.Expect(reading, last)
}
