package broker

import (
	"encoding/binary"
	"log/slog"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

func TestImportsRememberTheirWindowAcrossRestarts(t *testing.T) {
	dir := t.TempDir()
	self := identity.New()
	log := slog.New(slog.DiscardHandler)
	settings := config.Default()
	keyOf := func(i int) sourceKey { return sourceKey(binary.BigEndian.AppendUint64(nil, uint64(i))) }
	epochs, err := identity.OpenEpochs(dir)
	if err != nil {
		t.Fatal(err)
	}
	count := 0
	for _, more := range []int{importWindow - 5, 100, 0} {
		core, err := mesh.Open(mesh.Options{
			Identity:    self,
			BeginEpoch:  epochs.Begin,
			StoreDir:    dir + "/store",
			Limit:       64 << 20,
			Policy:      settings.Routing.Policy,
			Sociability: settings.Sociability.Tracker(time.Second),
			Battery:     func() float64 { return 1 },
			Time:        new(clock.System),
			Health:      health.NewBoard(log),
			Log:         log,
		})
		if err != nil {
			t.Fatal(err)
		}
		b := New(core, Options{})
		core.Do(func(n *mesh.Locked) {
			for i := max(0, count-importWindow); i < count; i++ {
				first, known := b.imports.first[keyOf(i)]
				if !known || first != uint32(message.ID{Seq: uint32(i)}.Key()) {
					t.Fatalf("number %d of %d is forgotten", i, count)
				}
			}
			if kept := len(b.imports.first); kept > importWindow+importPageSize/importRecordSize {
				t.Errorf("%d are remembered", kept)
			}
			for end := count + more; count < end; count++ {
				b.imports.remember(n.Store, keyOf(count), message.ID{Seq: uint32(count)})
				n.Store.Checkpoint()
			}
			n.Commit()
		})
		if err := core.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
