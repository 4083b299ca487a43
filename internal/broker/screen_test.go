package broker

import (
	"context"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/sociability"
)

func TestABacklogIsReadForASelectorInPartsAndNotAgainUnderTheLock(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	log := slog.New(slog.DiscardHandler)
	faults := new(disk.Faults)
	core, err := mesh.Open(mesh.Options{
		Identity:    identity.New(),
		BeginEpoch:  identity.History{}.Next,
		StoreDir:    t.TempDir(),
		Limit:       1 << 20,
		Policy:      "direct",
		Sociability: sociability.DefaultConfig(),
		Battery:     func() float64 { return 1 },
		Time:        clock.NewFake(),
		Health:      health.NewBoard(log),
		Log:         log,
		Faults:      faults,
	})
	check(err)
	defer core.Close()
	b := New(core, Options{DefaultTTL: time.Hour})
	client, err := b.Connect("")
	check(err)
	for _, destination := range []string{modelQueue, modelTopic} {
		batch := Batch{Transaction: true}
		for range 3 * screenedAtOnce {
			send, err := client.Prepare(Outgoing{Destination: destination, Persistent: true}, strings.NewReader("m"))
			check(err)
			batch.Sends = append(batch.Sends, send)
		}
		_, err = client.Apply(context.Background(), batch)
		check(err)

		s := Subscription{Destination: destination, Selector: "JMSPriority = 9", FromStart: true, Prefetch: 1}
		d, filter, err := b.source(s.Destination, s.Selector)
		check(err)
		screened, err := client.screen(context.Background(), s, d, filter)
		check(err)
		inOneHold := mesh.Get(core, func(n *mesh.Locked) int {
			return b.screenSome(n, screened, client.toScreen(n, s, d, filter))
		})
		if inOneHold != screenedAtOnce {
			t.Errorf("%d messages were read in one hold of the lock", inOneHold)
		}
		faults.Set(disk.Read, syscall.EIO) // so that any further read shows
		core.Do(func(n *mesh.Locked) { _, _, err = client.subscribe(n, s, d, screened) })
		check(err)
		faults.Set(disk.Read, nil)
		if core.Health().Has(health.ReadFailing) {
			t.Errorf("subscribing to %s read the backlog again", destination)
		}
	}
}
