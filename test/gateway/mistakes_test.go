//go:build interop

package gateway

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	bridge "github.com/jims-mesh/jims/internal/api/gateway"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/test/harness"
)

func (p *provider) wrongPassword(t *testing.T) {
	base := p.newSite(t, harness.NewField(t), "base", "")
	base.Stop()
	writeFile(t, filepath.Join(filepath.Dir(base.ConfigFile), "broker.password"), "mistyped")
	base.Start()
	base.await("to say why", func(g controlapi.Gateway) bool {
		return strings.Contains(g.LastError, "Access refused for user")
	})
	if said := base.Jims("status") + base.Log(); strings.Contains(said, "mistyped") {
		t.Errorf("the password shows:\n%s", said)
	}
}

// wrongDate runs the gateway in this process, since a daemon's date is the machine's.
func (p *provider) wrongDate(t *testing.T) {
	c := must(config.Load(os.DevNull, []string{
		"gateway.1.addresses=tcp://" + p.address,
		"gateway.1.map.1.local=/queue/dated",
		"gateway.1.map.1.direction=both",
	}))(t)
	dir := t.TempDir()
	log := slog.New(slog.DiscardHandler)
	board := health.NewBoard(log)
	core := must(mesh.Open(mesh.Options{
		Identity:    identity.New(),
		BeginEpoch:  must(identity.OpenEpochs(dir))(t).Begin,
		StoreDir:    filepath.Join(dir, "store"),
		Limit:       1 << 20,
		Policy:      c.Routing.Policy,
		Sociability: c.Sociability.Tracker(time.Second),
		Battery:     func() float64 { return 1 },
		Time:        new(clock.System),
		Health:      board,
		Log:         log,
	}))(t)
	local := broker.New(core, broker.Options{DefaultTTL: time.Hour, MaxDeliveries: 1})
	set := must(bridge.Open(bridge.Options{
		Settings: c.Gateways,
		Broker:   local,
		Node:     core.ID(),
		Keys:     make([]identity.NetworkKey, 1),
		Now:      func() time.Time { return time.Unix(0, 0) },
		Health:   board,
		Log:      log,
	}))(t)
	ctx, stop := context.WithCancel(patient(t))
	ended := make(chan error)
	go func() { ended <- set.Run(ctx) }()
	defer func() {
		stop()
		must(0, errors.Join(<-ended, core.Close()))(t)
	}()

	// The queue is two-way, and each side must get only the other's message.
	program := must(local.Connect(""))(t)
	office := p.dial(t)
	outgoing := broker.Outgoing{Destination: "/queue/dated", Persistent: true}
	send := must(program.Prepare(outgoing, strings.NewReader("out")))(t)
	must(program.Apply(ctx, broker.Batch{Sends: []*broker.Send{send}}))(t)
	harness.Eventually(t, "the message to go out", func() bool { return set.Report()[0].Backlog == 0 })
	inAnHour := strconv.FormatInt(time.Now().Add(time.Hour).UnixMilli(), 10)
	office.publish("/queue/dated", [][]byte{[]byte("in")}, "expires", inAnHour)
	in := must(must(program.Subscribe(ctx, broker.Subscription{Destination: "/queue/dated"}))(t).Next(ctx))(t)
	out := office.subscribe("/queue/dated").next()
	outward := time.Until(time.UnixMilli(must(strconv.ParseInt(out.Get("expires"), 10, 64))(t)))
	aboutAnHour := func(d time.Duration) bool { return (d - time.Hour).Abs() <= 5*time.Minute }
	if in.Size != int64(len("in")) || string(out.body) != "out" || !aboutAnHour(in.Remaining) || !aboutAnHour(outward) {
		t.Errorf("of an hour, %v remains for %q outward, and %v for %d bytes inward",
			outward, out.body, in.Remaining, in.Size)
	}
}
