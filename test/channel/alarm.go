package channel

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

const (
	alarmSize = 50
	// busyFor is how long a link has been busy when the first alarm is raised.
	busyFor = 10 * time.Second
	// alarmLimit is how long an alarm is waited for.
	alarmLimit = time.Minute
)

// RaiseAlarms publishes a few messages of priority 9 while a load crosses the link, and returns how long each took.
func (l Link) RaiseAlarms(t testing.TB, load [][]byte) (waits []time.Duration) {
	const count, gap = 5, 3 * time.Second
	alarms := jms.Topic("alarms")
	p := l.newPair(t)
	p.start()
	p.from.Publish(topic, load)
	p.to.Subscribe(topic)
	inbox := p.to.Subscribe(alarms)
	p.join()
	time.Sleep(busyFor - gap)
	raised := map[string]time.Time{}
	for _, body := range harness.Bodies("alarm", count, alarmSize) {
		time.Sleep(gap)
		raised[string(body)] = time.Now()
		p.from.Publish(alarms, [][]byte{body}, func(producer *jms.Producer) { producer.Priority = 9 })
	}
	arrival(inbox, count, time.Now(), alarmLimit)
	for _, m := range inbox.Received() {
		waits = append(waits, m.At.Sub(raised[string(m.Body)]))
		delete(raised, string(m.Body))
	}
	for _, at := range raised {
		waits = append(waits, time.Since(at))
	}
	return waits
}

// RaiseAlarmByPlainTCP returns how long an alarm takes on a new connection, while another keeps the link full.
func (l Link) RaiseAlarmByPlainTCP(t testing.TB) time.Duration {
	p := l.newPair(t)
	p.join()
	startFlow(p.from, p.to, endless, busyFor+alarmLimit)
	time.Sleep(busyFor)
	return startFlow(p.from, p.to, alarmSize, alarmLimit).Wait().Took
}
