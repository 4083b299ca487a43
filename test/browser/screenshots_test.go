//go:build browser && bench

package browser

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// TestScreenshots saves the page of a small mesh and of a large one, for a person to look at.
func TestScreenshots(t *testing.T) {
	dir := filepath.Join(harness.Root(), "dist", "screenshots")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	start := mesh(t)
	c := startChromium(t)
	base, ridge := start("base-camp", "sociability.threshold=8"), start("ridge")
	start("ferry", "sociability.threshold=0.01").Subscribe(jms.Topic("notices"))
	base.AwaitKnows("ridge")
	ridge.Jims("publish", "weather", "Wind 40 knots from the north-west, and rising.")
	ridge.Publish(jms.Topic("readings.river"), harness.Bodies("reading", 60, 900))
	urgent := func(p *jms.Producer) { p.Priority = 9 }
	ridge.Publish(jms.Topic("readings.river"), harness.Bodies("flood", 15, 900), urgent)
	base.Subscribe(jms.Topic("readings.>"))
	base.Jims("publish", "notices", "Supplies come on Friday.")
	time.Sleep(4 * time.Second)
	ridge.Stop()
	base.Jims("send", "inbox@ridge", "Come down before dark.")
	base.Jims("send", "--priority", "1", "surveys@"+identity.New().ID().String(), "Plot 7 is done.")
	for _, size := range []int{3, 50} {
		for i := range size - 3 {
			kind := []string{"buoy", "hut", "ranger"}[i%3]
			threshold := []float64{1e6, 1e6, 0.01}[i%3]
			d := start(fmt.Sprintf("%s-%d", kind, i/3+1), fmt.Sprint("sociability.threshold=", threshold))
			base.AwaitKnows(d.Name)
			if i%4 == 1 {
				d.Stop()
			}
		}
		time.Sleep(12 * time.Second)
		for _, width := range []int{phone, desktop} {
			b := c.open(page(base), width)
			b.await("#name", "base-camp")
			b.submit("#topic", "weather")
			b.await("#inbox", "Wind")
			b.evaluate("document.activeElement.blur(); document.querySelector('#outbox button').click()")
			b.await("#why", ".")
			for _, scheme := range []string{"light", "dark"} {
				b.screenshot(filepath.Join(dir, fmt.Sprintf("%d-nodes-%d-%s.png", size, width, scheme)), scheme)
			}
		}
	}
}
