package transport

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"

	"github.com/jims-mesh/jims/overlay/message"
)

const (
	datagramMagic = "JXTA"
	maxDatagram   = 16384
)

// Multicast sends and hears datagrams on one interface.
type Multicast struct {
	socket *ipv4.PacketConn
	group  *net.UDPAddr
	index  int
}

// JoinMulticast joins an IPv4 group on the named interface.
func JoinMulticast(interfaceName string, group netip.AddrPort) (*Multicast, error) {
	device, err := net.InterfaceByName(interfaceName)
	if err != nil {
		return nil, fmt.Errorf("multicast interface %q: %w", interfaceName, err)
	}
	address := net.UDPAddrFromAddrPort(group)
	socket, err := net.ListenMulticastUDP("udp4", device, address)
	if err != nil {
		return nil, err
	}
	m := &Multicast{ipv4.NewPacketConn(socket), address, device.Index}
	// Loopback lets peers on one computer hear each other.
	err = errors.Join(m.socket.SetMulticastLoopback(true), m.socket.SetControlMessage(ipv4.FlagInterface, true))
	if err != nil {
		socket.Close()
		return nil, err
	}
	return m, nil
}

// Address returns the group's endpoint address.
func (m *Multicast) Address() string {
	return "mcast://" + m.group.String()
}

// Write sends one encoded message.
func (m *Multicast) Write(encoded []byte) error {
	datagram := slices.Concat([]byte(datagramMagic), packageHeader(len(encoded)), encoded)
	if len(datagram) > maxDatagram {
		return fmt.Errorf("a multicast datagram holds %d bytes, not %d", maxDatagram, len(datagram))
	}
	_, err := m.socket.WriteTo(datagram, nil, m.group)
	return err
}

// Serve hands over each sound message until the socket is closed.
func (m *Multicast) Serve(handle func(message.Message)) {
	buffer := make([]byte, maxDatagram)
	for {
		n, control, _, err := m.socket.ReadFrom(buffer)
		if err != nil {
			return
		}
		body, isJXTA := bytes.CutPrefix(buffer[:n], []byte(datagramMagic))
		otherInterface := control != nil && control.IfIndex != m.index
		if !isJXTA || otherInterface {
			continue
		}
		if received, err := ReadPackage(bufio.NewReader(bytes.NewReader(body))); err == nil {
			handle(received)
		}
	}
}

// Close leaves the group.
func (m *Multicast) Close() error {
	return m.socket.Close()
}
