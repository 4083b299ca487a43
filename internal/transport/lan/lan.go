// Package lan is the transport between neighbours: beacons to find them, and TCP to exchange with them.
package lan

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

// newsGap spaces the early beacons that tell neighbours what the node now holds, so that they need not offer it.
const newsGap = 200 * time.Millisecond

// acceptPause follows a failure to accept a call, which most likely means that the process is out of descriptors.
const acceptPause = 100 * time.Millisecond

// Options are a transport's parts and settings.
type Options struct {
	Core       *mesh.Core
	Contacts   *contact.Manager
	Interfaces []string
	Managed    string // as in beacon.Options
	Port       int
	Keys       []identity.NetworkKey
	Interval   func() time.Duration
	Health     *health.Board
	Log        *slog.Logger
}

// Transport listens on each interface in use, and on no other.
type Transport struct {
	options Options
	beacons *beacon.Service
	changed <-chan struct{}
	ctx     context.Context // ends the contacts that others began
	stop    context.CancelFunc
	serving sync.WaitGroup

	mu        sync.Mutex
	listeners map[beacon.Link]*net.TCPListener
}

// Open opens the beacon port, and a TCP port on each interface. Run closes them.
func Open(options Options) (*Transport, error) {
	t := &Transport{options: options, changed: options.Core.Watch(), listeners: map[beacon.Link]*net.TCPListener{}}
	t.ctx, t.stop = context.WithCancel(context.Background())
	var err error
	t.beacons, err = beacon.Listen(beacon.Options{
		Interfaces:   options.Interfaces,
		Managed:      options.Managed,
		Port:         options.Port,
		Keys:         options.Keys,
		Interval:     options.Interval,
		Compose:      t.compose,
		LinksChanged: t.follow,
		Heard:        t.heard,
		Health:       options.Health,
		Log:          options.Log,
	})
	return t, err
}

// Run finds neighbours and answers them until ctx ends.
func (t *Transport) Run(ctx context.Context) error {
	t.serving.Go(func() { t.spreadNews(ctx) })
	err := t.beacons.Run(ctx)
	t.follow(nil)
	t.stop()
	t.serving.Wait()
	return err
}

// Links returns the interfaces in use.
func (t *Transport) Links() []beacon.Link { return t.beacons.Links() }

// Timing implements contact.Transport.
func (*Transport) Timing() contact.Timing {
	return contact.Timing{
		Connect:   2 * time.Second,
		KeepAlive: 500 * time.Millisecond,
		Linger:    1500 * time.Millisecond,
		Stale:     2500 * time.Millisecond,
		Patience:  6 * time.Second,
		Crossing:  time.Second,
	}
}

// Link implements contact.Transport.
func (*Transport) Link() mesh.Link { return mesh.Link{Shared: true} }

// spreadNews sends an early beacon when the node's topics or messages have changed.
func (t *Transport) spreadNews(ctx context.Context) {
	told, toldDigests := t.options.Core.Advert()
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.changed:
		}
		standing, digests := t.options.Core.Advert()
		if !slices.Equal(standing.Topics, told.Topics) {
			t.beacons.Prompt(0)
		} else if digests[wire.Data] != toldDigests[wire.Data] {
			t.beacons.Prompt(newsGap)
		}
		told, toldDigests = standing, digests
	}
}

func (t *Transport) compose(link beacon.Link) wire.Beacon {
	b := wire.Beacon{Node: t.options.Core.ID(), Epoch: uint64(t.options.Core.Instance())}
	b.Standing, b.Digests = t.options.Core.Advert()
	t.mu.Lock()
	defer t.mu.Unlock()
	if listener := t.listeners[link]; listener != nil {
		b.Port = listener.Addr().(*net.TCPAddr).AddrPort().Port()
	}
	return b
}

func (t *Transport) heard(s beacon.Sighting) {
	newcomer := t.options.Contacts.Heard(contact.Sighting{
		Node:     s.Node,
		Epoch:    identity.Epoch(s.Epoch),
		Key:      s.Key,
		Standing: s.Standing,
		Digests:  s.Digests,
		Path:     contact.Path{Transport: t, Via: s.Link.Name, Address: netip.AddrPortFrom(s.From, s.Port).String()},
		Interval: time.Duration(s.Interval) * time.Millisecond,
	})
	if newcomer {
		t.beacons.Prompt(0)
	}
}

// follow keeps one listener on each interface.
func (t *Transport) follow(links []beacon.Link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for link, listener := range t.listeners {
		if !slices.Contains(links, link) {
			_ = listener.Close()
			delete(t.listeners, link)
			t.options.Contacts.PathGone(link.Name)
		}
	}
	for _, link := range links {
		if t.listeners[link] != nil {
			continue
		}
		listener, err := listen(link, t.options.Port)
		if err != nil {
			t.options.Log.Warn("neighbours cannot call this node on an interface", "interface", link.Name, "error", err)
			continue
		}
		t.listeners[link] = listener
		t.serving.Go(func() { t.serve(listener, link) })
	}
}

func (t *Transport) serve(listener *net.TCPListener, link beacon.Link) {
	for {
		conn, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		t.serving.Go(func() {
			from := contact.Path{Transport: t, Via: link.Name, Address: conn.RemoteAddr().String()}
			if err := t.options.Contacts.Accept(t.ctx, tune(conn), from); err != nil {
				t.options.Log.Debug("call ended", "from", from.Address, "error", err)
			}
		})
	}
}
