package lan

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/datagram"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

const (
	// viaDirect, with the address, is the Via of a path that a direct beacon has shown.
	viaDirect = "direct "
	// Names are looked up every lookUpEvery, or every lookUpAgain while one fails. One gives at most addressesOfName.
	lookUpEvery, lookUpAgain = time.Minute, 5 * time.Second
	lookUpTimeout            = 5 * time.Second
	addressesOfName          = 2
	// A node that sends direct beacons is sent them in turn, until it has been silent for answerFor of its intervals.
	answerFor = 10
	// fitsAnyTunnel is what an MTU of 1,280 leaves for a packet.
	fitsAnyTunnel = 1252
	// directGap bounds the rate of prompted beacons.
	directGap = 50 * time.Millisecond
)

// direct sends beacons to single addresses, for links with no broadcast: those in the settings, and those that it
// hears such beacons from.
type direct struct {
	transport *Transport
	// ipv4 is the beacon port's own socket. ipv6 is nil on a system without it.
	ipv4, ipv6 *socket
	prompted   chan struct{}

	mu      sync.Mutex
	listed  map[string][]netip.AddrPort // by setting
	callers map[netip.AddrPort]caller
}

// caller is an address that a direct beacon has come from.
type caller struct {
	key   identity.NetworkKey
	until time.Time
	// asks is set if it lists this node. Otherwise its beacons only answer ours, and must not keep those going.
	asks bool
}

func openDirect(t *Transport) *direct {
	d := &direct{
		transport: t,
		prompted:  make(chan struct{}, 1),
		listed:    map[string][]netip.AddrPort{},
		callers:   map[netip.AddrPort]caller{},
	}
	newMux := t.muxMaker(strings.TrimSpace(viaDirect))
	d.ipv4 = newSocket(t.beacons.Conn(), newMux)
	// That socket must be free to fragment a beacon, so a stream on it cannot find a tunnel's limit by trying.
	d.ipv4.longest = fitsAnyTunnel
	conn, err := listenUDP("udp6", netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(t.options.Port)), "")
	if err != nil {
		t.options.Log.Debug("no neighbour can be reached over IPv6", "error", err)
		return d
	}
	d.ipv6 = newSocket(conn, newMux)
	return d
}

func (d *direct) close() {
	d.ipv4.mux.Close()
	if d.ipv6 != nil {
		d.ipv6.close()
	}
}

func (d *direct) prompt() { wake.Up(d.prompted) }

func (d *direct) run(ctx context.Context) {
	t := d.transport
	if d.ipv6 != nil {
		t.serving.Go(func() {
			d.ipv6.read(func(from netip.AddrPort, packets []byte, size int) { d.receive(d.ipv6, from, packets, size) })
		})
	}
	for _, setting := range t.options.Neighbours {
		t.serving.Go(func() { d.follow(ctx, setting) })
	}
	for {
		var next <-chan time.Time
		if addresses := d.addresses(); len(addresses) > 0 {
			interval := t.options.Interval()
			d.send(addresses, interval)
			next = time.After(interval)
			time.Sleep(min(directGap, interval))
		}
		select {
		case <-ctx.Done():
			return
		case <-d.prompted:
		case <-next:
		}
	}
}

// follow keeps the addresses of one setting up to date. If a look-up fails, those from the last still serve.
func (d *direct) follow(ctx context.Context, setting string) {
	for {
		wait := lookUpEvery
		addresses, err := d.lookUp(ctx, setting)
		if err == nil {
			d.list(setting, addresses)
		} else if ctx.Err() == nil {
			wait = lookUpAgain
			d.transport.options.Health.RaiseFor(lookUpAgain+2*lookUpTimeout, health.NeighbourUnknown,
				fmt.Sprintf("the neighbour %q has no address that this node can use: %v", setting, err),
				"check its spelling in the neighbours setting, or give its IP address")
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (d *direct) lookUp(ctx context.Context, setting string) (addresses []netip.AddrPort, err error) {
	host, digits, _ := net.SplitHostPort(setting) // the settings have been checked
	port, _ := strconv.ParseUint(digits, 10, 16)
	ip, err := netip.ParseAddr(host)
	ips := []netip.Addr{ip}
	if err != nil {
		ctx, cancel := context.WithTimeout(ctx, lookUpTimeout)
		defer cancel()
		if ips, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host); err != nil {
			return nil, err
		}
	}
	for _, ip := range ips {
		if ip.Unmap().Is4() || d.ipv6 != nil {
			addresses = append(addresses, netip.AddrPortFrom(ip.Unmap(), uint16(port)))
		}
	}
	if len(addresses) == 0 {
		return nil, errors.New("IPv6 is turned off here")
	}
	return addresses[:min(len(addresses), addressesOfName)], nil
}

func (d *direct) list(setting string, addresses []netip.AddrPort) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !slices.Equal(d.listed[setting], addresses) {
		d.listed[setting] = addresses
		d.prompt()
	}
}

// addresses returns all that beacons go to.
func (d *direct) addresses() []netip.AddrPort {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.callers, func(_ netip.AddrPort, c caller) bool { return time.Now().After(c.until) })
	var all []netip.AddrPort
	for address, c := range d.callers {
		if c.asks {
			all = append(all, address)
		}
	}
	for _, addresses := range d.listed {
		all = append(all, addresses...)
	}
	slices.SortFunc(all, netip.AddrPort.Compare)
	return slices.Compact(all)
}

func (d *direct) isListed(address netip.AddrPort) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, addresses := range d.listed {
		if slices.Contains(addresses, address) {
			return true
		}
	}
	return false
}

func (d *direct) isAnswering(setting string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.ContainsFunc(d.listed[setting], func(at netip.AddrPort) bool {
		return time.Now().Before(d.callers[at].until)
	})
}

func (d *direct) keyOf(address netip.AddrPort) identity.NetworkKey {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.callers[address].key
}

// socketTo returns the socket that an address is reached from, and its link if that is one in use.
func (d *direct) socketTo(to netip.AddrPort) (*socket, beacon.Link) {
	if !to.Addr().Is4() {
		return d.ipv6, beacon.Link{}
	}
	probe, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(to)) // it sends nothing, but looks up the route
	if err != nil {
		return d.ipv4, beacon.Link{}
	}
	defer probe.Close()
	source := probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
	for _, link := range d.transport.Links() {
		if s := d.transport.stationOn(link); link.Address == source && s != nil && s.socket != nil {
			return s.socket, link
		}
	}
	return d.ipv4, beacon.Link{}
}

// send gives each beacon the TCP port of the link that it leaves by, so that a node of the first release can call.
func (d *direct) send(addresses []netip.AddrPort, interval time.Duration) {
	for _, to := range addresses {
		from, link := d.socketTo(to)
		b := d.transport.compose(link)
		b.Direct = true
		b.Answer = !d.isListed(to)
		b.Datagrams = 0 // they go to the port that the beacon comes from
		for _, packet := range d.transport.beacons.Seal(b, interval) {
			from.Send(to, packet, len(packet), false)
		}
	}
}

// receive takes what comes to a socket that is open on every interface. Anyone may be sending it, but only a member
// gets any answer.
func (d *direct) receive(s *socket, from netip.AddrPort, packets []byte, size int) {
	if datagram.IsPacket(packets) {
		s.mux.Receive(from, packets, size, false)
		return
	}
	for packet := range slices.Chunk(packets, max(size, 1)) {
		d.transport.beacons.Consider(packet, beacon.Link{}, from, d.isListed(from))
	}
}

func (d *direct) heard(from netip.AddrPort, s contact.Sighting, asks bool) {
	core := d.transport.options.Core
	isSelf := s.Node == core.ID() && s.Epoch == core.Instance() // one list may serve a whole fleet
	if isSelf || core.Denied(s.Node) || !d.noteCaller(from, caller{key: s.Key, asks: asks}, s.Interval) {
		return
	}
	if !d.transport.calledDirectly.Swap(true) {
		d.transport.beacons.Review()
	}
	s.Path = contact.Path{Transport: d.transport, Via: viaDirect + from.String(), Address: from.String()}
	if newcomer := d.transport.options.Contacts.Heard(s); newcomer {
		d.prompt()
	}
}

// noteCaller reports false if there is no room for another.
func (d *direct) noteCaller(from netip.AddrPort, c caller, interval time.Duration) bool {
	const longestInterval = 10 * time.Minute
	d.mu.Lock()
	defer d.mu.Unlock()
	earlier, known := d.callers[from]
	if !known && len(d.callers) >= contact.MaxNeighbours {
		return false
	}
	c.until = time.Now().Add(answerFor * min(max(interval, time.Second), longestInterval))
	d.callers[from] = c
	if c.asks && !earlier.asks {
		d.prompt()
	}
	return true
}

func isDirect(path contact.Path) bool { return strings.HasPrefix(path.Via, viaDirect) }

func (d *direct) dial(ctx context.Context, path contact.Path) (net.Conn, error) {
	to, err := netip.ParseAddrPort(path.Address)
	if err != nil {
		return nil, err
	}
	from, _ := d.socketTo(to)
	stream := from.mux.Dial(to, streamSecret(d.keyOf(to)))
	select {
	case <-stream.Answered():
		return stream, nil
	case <-ctx.Done():
		return nil, errors.Join(ctx.Err(), stream.Close())
	}
}
