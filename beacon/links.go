package beacon

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/wake"
)

const (
	// recheckEvery is how often the interfaces are listed in any case, to find changes that netlink did not report.
	recheckEvery = 30 * time.Second
	// repeatEvery is how often they are listed while netlink's events cannot be had.
	repeatEvery = time.Second
)

// Link is an interface that is up and has an IPv4 address.
type Link struct {
	Name    string
	Index   int
	Address netip.Addr
}

// The limited broadcast reaches neighbours whatever their netmask, and no router forwards it.
var (
	everyone           = netip.AddrFrom4([4]byte{255, 255, 255, 255})
	everyoneOnLoopback = netip.AddrFrom4([4]byte{127, 255, 255, 255})
)

// Broadcast returns the address that reaches every neighbour on the link.
func (l Link) Broadcast() netip.Addr {
	if l.Address.IsLoopback() {
		return everyoneOnLoopback
	}
	return everyone
}

func isWireless(name string) bool {
	for _, marker := range []string{"phy80211", "wireless"} {
		if _, err := os.Stat("/sys/class/net/" + name + "/" + marker); err == nil {
			return true
		}
	}
	return false
}

// isChosen reports whether an interface is among those named or, if none is named, is wireless.
func isChosen(name string, names []string) bool {
	if len(names) == 0 {
		return isWireless(name)
	}
	return slices.Contains(names, name)
}

func firstIPv4(addresses []net.Addr) (netip.Addr, bool) {
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.To4() != nil {
			return netip.AddrFrom4([4]byte(network.IP.To4())), true
		}
	}
	return netip.Addr{}, false
}

// findLinks returns the chosen interfaces that can be used, and the names of those that lack only an address.
func findLinks(names []string) (links []Link, unaddressed []string, err error) {
	interfaces, err := net.Interfaces()
	for _, candidate := range interfaces {
		const live = net.FlagUp | net.FlagRunning
		if candidate.Flags&live != live || !isChosen(candidate.Name, names) {
			continue
		}
		addresses, _ := candidate.Addrs() // an interface that has just gone has none
		address, found := firstIPv4(addresses)
		if !found {
			unaddressed = append(unaddressed, candidate.Name)
			continue
		}
		links = append(links, Link{Name: candidate.Name, Index: candidate.Index, Address: address})
	}
	return links, unaddressed, err
}

func (s *Service) refreshLinks() {
	links, unaddressed, err := findLinks(s.options.Interfaces)
	if err != nil {
		s.options.Log.Warn("cannot list the network interfaces", "error", err)
		return
	}
	s.reportLinks(links, unaddressed)
	if slices.Equal(links, s.Links()) {
		return
	}
	s.options.LinksChanged(links)
	s.mu.Lock()
	s.links = links
	s.mu.Unlock()
	s.options.Log.Info("interfaces in use", "links", describe(links))
	s.Prompt(0)
}

func describe(links []Link) string {
	var parts []string
	for _, link := range links {
		parts = append(parts, link.Name+" "+link.Address.String())
	}
	return strings.Join(parts, ", ")
}

func (s *Service) hasOtherWays() bool { return s.options.Optional != nil && s.options.Optional() }

func (s *Service) canDoWithout(name string) bool { return s.hasOtherWays() && !isWireless(name) }

// Review has the problems with the links looked at again, because the answer of Options.Optional has changed.
func (s *Service) Review() { wake.Up(s.reviewed) }

func (s *Service) reportLinks(links []Link, unaddressed []string) {
	board := s.options.Health
	unaddressed = slices.DeleteFunc(unaddressed, func(name string) bool { return name == s.options.Managed })
	anyIsUp := len(links) > 0 || len(unaddressed) > 0
	unaddressed = slices.DeleteFunc(unaddressed, s.canDoWithout)
	if len(unaddressed) > 0 {
		board.Raise(health.NoAddress, fmt.Sprintf("%s is up but has no IPv4 address", strings.Join(unaddressed, ", ")),
			"give it one, as in `ip addr add 169.254.1.2/16 dev "+unaddressed[0]+"`, or set radio.interface")
	} else {
		board.Clear(health.NoAddress)
	}
	switch {
	case anyIsUp || s.options.Managed != "", s.hasOtherWays() && len(s.options.Interfaces) == 0:
		board.Clear(health.NoInterface)
	case len(s.options.Interfaces) > 0:
		named := strings.Join(s.options.Interfaces, ", ")
		board.Raise(health.NoInterface,
			fmt.Sprintf("%s is missing or down, so this node serves only its own programs for now", named),
			"check the name with `ip link`; it is used as soon as it is up")
	default:
		board.Raise(health.NoInterface,
			"no wireless interface is up, so this node serves only its own programs for now",
			"bring one up, or name another with --interface (lo joins nodes on this computer)")
	}
}

// followLinks refreshes the links whenever the kernel reports a change to an interface or an address.
func (s *Service) followLinks(ctx context.Context) {
	for ctx.Err() == nil {
		s.followUntilError(ctx)
		select {
		case <-time.After(repeatEvery):
		case <-ctx.Done():
		}
	}
}

func (s *Service) followUntilError(ctx context.Context) {
	done := make(chan struct{})
	linkEvents := make(chan netlink.LinkUpdate, 16)
	addressEvents := make(chan netlink.AddrUpdate, 16)
	defer close(done)
	linkErr := netlink.LinkSubscribe(linkEvents, done)
	addressErr := netlink.AddrSubscribe(addressEvents, done)
	// Each subscription's goroutine ends only once it has delivered what it has read.
	if linkErr == nil {
		defer func() { go drain(linkEvents) }()
	}
	if addressErr == nil {
		defer func() { go drain(addressEvents) }()
	}
	recheck := time.NewTicker(recheckEvery)
	defer recheck.Stop()
	for open := true; open; {
		if len(linkEvents)+len(addressEvents) == 0 {
			s.refreshLinks()
		}
		if linkErr != nil || addressErr != nil {
			return
		}
		select {
		case _, open = <-linkEvents:
		case _, open = <-addressEvents:
		case <-recheck.C:
		case <-s.reviewed:
		case <-ctx.Done():
			return
		}
	}
}

func drain[T netlink.LinkUpdate | netlink.AddrUpdate](events <-chan T) {
	for range events {
	}
}
