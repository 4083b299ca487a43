package uplink

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/overlay/endpoint"
)

const (
	// routesSettle lets the burst of events from one change pass.
	routesSettle = 50 * time.Millisecond
	// Without netlink events, and in case one is missed, the routes are looked at anyway.
	routesRecheck  = 30 * time.Second
	resolveTimeout = 2 * time.Second
)

// routes asks the kernel whether addresses can be reached. It sends nothing to them.
type routes struct {
	proxy string // the host that stands in for http:// addresses, if any
}

func newRoutes(settings config.Overlay) routes {
	if proxy := settings.Proxy(); proxy != nil {
		return routes{proxy: proxy.Hostname()}
	}
	return routes{}
}

// reach reports whether there is a route to any of some endpoint addresses.
func (r routes) reach(ctx context.Context, addresses ...string) bool {
	return slices.ContainsFunc(addresses, func(address string) bool {
		hostPort, _ := endpoint.CheckAddress(address)
		host, _, _ := net.SplitHostPort(hostPort)
		if r.proxy != "" && isHTTP(address) {
			host = r.proxy
		}
		if ip, err := netip.ParseAddr(host); err == nil {
			return routeTo(ip)
		}
		// With a default route a name need not be looked up, which would cost bytes on a metered link.
		if hasDefaultRoute() {
			return true
		}
		ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
		defer cancel()
		ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		return slices.ContainsFunc(ips, routeTo)
	})
}

func routeTo(ip netip.Addr) bool {
	found, err := netlink.RouteGet(ip.Unmap().AsSlice())
	if err != nil {
		return !meansNoRoute(err) // if the kernel cannot be asked, dialling will tell
	}
	return slices.ContainsFunc(found, isPluggedIn)
}

// meansNoRoute reports whether an error is the kernel's answer that there is no route, or only one that refuses.
func meansNoRoute(err error) bool {
	answers := []error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EACCES, unix.EINVAL}
	return slices.ContainsFunc(answers, func(answer error) bool { return errors.Is(err, answer) })
}

// hasDefaultRoute takes it that there is one if the kernel cannot be asked.
func hasDefaultRoute() bool {
	all, err := netlink.RouteList(nil, netlink.FAMILY_ALL)
	return err != nil || slices.ContainsFunc(all, isWorkingDefault)
}

func isWorkingDefault(route netlink.Route) bool {
	if route.Dst != nil {
		if prefixBits, _ := route.Dst.Mask.Size(); prefixBits > 0 {
			return false
		}
	}
	return route.Type == unix.RTN_UNICAST && isPluggedIn(route)
}

// isPluggedIn reports whether a route's interface has a signal. A route outlives the unplugging of its cable.
func isPluggedIn(route netlink.Route) bool {
	link, err := netlink.LinkByIndex(route.LinkIndex)
	return err != nil || link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0
}

// watchRoutes signals when routes may have changed. Interfaces and addresses are watched too, because the kernel says
// nothing of the IPv4 routes that go with them.
func watchRoutes(ctx context.Context) <-chan struct{} {
	changed := make(chan struct{}, 1)
	go func() {
		ticks := time.Tick(routesRecheck)
		for ctx.Err() == nil {
			select {
			case <-ticks:
			case <-ctx.Done():
			}
			wake.Up(changed)
		}
	}()
	settled := time.AfterFunc(routesRecheck, func() { wake.Up(changed) })
	heard := func() { settled.Reset(routesSettle) }
	go follow(ctx, netlink.RouteSubscribe, heard)
	go follow(ctx, netlink.LinkSubscribe, heard)
	go follow(ctx, netlink.AddrSubscribe, heard)
	return changed
}

// netlinkEvent is a change to a route, an interface or an address.
type netlinkEvent interface {
	netlink.RouteUpdate | netlink.LinkUpdate | netlink.AddrUpdate
}

// follow calls heard for each event of one kind, and subscribes again after an error such as an overflow.
func follow[E netlinkEvent](ctx context.Context, subscribe func(chan<- E, <-chan struct{}) error, heard func()) {
	for ctx.Err() == nil {
		subscription, cancel := context.WithCancel(ctx)
		events := make(chan E)
		if subscribe(events, subscription.Done()) == nil {
			heard() // for whatever happened before the subscription
			for range events {
				heard()
			}
		}
		cancel()
		select {
		case <-time.After(routesRecheck):
		case <-ctx.Done():
		}
	}
}
