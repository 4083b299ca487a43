// Package beacon announces a node by UDP broadcast and hears other nodes, following interfaces as they come and go.
//
// A packet is
//
//	"jims"  version  nonce (12 bytes)  ChaCha20-Poly1305 of a MessagePack map
//
// under a key derived from the network key, with the first five bytes as associated data. docs/formats.md has the map.
//
// Its exported names take types from internal packages: they are for the node package, and not for other modules.
package beacon

import (
	"context"
	"crypto/cipher"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// minGap bounds the rate of prompted beacons.
	minGap = 20 * time.Millisecond
	// keyInUseFor is how long after hearing a secondary key the node also announces itself under it.
	keyInUseFor = 5 * time.Minute
	// maxSenders bounds the counters kept to recognise replays.
	maxSenders = 4096
	// symptomFor is how long a problem stays raised after the beacon that showed it.
	symptomFor = 30 * time.Second
	// sendTimeout keeps a jammed radio from holding up the other links.
	sendTimeout = 100 * time.Millisecond
)

// Options connect a Service to its node.
type Options struct {
	// Interfaces names those to use; with none, the wireless ones are used.
	Interfaces []string
	// Managed names an interface that another part sets up, and whose faults that part reports.
	Managed string
	Port    int
	// Keys has the node's network key, then any others that it accepts.
	Keys []identity.NetworkKey
	// Interval returns the time to the next beacon, which is sent up to a tenth sooner or later.
	Interval func() time.Duration
	// Compose returns the beacon for a link, without its counter and interval.
	Compose func(Link) wire.Beacon
	// LinksChanged is told the links in use before any beacon is sent on them.
	LinksChanged func([]Link)
	// Heard is told of each authentic beacon that is not a replay, the node's own included.
	Heard func(Sighting)
	// Bulletin, if set, is asked once for each round of beacons, and is told how many bytes it may fill.
	Bulletin func(room int) *wire.Bulletin
	// Other, if set, is given whatever comes to the port and is not a broadcast beacon, and must not keep it. The link
	// is zero for an interface that is not in use.
	Other func(packet []byte, link Link, from netip.AddrPort, broadcast bool)
	// Optional, if set, reports whether the node has other ways to its neighbours. It is then no problem if a wired
	// interface cannot broadcast, or if there is no interface and none was named.
	Optional func() bool
	Health   *health.Board
	Log      *slog.Logger
}

// Sighting is a beacon that was heard.
type Sighting struct {
	wire.Beacon
	Link Link
	From netip.Addr
	// FromPort is the UDP port that it came from.
	FromPort uint16
	Key      identity.NetworkKey
}

type sender struct {
	node, epoch uint64
	link        int
}

// Service sends and hears beacons.
type Service struct {
	options  Options
	ciphers  []cipher.AEAD
	conn     *net.UDPConn
	socket   *ipv4.PacketConn
	prompted chan struct{}
	reviewed chan struct{}

	mu      sync.Mutex
	counter uint64
	// counters has two generations, so that forgetting the older half needs no ordering.
	counters [2]map[sender]uint64
	links    []Link
	keyHeard []time.Time
	gap      time.Duration // the shortest that a prompt has asked for, or negative if none has
}

// Listen opens the beacon port, which other nodes on the same computer may share.
func Listen(options Options) (*Service, error) {
	config := net.ListenConfig{Control: sharePort}
	conn, err := config.ListenPacket(context.Background(), "udp4", fmt.Sprint(":", options.Port))
	if err != nil {
		return nil, fmt.Errorf("cannot listen for beacons: %w; "+
			"stop what uses the port, or give every node another --port", err)
	}
	s := &Service{
		options:  options,
		conn:     conn.(*net.UDPConn),
		socket:   ipv4.NewPacketConn(conn),
		prompted: make(chan struct{}, 1),
		reviewed: make(chan struct{}, 1),
		counters: [2]map[sender]uint64{{}, {}},
		keyHeard: make([]time.Time, len(options.Keys)),
		gap:      -1,
	}
	for _, key := range options.Keys {
		s.ciphers = append(s.ciphers, newCipher(key))
	}
	if err := s.socket.SetControlMessage(ipv4.FlagInterface|ipv4.FlagDst, true); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot listen for beacons: %w", err), conn.Close())
	}
	s.refreshLinks()
	return s, nil
}

func sharePort(_, _ string, raw syscall.RawConn) error {
	var optionErr error
	controlErr := raw.Control(func(fd uintptr) {
		optionErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	})
	return errors.Join(controlErr, optionErr)
}

// Run sends and hears beacons until ctx ends, and then closes the port.
func (s *Service) Run(ctx context.Context) error {
	var parts sync.WaitGroup
	parts.Go(func() { s.followLinks(ctx) })
	parts.Go(s.hear)
	s.announce(ctx)
	err := s.socket.Close()
	parts.Wait()
	return err
}

// Conn returns the socket on the beacon port, for sending only.
func (s *Service) Conn() *net.UDPConn { return s.conn }

// Links returns the interfaces in use.
func (s *Service) Links() []Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.links
}

// Prompt brings the next beacon forward, to no sooner than gap after the last.
func (s *Service) Prompt(gap time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.gap < 0 || gap < s.gap {
		s.gap = gap
	}
	wake.Up(s.prompted)
}

func (s *Service) announce(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var last, next time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.prompted:
			s.mu.Lock()
			sooner := last.Add(max(s.gap, minGap))
			if s.gap >= 0 && sooner.Before(next) {
				next = sooner
				timer.Reset(time.Until(next))
			}
			s.mu.Unlock()
		case <-timer.C:
			interval := s.options.Interval()
			s.send(interval)
			// The jitter keeps nodes that were switched on together from colliding for ever.
			last = time.Now()
			next = last.Add(interval*9/10 + rand.N(interval/5))
			timer.Reset(time.Until(next))
		}
	}
}

func (s *Service) send(interval time.Duration) {
	s.mu.Lock()
	links := s.links
	s.gap = -1
	s.mu.Unlock()
	var bulletin *wire.Bulletin
	for i, link := range links {
		b := s.options.Compose(link)
		if i == 0 && s.options.Bulletin != nil {
			bulletin = s.options.Bulletin(roomIn(&b))
		}
		b.Bulletin = bulletin
		to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(link.Broadcast(), uint16(s.options.Port)))
		for _, packet := range s.Seal(b, interval) {
			_ = s.socket.SetWriteDeadline(time.Now().Add(sendTimeout))
			via := &ipv4.ControlMessage{IfIndex: link.Index, Src: link.Address.AsSlice()}
			if _, err := s.socket.WriteTo(packet, via, to); err != nil && !s.canDoWithout(link.Name) {
				s.options.Health.RaiseFor(2*interval, health.BeaconsFailing,
					fmt.Sprintf("beacons cannot be sent on %s: %v", link.Name, err),
					fmt.Sprintf("check that the firewall lets UDP port %d out", s.options.Port))
			}
		}
	}
}

// Seal numbers a beacon, and returns its packets: one for the node's key, and one for each other that is in use.
func (s *Service) Seal(b wire.Beacon, interval time.Duration) (packets [][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counter++
	b.Counter = s.counter
	b.Interval = uint32(interval.Milliseconds())
	for key, heard := range s.keyHeard {
		if key == 0 || !heard.IsZero() && time.Since(heard) < keyInUseFor {
			packets = append(packets, seal(s.ciphers[key], &b))
		}
	}
	return packets
}
