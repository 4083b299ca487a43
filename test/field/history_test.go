//go:build field

package field

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestManyLocalTopicsDoNotBringAConsumedMessageBack(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	origin := f.Start("origin", "routing.policy=epidemic")
	carrier := f.Start("carrier", "routing.policy=epidemic")
	base := f.Start("base", "routing.policy=direct")
	payment := harness.Bodies("payment", 1, 100)
	origin.Publish(jobsOn(base), payment, ttl(time.Hour))

	// The carrier leaves with a copy, and never hears that the original arrived.
	f.Join(origin, carrier)
	carrier.AwaitHeld(1)
	f.Part(origin, carrier)
	worker := base.Subscribe(jms.Queue("jobs"))
	f.Join(origin, base)
	worker.Expect(payment)
	awaitReceipts(origin)

	// The base's receipt would stop the copy by itself. Receipts for these outlive it, and compete for its room.
	remote := harness.Bodies("remote", 12_000, 20)
	base.Subscribe(jms.Topic("device.>"))
	publishOneToEach(origin.Daemon, jms.Topic("device.remote.%d"), remote, 2*time.Hour)
	awaitInBulk(base, "held", len(remote), base.Held)
	f.Part(origin, base)

	// Each topic is a stream to remember once its message has gone, and these are more than the history holds.
	local := harness.Bodies("local", 66_000, 20)
	publishOneToEach(base.Daemon, jms.Topic("device.local.%d"), local, time.Second)
	awaitInBulk(base, "held", len(remote), base.Held)

	last := flush(carrier, jobsOn(base))
	f.Join(carrier, base)
	worker.Expect(payment, last)
}
