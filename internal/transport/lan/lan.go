// Package lan is the transport between neighbours. Beacons find them, broadcast or sent to an address (direct.go).
// Exchanges run on datagrams (socket.go), or on TCP with a node that has none or cannot be reached by them (dial.go).
package lan

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/base/datagram"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

// Options are a transport's parts and settings.
type Options struct {
	Core       *mesh.Core
	Contacts   *contact.Manager
	Interfaces []string
	Managed    string // as in beacon.Options
	// Neighbours are sent beacons directly. Each is a HOST:PORT.
	Neighbours []string
	// Datagrams and Broadcast are the settings of those names.
	Datagrams, Broadcast bool
	Port                 int
	Keys                 []identity.NetworkKey
	Interval             func() time.Duration
	Health               *health.Board
	Log                  *slog.Logger
}

// Transport takes calls on each interface in use. On any other it answers only a member's direct beacon.
type Transport struct {
	options Options
	beacons *beacon.Service
	direct  *direct
	changed <-chan struct{}
	opened  chan struct{}   // closed when the fields above are set
	ctx     context.Context // ends the contacts that others began
	stop    context.CancelFunc
	serving sync.WaitGroup
	// calledDirectly is set once a node that lists this one has been heard.
	calledDirectly atomic.Bool

	mu       sync.Mutex
	stations map[beacon.Link]*station
	routes   *cache.LRU[contact.Path, *route]
	stopping bool // serving takes no more
}

// Open opens the beacon port, and the ports for exchanges on each interface. Run closes them.
func Open(options Options) (*Transport, error) {
	t := &Transport{
		options:  options,
		changed:  options.Core.Watch(),
		opened:   make(chan struct{}),
		stations: map[beacon.Link]*station{},
		routes:   cache.New[contact.Path, *route](2 * contact.MaxNeighbours),
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	beaconOptions := beacon.Options{
		Interfaces:   options.Interfaces,
		Managed:      options.Managed,
		Optional:     func() bool { return len(options.Neighbours) > 0 || t.calledDirectly.Load() },
		Port:         options.Port,
		Keys:         options.Keys,
		Interval:     options.Interval,
		Compose:      t.composeBroadcast,
		LinksChanged: t.follow,
		Heard:        t.heard,
		Other:        t.other,
		Health:       options.Health,
		Log:          options.Log,
	}
	if options.Broadcast {
		beaconOptions.Bulletin = options.Core.Bulletin
	}
	var err error
	if t.beacons, err = beacon.Listen(beaconOptions); err != nil {
		return t, err
	}
	t.direct = openDirect(t)
	close(t.opened)
	return t, nil
}

// Run finds neighbours and answers them until ctx ends.
func (t *Transport) Run(ctx context.Context) error {
	t.serving.Go(func() { t.spreadNews(ctx) })
	t.serving.Go(func() { t.direct.run(ctx) })
	err := t.beacons.Run(ctx)
	t.mu.Lock()
	t.stopping = true
	t.mu.Unlock()
	t.follow(nil)
	t.direct.close()
	t.stop()
	t.serving.Wait()
	return err
}

// Links returns the interfaces in use.
func (t *Transport) Links() []beacon.Link { return t.beacons.Links() }

// IsAnswering reports whether one of Options.Neighbours has been heard lately.
func (t *Transport) IsAnswering(setting string) bool { return t.direct.isAnswering(setting) }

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

func (t *Transport) composeBroadcast(link beacon.Link) wire.Beacon {
	b := t.compose(link)
	if s := t.stationOn(link); s != nil {
		b.First = !s.announced.Swap(true)
	}
	return b
}

func (t *Transport) compose(link beacon.Link) wire.Beacon {
	b := wire.Beacon{Node: t.options.Core.ID(), Epoch: uint64(t.options.Core.Instance())}
	b.Standing, b.Digests = t.options.Core.Advert()
	if s := t.stationOn(link); s != nil {
		b.Port = s.listener.Addr().(*net.TCPAddr).AddrPort().Port()
		if t.options.Datagrams && s.socket != nil {
			b.Datagrams = s.socket.port()
		}
	}
	return b
}

func (t *Transport) heard(s beacon.Sighting) {
	sighting := contact.Sighting{
		Node:     s.Node,
		Epoch:    identity.Epoch(s.Epoch),
		Key:      s.Key,
		Standing: s.Standing,
		Digests:  s.Digests,
		Interval: time.Duration(s.Interval) * time.Millisecond,
	}
	if s.Direct {
		t.direct.heard(netip.AddrPortFrom(s.From, s.FromPort), sighting, !s.Answer)
		return
	}
	sighting.Path = contact.Path{Transport: t, Via: s.Link.Name, Address: netip.AddrPortFrom(s.From, s.Port).String()}
	if t.options.Broadcast {
		sighting.Bulletin = s.Bulletin
	}
	t.noteRoute(sighting.Path, route{link: s.Link, datagrams: netip.AddrPortFrom(s.From, s.Datagrams), key: s.Key})
	newcomer := t.options.Contacts.Heard(sighting)
	// A neighbour whose interface was down for a moment has forgotten this node, though this node has not noticed.
	if newcomer || s.First && s.Node != t.options.Core.ID() {
		t.beacons.Prompt(0)
	}
}

// other takes what comes to the beacon port and is not a beacon on a link in use.
func (t *Transport) other(packet []byte, link beacon.Link, from netip.AddrPort, broadcast bool) {
	if !broadcast {
		t.direct.receive(t.direct.ipv4, from, packet, len(packet))
	} else if s := t.stationOn(link); s != nil && s.socket != nil {
		s.socket.receiveBroadcast(from, packet)
	}
}

// answer takes a stream that another node has opened.
func (t *Transport) answer(conn net.Conn, via string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopping {
		_ = conn.Close()
		return
	}
	t.serving.Go(func() {
		from := contact.Path{Transport: t, Via: via, Address: conn.RemoteAddr().String()}
		if err := t.options.Contacts.Accept(t.ctx, conn, from); err != nil {
			t.options.Log.Debug("call ended", "from", from.Address, "error", err)
		}
	})
}

// muxMaker returns what makes the mux of a socket, whose streams come by way of something.
func (t *Transport) muxMaker(via string) muxMaker {
	var secrets [][]byte
	for _, key := range t.options.Keys {
		secrets = append(secrets, streamSecret(key))
	}
	return func(s datagram.Socket) *datagram.Mux {
		return datagram.NewMux(s, secrets, func(conn *datagram.Conn) { t.answer(conn, via) })
	}
}

func streamSecret(key identity.NetworkKey) []byte { return key.Derive("jims stream") }
