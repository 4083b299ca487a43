package lan

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/datagram"
)

const (
	// socketBuffer is asked of the kernel for each direction. It gives less unless net.core allows that much.
	socketBuffer = 1 << 20
	// readSpace takes the packets that the kernel has joined into one read.
	readSpace = 64 << 10
	// A stream's packet that is broadcast begins with addressedMark, and the IPv4 address and port that it is for.
	addressedMark = 0x7f
)

// socket is a UDP socket with its streams. It implements datagram.Socket.
type socket struct {
	conn *net.UDPConn
	raw  syscall.RawConn
	mux  *datagram.Mux
	// everyone is where broadcasts go. It is zero on a socket that is tied to no interface.
	everyone netip.AddrPort
	// longest is the size over which packets are dropped, so that a stream learns to keep under it.
	longest int
	// oneByOne is set once the kernel or the driver has refused to cut a batch into packets.
	oneByOne atomic.Bool
	zones    sync.Map // from an interface's name to its index
}

type muxMaker func(datagram.Socket) *datagram.Mux

func newSocket(conn *net.UDPConn, newMux muxMaker) *socket {
	s := &socket{conn: conn, longest: datagram.MaxPacket}
	s.raw, _ = conn.SyscallConn() // fails only on a nil connection
	s.mux = newMux(s)
	// A kernel before 4.18 would ignore the request to cut a batch, and send it as one packet.
	_ = s.raw.Control(func(fd uintptr) {
		_, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT)
		s.oneByOne.Store(err != nil)
	})
	_ = conn.SetReadBuffer(socketBuffer)
	_ = conn.SetWriteBuffer(socketBuffer)
	return s
}

// listenUDP opens a socket that joins packets as it reads, and never fragments them as it sends: one lost fragment
// would lose the whole. It is tied to an interface if one is named. Each option is an improvement that may be refused.
func listenUDP(network string, address netip.AddrPort, device string) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(descriptor uintptr) {
			fd := int(descriptor)
			if address.Port() != anyPort {
				_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
			}
			if device != "" {
				_ = unix.BindToDevice(fd, device)
			}
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1)
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
		})
	}}
	conn, err := config.ListenPacket(context.Background(), network, address.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

func listenOnLink(link beacon.Link, port, beaconPort uint16, newMux muxMaker) (*socket, error) {
	conn, err := listenUDP("udp4", netip.AddrPortFrom(link.Address, port), link.Name)
	if err != nil {
		return nil, err
	}
	s := newSocket(conn, newMux)
	s.everyone = netip.AddrPortFrom(link.Broadcast(), beaconPort)
	return s, nil
}

func (s *socket) address() netip.AddrPort { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort() }
func (s *socket) port() uint16            { return s.address().Port() }

func (s *socket) close() {
	s.mux.Close()
	_ = s.conn.Close()
}

// read hands on what comes until the socket is closed. Packets may lie end to end, each of one size but for the last.
func (s *socket) read(receive func(from netip.AddrPort, packets []byte, size int)) {
	space := make([]byte, readSpace)
	control := make([]byte, unix.CmsgSpace(4))
	for {
		n, controlSize, _, from, err := s.conn.ReadMsgUDPAddrPort(space, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n == 0 {
			continue
		}
		size := n
		if controlSize >= unix.CmsgLen(4) { // UDP_GRO's is the only control message that was asked for
			size = max(int(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):])), 1)
		}
		receive(from, space[:n], size)
	}
}

// Send implements datagram.Socket.
func (s *socket) Send(to netip.AddrPort, packets []byte, size int, answering bool) {
	flags := 0
	if answering {
		flags = unix.MSG_CONFIRM // or the kernel would check its ARP entry, which on a bad link can stop all traffic
	}
	if len(packets) > size && size <= s.longest && !s.oneByOne.Load() {
		err := s.send(to, packets, segmentsOf(size), flags)
		if errors.Is(err, unix.EIO) || errors.Is(err, unix.ENOPROTOOPT) {
			s.oneByOne.Store(true)
		} else if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EMSGSIZE) {
			return // any other failure is a loss like those in the air
		}
	}
	for packet := range slices.Chunk(packets, size) {
		if len(packet) <= s.longest {
			_ = s.send(to, packet, nil, flags)
		}
	}
}

// segmentsOf returns the control message that has the kernel cut what is sent into packets.
func segmentsOf(size int) []byte {
	control := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
	header.Level, header.Type = unix.IPPROTO_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(control[unix.CmsgLen(0):], uint16(size))
	return control
}

// send never waits, since a neighbour that has gone must not hold up the others.
func (s *socket) send(to netip.AddrPort, packet, control []byte, flags int) (err error) {
	closedErr := s.raw.Control(func(fd uintptr) {
		_, err = unix.SendmsgN(int(fd), packet, control, s.sockaddr(to), flags|unix.MSG_DONTWAIT)
	})
	return errors.Join(closedErr, err)
}

func (s *socket) sockaddr(to netip.AddrPort) unix.Sockaddr {
	if to.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	return &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port()), ZoneId: s.zoneIndex(to.Addr().Zone())}
}

func (s *socket) zoneIndex(name string) uint32 {
	if name == "" {
		return 0
	}
	if index, known := s.zones.Load(name); known {
		return index.(uint32)
	}
	found, err := net.InterfaceByName(name)
	if err != nil {
		return 0
	}
	s.zones.Store(name, uint32(found.Index))
	return uint32(found.Index)
}

// Broadcast implements datagram.Socket.
func (s *socket) Broadcast(to netip.AddrPort, packet []byte) bool {
	if !s.everyone.IsValid() {
		return false
	}
	return s.send(s.everyone, append(addressedTo(to), packet...), nil, 0) == nil
}

func addressedTo(to netip.AddrPort) []byte {
	return binary.BigEndian.AppendUint16(append([]byte{addressedMark}, to.Addr().Unmap().AsSlice()...), to.Port())
}

// receiveBroadcast takes a packet that came to the beacon port, if it is for this socket.
func (s *socket) receiveBroadcast(from netip.AddrPort, packet []byte) {
	if inner, isOurs := bytes.CutPrefix(packet, addressedTo(s.address())); isOurs {
		s.mux.Receive(from, inner, len(inner), true)
	}
}
