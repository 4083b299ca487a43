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
	"slices"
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
	Heard  func(Sighting)
	Health *health.Board
	Log    *slog.Logger
}

// Sighting is a beacon that was heard.
type Sighting struct {
	wire.Beacon
	Link Link
	From netip.Addr
	Key  identity.NetworkKey
}

type sender struct {
	node, epoch uint64
	link        int
}

// Service sends and hears beacons.
type Service struct {
	options  Options
	ciphers  []cipher.AEAD
	socket   *ipv4.PacketConn
	prompted chan struct{}
	counter  uint64
	// counters has two generations, so that forgetting the older half needs no ordering.
	counters [2]map[sender]uint64

	mu       sync.Mutex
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
		socket:   ipv4.NewPacketConn(conn),
		prompted: make(chan struct{}, 1),
		counters: [2]map[sender]uint64{{}, {}},
		keyHeard: make([]time.Time, len(options.Keys)),
		gap:      -1,
	}
	for _, key := range options.Keys {
		s.ciphers = append(s.ciphers, newCipher(key))
	}
	if err := s.socket.SetControlMessage(ipv4.FlagInterface, true); err != nil {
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
	ciphers := []cipher.AEAD{s.ciphers[0]}
	for key, heard := range s.keyHeard {
		if key > 0 && !heard.IsZero() && time.Since(heard) < keyInUseFor {
			ciphers = append(ciphers, s.ciphers[key])
		}
	}
	s.gap = -1
	s.mu.Unlock()
	for _, link := range links {
		b := s.options.Compose(link)
		s.counter++
		b.Counter = s.counter
		b.Interval = uint32(interval.Milliseconds())
		to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(link.broadcast(), uint16(s.options.Port)))
		for _, aead := range ciphers {
			_ = s.socket.SetWriteDeadline(time.Now().Add(sendTimeout))
			via := &ipv4.ControlMessage{IfIndex: link.Index, Src: link.Address.AsSlice()}
			if _, err := s.socket.WriteTo(seal(aead, &b), via, to); err != nil {
				s.options.Health.RaiseFor(2*interval, health.BeaconsFailing,
					fmt.Sprintf("beacons cannot be sent on %s: %v", link.Name, err),
					fmt.Sprintf("check that the firewall lets UDP port %d out", s.options.Port))
			}
		}
	}
}

func (s *Service) hear() {
	packet := make([]byte, maxPacket+1)
	for {
		n, control, source, err := s.socket.ReadFrom(packet)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		from, isUDP := source.(*net.UDPAddr)
		if err != nil || control == nil || !isUDP {
			continue
		}
		links := s.Links()
		if at := slices.IndexFunc(links, func(l Link) bool { return l.Index == control.IfIndex }); at >= 0 {
			s.consider(packet[:n], links[at], from.AddrPort().Addr().Unmap())
		}
	}
}

func (s *Service) consider(packet []byte, link Link, from netip.Addr) {
	b, key, err := open(s.ciphers, packet)
	switch {
	case errors.Is(err, errOtherKey):
		s.options.Health.RaiseFor(symptomFor, health.OtherKey,
			fmt.Sprintf("a node at %s on %s uses another network key", from, link.Name),
			"if it should be in this network, give both the same key; `jims status` shows each key's fingerprint")
	case errors.Is(err, errNewer):
		s.options.Health.RaiseFor(symptomFor, health.NewerProtocol,
			fmt.Sprintf("a node at %s on %s speaks a newer protocol", from, link.Name),
			"upgrade this node")
	case err == nil && s.fresh(sender{identity.ID(b.Node).Key(), b.Epoch, link.Index}, b.Counter):
		s.mu.Lock()
		s.keyHeard[key] = time.Now()
		s.mu.Unlock()
		s.options.Heard(Sighting{Beacon: b, Link: link, From: from, Key: s.options.Keys[key]})
	}
}

// fresh reports whether a counter is the highest yet from its sender. No clock is involved.
func (s *Service) fresh(from sender, counter uint64) bool {
	if counter <= max(s.counters[0][from], s.counters[1][from]) {
		return false
	}
	if len(s.counters[0]) >= maxSenders/2 {
		s.counters = [2]map[sender]uint64{{}, s.counters[0]}
	}
	s.counters[0][from] = counter
	return true
}
