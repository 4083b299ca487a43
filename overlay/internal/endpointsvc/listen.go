package endpointsvc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	acceptPause         = 100 * time.Millisecond
	maxAddressesPerPort = 6
	multicastSender     = "EndpointHeaderSrcPeer"
)

func (s *Service) listen() error {
	for _, address := range s.config.Public {
		if _, err := endpoint.CheckAddress(address); err != nil {
			return fmt.Errorf("public address: %w", err)
		}
	}
	if err := s.open("tcp", s.config.ListenTCP, s.serveTCP); err != nil {
		return err
	}
	if err := s.open("http", s.config.ListenHTTP, s.serveHTTP); err != nil {
		return err
	}
	if len(s.config.Public) > 0 {
		s.addresses = slices.Clone(s.config.Public)
	}
	if i := slices.IndexFunc(s.addresses, func(a string) bool { return strings.HasPrefix(a, "tcp://") }); i >= 0 {
		s.options.Public = s.addresses[i]
	}
	return s.joinMulticast()
}

// closeWithService closes a socket when the endpoint closes, and has Close wait for that.
func (s *Service) closeWithService(closeSocket func() error) {
	s.Go(func(ctx context.Context) {
		<-ctx.Done()
		_ = closeSocket()
	})
}

func (s *Service) open(protocol, hostPort string, serve func(context.Context, net.Listener)) error {
	if hostPort == "" {
		return nil
	}
	listener, err := transport.Listen(s.ctx, s.options, hostPort)
	if err != nil {
		return fmt.Errorf("JXTA %s transport: %w", protocol, err)
	}
	s.closeWithService(listener.Close)
	s.serve = append(s.serve, func(ctx context.Context) { serve(ctx, listener) })
	bound := listener.Addr().(*net.TCPAddr).AddrPort()
	for _, ip := range reachableAt(bound.Addr().Unmap()) {
		s.addresses = append(s.addresses, protocol+"://"+netip.AddrPortFrom(ip, bound.Port()).String())
	}
	return nil
}

// reachableAt returns the addresses that a socket bound to ip answers on, loopback only for want of another.
func reachableAt(ip netip.Addr) []netip.Addr {
	if !ip.IsUnspecified() {
		return []netip.Addr{ip}
	}
	var found []netip.Addr
	all, _ := net.InterfaceAddrs()
	for _, each := range all {
		if prefix, err := netip.ParsePrefix(each.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			found = append(found, prefix.Addr())
		}
	}
	if len(found) == 0 {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	}
	return found[:min(len(found), maxAddressesPerPort)]
}

func (s *Service) serveTCP(ctx context.Context, listener net.Listener) {
	for ctx.Err() == nil {
		socket, err := listener.Accept()
		if err != nil {
			if !errors.Is(err, net.ErrClosed) {
				s.log.Warn("cannot accept a JXTA connection", "error", err)
				time.Sleep(acceptPause)
			}
			continue
		}
		started := s.Go(func(ctx context.Context) {
			if conn, err := transport.AcceptTCP(ctx, s.options, socket); err == nil {
				s.adopt(conn)
			} else {
				s.log.Debug("JXTA connection refused", "from", socket.RemoteAddr(), "reason", err)
			}
		})
		if !started {
			socket.Close()
		}
	}
}

func (s *Service) serveHTTP(_ context.Context, listener net.Listener) {
	server := transport.NewHTTPServer(s.self, func(conn transport.Conn) { s.adopt(conn) })
	_ = server.Serve(listener) // it ends when the listener is closed
	server.Close()
}

func (s *Service) joinMulticast() (err error) {
	if s.config.MulticastInterface == "" {
		return nil
	}
	group := s.config.MulticastGroup
	if !group.IsValid() {
		group = netip.MustParseAddrPort("224.0.1.85:1234")
	}
	if s.multicast, err = transport.JoinMulticast(s.config.MulticastInterface, group); err != nil {
		return err
	}
	s.closeWithService(s.multicast.Close)
	s.serve = append(s.serve, func(context.Context) { s.multicast.Serve(s.hearMulticast) })
	return nil
}

func (s *Service) hearMulticast(m message.Message) {
	source, badSource := transport.PeerOf(m.Text(message.JXTA, names.SourceAddress))
	to, badDestination := transport.ParseAddress(m.Text(message.JXTA, names.DestinationAddress))
	if badSource == nil && badDestination == nil && source != s.self {
		s.countIn(m.Size())
		m = m.Without(message.JXTA, names.SourceAddress, names.DestinationAddress, multicastSender)
		s.Deliver(endpoint.Incoming{Message: m, Source: source, Service: to.Service, Param: to.Param, Multicast: true})
	}
}

// Multicast sends a message to a service of every peer on the LAN. It reports false if multicast is off or the
// message does not fit in a datagram.
func (s *Service) Multicast(service, param string, m message.Message) bool {
	if s.multicast == nil {
		return false
	}
	m = m.With(message.Text(message.JXTA, multicastSender, string(s.self)))
	m = transport.Addressed(m, transport.Virtual(s.self), transport.Scoped(s.multicast.Address(), service, param))
	encoded, err := m.MarshalBinary()
	if err == nil {
		err = s.multicast.Write(encoded)
	}
	if err != nil {
		s.log.Debug("JXTA multicast not sent", "reason", err)
		return false
	}
	s.countOut(len(encoded))
	return true
}
