package beacon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// maxDatagram is the most that is read of anything that comes to the port.
const maxDatagram = 1500

func (s *Service) hear() {
	space := make([]byte, maxDatagram)
	for {
		n, control, source, err := s.socket.ReadFrom(space)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		sender, isUDP := source.(*net.UDPAddr)
		if err != nil || control == nil || !isUDP {
			continue
		}
		packet := space[:n]
		from := netip.AddrPortFrom(sender.AddrPort().Addr().Unmap(), sender.AddrPort().Port())
		to, _ := netip.AddrFromSlice(control.Dst.To4())
		link := s.linkAt(control.IfIndex)
		broadcast := to == everyone || to == everyoneOnLoopback
		switch {
		case link != (Link{}) && IsBeacon(packet):
			s.Consider(packet, link, from, true)
		case s.options.Other != nil:
			s.options.Other(packet, link, from, broadcast)
		}
	}
}

func (s *Service) linkAt(index int) Link {
	links := s.Links()
	if at := slices.IndexFunc(links, func(l Link) bool { return l.Index == index }); at >= 0 {
		return links[at]
	}
	return Link{}
}

// Consider reports a packet to Options.Heard if it is a new and authentic beacon. One that came by no link in use
// counts only if it was sent directly. Expected is set if the user should be told of one that cannot be read.
func (s *Service) Consider(packet []byte, link Link, from netip.AddrPort, expected bool) {
	b, key, err := open(s.ciphers, packet)
	if err != nil {
		if expected {
			s.reportUnreadable(err, link, from.Addr())
		}
		return
	}
	who := sender{node: identity.ID(b.Node).Key(), epoch: b.Epoch}
	if !b.Direct {
		who.link = link.Index
	}
	if link == (Link{}) && !b.Direct || !s.fresh(who, b.Counter) {
		return
	}
	s.mu.Lock()
	s.keyHeard[key] = time.Now()
	s.mu.Unlock()
	s.options.Heard(Sighting{Beacon: b, Link: link, From: from.Addr(), FromPort: from.Port(), Key: s.options.Keys[key]})
}

func (s *Service) reportUnreadable(err error, link Link, from netip.Addr) {
	where := from.String()
	if link.Name != "" {
		where += " on " + link.Name
	}
	switch {
	case errors.Is(err, errOtherKey):
		s.options.Health.RaiseFor(symptomFor, health.OtherKey,
			fmt.Sprintf("a node at %s uses another network key", where),
			"if it should be in this network, give both the same key; `jims status` shows each key's fingerprint")
	case errors.Is(err, errNewer):
		s.options.Health.RaiseFor(symptomFor, health.NewerProtocol,
			fmt.Sprintf("a node at %s speaks a newer protocol", where),
			"upgrade this node")
	}
}

// fresh reports whether a counter is the highest yet from its sender. No clock is involved.
func (s *Service) fresh(from sender, counter uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if counter <= max(s.counters[0][from], s.counters[1][from]) {
		return false
	}
	if len(s.counters[0]) >= maxSenders/2 {
		s.counters = [2]map[sender]uint64{{}, s.counters[0]}
	}
	s.counters[0][from] = counter
	return true
}
