// Package node wires the parts of JIMS into a running node. jimsd is a thin shell round it, and any Go program can
// embed one and talk to it through the jms package.
package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/api/control"
	"github.com/jims-mesh/jims/internal/api/gateway"
	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/power"
	"github.com/jims-mesh/jims/internal/base/unixsock"
	"github.com/jims-mesh/jims/internal/base/version"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/internal/transport/lan"
	"github.com/jims-mesh/jims/internal/transport/uplink"
)

// Options say how to set a node up. The zero value is a node with the defaults of docs/configuration.md.
type Options struct {
	// ConfigFile is a TOML file. With none, the user's default file is read if it exists.
	ConfigFile string
	// Settings override the file, each written KEY=VALUE, as in "buffer.max_size=64MiB".
	Settings []string
	// Log receives the node's log. With none, it goes to standard error as log.level and log.format say.
	Log *slog.Logger
}

// Node is a JIMS node.
type Node struct {
	config   config.Config
	log      *slog.Logger
	health   *health.Board
	started  time.Time
	identity *identity.Identity
	keys     []identity.NetworkKey
	core     *mesh.Core
	broker   *broker.Broker
	contacts *contact.Manager
	lan      *lan.Transport
	uplink   *uplink.Uplink // nil if the overlay is off
	gateways *gateway.Set
	stomp    *stompd.Server
	api      *http.ServeMux
	// parts run until their context ends, and release what they hold even if it has ended already.
	parts []func(context.Context) error
}

// Check reports what is wrong with the options and the keys, passwords and certificates that they name.
// It changes nothing.
func Check(options Options) error {
	settings, err := config.Load(options.ConfigFile, options.Settings)
	if err != nil {
		return err
	}
	_, err = readTrust(settings)
	return errors.Join(err, stompd.Check(settings.STOMP), gateway.Check(settings.Gateways))
}

// Open opens a node's store and sockets. Programs can connect from then on, and are served once Run is called.
func Open(options Options) (*Node, error) {
	settings, err := config.Load(options.ConfigFile, options.Settings)
	if err != nil {
		return nil, err
	}
	n := &Node{config: settings, log: options.Log, started: time.Now()}
	if n.log == nil {
		n.log = newLog(os.Stderr, settings.Log)
	}
	n.health = health.NewBoard(n.log)
	if err := n.openCore(); err != nil {
		return nil, err
	}
	// The sockets come last, because their appearing tells programs that the node is ready.
	steps := []func() error{
		n.openGateways, n.openRadio, n.openNetwork, n.openAPI, n.openOverlay, n.openWeb, n.openSockets,
	}
	for _, open := range steps {
		if err := open(); err != nil {
			// Running the parts with a context that has ended makes them release what they have opened.
			ended, cancel := context.WithCancel(context.Background())
			cancel()
			return nil, errors.Join(err, n.run(ended))
		}
	}
	n.log.Info("ready",
		"name", n.core.Name(),
		"id", n.ID(),
		"network", n.keys[0].String(),
		"socket", n.Socket(),
		"version", version.String(),
	)
	return n, nil
}

// ID returns the node's full ID.
func (n *Node) ID() string { return n.core.ID().String() }

// Socket returns the path that programs connect to.
func (n *Node) Socket() string { return n.config.Socket }

// Responsive returns once the node shows that it is not stuck, for a watchdog.
func (n *Node) Responsive() { n.core.Status() }

// Run serves programs and neighbours until ctx ends or a part fails, and then closes the node. Call it once.
func (n *Node) Run(ctx context.Context) error {
	err := n.run(ctx)
	n.log.Info("stopped")
	return err
}

func (n *Node) run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	failures := make([]error, len(n.parts))
	var running sync.WaitGroup
	for i, part := range n.parts {
		running.Go(func() {
			if err := part(ctx); err != nil && !errors.Is(err, context.Canceled) {
				failures[i] = err
				stop()
			}
		})
	}
	running.Wait()
	return errors.Join(append(failures, n.core.Close())...)
}

func newLog(out io.Writer, settings config.Log) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(settings.Level)) // the configuration allows only slog's names
	if settings.Format == "json" {
		return slog.New(slog.NewJSONHandler(out, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: level}))
}

func (n *Node) openCore() error {
	settings := n.config
	storeDir := filepath.Join(settings.DataDir, "store")
	trust, err := readTrust(settings)
	if err != nil {
		return err
	}
	if err := checkDataDir(n.log, settings.DataDir, storeDir, len(trust.key) == 0); err != nil {
		return err
	}
	if err := buffer.CheckFormat(storeDir); err != nil {
		return err
	}
	if err := os.MkdirAll(settings.DataDir, 0o700); err != nil {
		return fmt.Errorf("cannot make the data directory: %w; choose another with --data-dir", err)
	}
	if err := n.loadKeys(trust); err != nil {
		return err
	}
	epochs, err := identity.OpenEpochs(settings.DataDir)
	if err != nil {
		return err
	}
	n.core, err = mesh.Open(mesh.Options{
		Identity:    n.identity,
		BeginEpoch:  epochs.Begin,
		Name:        n.chooseName(),
		StoreDir:    storeDir,
		Limit:       int64(settings.Buffer.MaxSize),
		Policy:      settings.Routing.Policy,
		Sociability: settings.Sociability.Tracker(settings.Beacon.Interval),
		Denied:      trust.denied,
		Battery:     func() float64 { return power.Charge(power.SystemDir) },
		LowCharge:   float64(settings.Beacon.LowCharge) / 100,
		DefaultTTL:  settings.Messages.DefaultTTL,
		Time:        new(clock.System),
		Health:      n.health,
		Log:         n.log,
	})
	if err != nil {
		return err
	}
	m := settings.Messages
	n.broker = broker.New(n.core, broker.Options{
		DefaultTTL:    m.DefaultTTL,
		MaxDeliveries: m.MaxDeliveries,
		Strict:        m.Strict,
		Topics:        m.Topics,
		Queues:        m.Queues,
	})
	n.parts = append(n.parts, n.core.Run)
	return nil
}

// commonHostNames are those of freshly installed systems, which many nodes would share.
var commonHostNames = []string{"raspberrypi", "localhost", "debian", "(none)"}

// chooseName returns the configured name, or else the host name. If that is unusable or common, it makes one up from
// the node's ID.
func (n *Node) chooseName() string {
	unique := n.identity.ID().Short()[:6]
	if n.config.Name != "" {
		return strings.Replace(n.config.Name, config.NameID, unique, 1)
	}
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	if host == "" || len(host) > config.MaxNameLength || slices.Contains(commonHostNames, host) {
		return "jims-" + unique
	}
	return host
}

func (n *Node) openNetwork() (err error) {
	settings := n.config
	n.contacts = contact.New(contact.Options{
		Core:        n.core,
		Identity:    n.identity,
		Keys:        n.keys,
		RetryFor:    settings.Exchange.RetryFor,
		MaxContacts: settings.Exchange.MaxContacts,
		Abilities:   abilities(settings.Exchange),
		Health:      n.health,
		Log:         n.log,
	})
	n.core.Tick() // so that the first beacon is complete
	n.lan, err = lan.Open(lan.Options{
		Core:       n.core,
		Contacts:   n.contacts,
		Interfaces: settings.Interfaces,
		Managed:    settings.Radio.Interface,
		Neighbours: settings.Neighbours,
		Datagrams:  settings.Exchange.Datagrams,
		Broadcast:  settings.Exchange.Broadcast,
		Port:       settings.Port,
		Keys:       n.keys,
		Interval:   n.beaconPace(),
		Health:     n.health,
		Log:        n.log,
	})
	if err == nil {
		n.parts = append(n.parts, n.contacts.Run, n.lan.Run)
	}
	return err
}

func abilities(settings config.Exchange) wire.Abilities {
	if !settings.Compress {
		return wire.AllAbilities &^ wire.ReadsPacked
	}
	return wire.AllAbilities
}

func (n *Node) openAPI() error {
	n.stomp = stompd.New(n.broker, n.config.STOMP.MaxConnections, n.log)
	n.api = control.NewMux(n.core, n.broker, reporter{n})
	return nil
}

func (n *Node) openSockets() error {
	settings := n.config
	if settings.STOMP.Listen != "" {
		listener, access, err := stompd.ListenTCP(settings.STOMP)
		if err != nil {
			return err
		}
		n.serveSTOMP(listener, access)
	}
	controls, err := unixsock.Listen(paths.Control(settings.Socket), settings.SocketGroup)
	if err != nil {
		return err
	}
	n.parts = append(n.parts, func(ctx context.Context) error { return control.Serve(ctx, controls, n.api) })
	listener, err := unixsock.Listen(settings.Socket, settings.SocketGroup)
	if err == nil {
		n.serveSTOMP(listener, stompd.Access{})
	}
	return err
}

func (n *Node) serveSTOMP(listener net.Listener, access stompd.Access) {
	n.parts = append(n.parts, func(ctx context.Context) error { return n.stomp.Serve(ctx, listener, access) })
}
