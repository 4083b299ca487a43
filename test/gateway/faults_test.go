//go:build interop

package gateway

import (
	"math"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func (p *provider) faults(t *testing.T) {
	const count, batch = 10000, 256
	field := harness.NewField(t)
	mappings := mapping("/queue/up", "/queue/up", "out") +
		mapping("/queue/down@ridge", "/queue/down", "in") +
		mapping("/topic/news", "/topic/news", "in")
	base := p.newSite(t, field, "base", mappings)
	ridge := field.Start("ridge", quickBeacons)
	field.Join(base.Node, ridge)
	jobs, news := ridge.Subscribe(jms.Queue("down")), ridge.Subscribe(jms.Topic("news"))
	ridge.AwaitKnows("base")
	base.AwaitKnows("ridge")

	base.Stop()
	up := harness.Bodies("up", count, 100)
	down := harness.Bodies("down", count/2, 100)
	bulletins := harness.Bodies("news", count/2, 100)
	ids := ridge.Publish(jms.Queue("up@base"), up)
	office := p.dial(t)
	office.publish("/queue/down", down)
	office.publish("/topic/news", bulletins)

	var resent, dropped uint64
	tally := func() {
		g := base.report()
		resent = resent + g.Resent
		dropped = dropped + g.Duplicates
	}
	killGateway := func() {
		tally()
		base.Kill()
		base.Start()
	}
	killBroker := func() { p.restart(t) }
	cutLink := func() {
		base.cut()
		base.awaitDown()
		base.mend()
	}
	faults := []func(){killGateway, cutLink, killGateway, killBroker, killGateway, cutLink}
	// The uplink stalls before each fault, so that it strikes in mid-stream on a machine of any speed. The last two
	// come between a COMMIT and its receipt.
	base.allowance.Store(0)
	base.Start()
	for i, fault := range faults {
		base.stallAtCommit.Store(i >= 4)
		if i >= 4 {
			base.allowance.Store(math.MaxInt64)
		} else {
			base.allowance.Store(700_000)
		}
		harness.Eventually(t, "traffic", func() bool { return base.allowance.Load() <= 0 })
		pending := ridge.Status().Pending
		arrived := jobs.Count() + news.Count()
		t.Logf("fault %d: %d have yet to go out, and %d to come in", i+1, pending, count-arrived)
		if pending == 0 && arrived == count {
			t.Fatal("the fault came too late to matter")
		}
		fault()
	}
	base.allowance.Store(math.MaxInt64)

	jobs.Await(len(down))
	news.Await(len(bulletins))
	harness.Within(t, 3*harness.Patience, "every receipt", func() bool { return ridge.Status().Pending == 0 })
	base.await("to finish", func(g controlapi.Gateway) bool {
		return g.Backlog == 0 && g.State == controlapi.GatewayConnected
	})
	tally()

	// A last message on each inward path follows any repeat.
	office = p.dial(t)
	last := harness.Bodies("last", 1, 0)
	office.publish("/queue/down", last)
	office.publish("/topic/news", last)
	jobs.Expect(down, last)
	news.Expect(bulletins, last)

	idOf := map[string]string{}
	copies := map[string]int{}
	unmarked := map[string]int{}
	for i, body := range up {
		idOf[string(body)] = ids[i]
	}
	arrived := office.subscribe("/queue/up").drain("/queue/up")
	for _, r := range arrived {
		id := r.Get("jimsId")
		copies[id]++
		if r.Get("jimsResent") != "true" {
			unmarked[id]++
		}
		if id == "" || id != idOf[string(r.body)] || unmarked[id] > 1 {
			t.Fatalf("%.12q came with the wrong ID, or again with no mark: %v", r.body, r.Headers)
		}
	}
	repeats := len(arrived) - len(copies)
	t.Logf("outward: %d of %d arrived, with %d repeats among %d resent; inward: %d repeats dropped",
		len(copies), count, repeats, resent, dropped)
	if len(copies) != count || repeats > len(faults)*batch || uint64(repeats) > resent {
		t.Error("messages were lost, or repeated beyond what the gateway counted and the manual allows")
	}
}
