package radio

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// RFC 3927 takes some seven seconds over a claim. This one can be brief, because probing never stops.
	claimProbes = 3
	probeWait   = 300 * time.Millisecond
	// maxConflicts is how many addresses are tried in one check.
	maxConflicts = 10
)

// Address returns a node's link-local address: candidate 0, or a later one if that is taken.
func Address(id identity.ID, candidate int) netip.Addr {
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(id[:], uint32(candidate)))
	const reserved = 256 // at each end of 169.254/16
	const usable = 1<<16 - 2*reserved
	host := reserved + binary.BigEndian.Uint32(sum[:])%usable
	return netip.AddrFrom4([4]byte{169, 254, byte(host >> 8), byte(host)})
}

// keepAddress gives the interface an address that no neighbour has. It probes even for the one in use, since two nodes
// that chose the same far apart may meet at any time, and would drop each other's beacons as their own.
func (k *Keeper) keepAddress(link netlink.Link) error {
	for range maxConflicts {
		address := Address(k.ID, k.candidate)
		assigned, err := keepOnly(link, address)
		if err != nil {
			return err
		}
		probes := claimProbes
		if assigned {
			probes = 1
		}
		device, err := probe(link.Attrs(), address, probes)
		switch {
		case err != nil:
			return err
		case device != nil:
			k.Log.Warn("another device has this address, so the node takes a new one",
				"address", address.String(), "device", device.String())
			k.candidate++
		case assigned:
			return nil
		default:
			return assign(link, address)
		}
	}
	return fmt.Errorf("%d in a row were taken, so some device answers for them all", maxConflicts)
}

func assign(link netlink.Link, address netip.Addr) error {
	const prefixBits = 16
	network := &net.IPNet{IP: address.AsSlice(), Mask: net.CIDRMask(prefixBits, address.BitLen())}
	return netlink.AddrReplace(link, &netlink.Addr{IPNet: network, Scope: unix.RT_SCOPE_LINK})
}

// keepOnly removes the interface's other link-local addresses, and reports whether it has this one.
func keepOnly(link netlink.Link, address netip.Addr) (assigned bool, err error) {
	present, err := netlink.AddrList(link, netlink.FAMILY_V4)
	for _, other := range present {
		if other.IP.Equal(address.AsSlice()) {
			assigned = true
		} else if other.IP.IsLinkLocalUnicast() {
			err = errors.Join(err, netlink.AddrDel(link, &other))
		}
	}
	return assigned, err
}

// An ARP packet for IPv4 over Ethernet is this header, an operation, and the sender's and the target's two addresses.
const (
	arpHeader  = "\x00\x01\x08\x00\x06\x04"
	arpRequest = "\x00\x01"
	macSize    = 6

	// Where the addresses begin.
	arpSenderMAC = len(arpHeader + arpRequest)
	arpSenderIP  = arpSenderMAC + macSize
	arpTarget    = arpSenderIP + net.IPv4len
)

// probePacket asks who has an address without claiming any, so it changes nobody's ARP cache.
func probePacket(own net.HardwareAddr, address netip.Addr) []byte {
	noSenderIP := make([]byte, net.IPv4len)
	noTargetMAC := make([]byte, macSize)
	return slices.Concat([]byte(arpHeader+arpRequest), own, noSenderIP, noTargetMAC, address.AsSlice())
}

// claimant returns the other device, if any, that an ARP packet shows to have the address.
func claimant(packet []byte, own net.HardwareAddr, address netip.Addr) net.HardwareAddr {
	if len(packet) < arpTarget || !bytes.HasPrefix(packet, []byte(arpHeader)) {
		return nil
	}
	sender := packet[arpSenderMAC:arpSenderIP]
	if bytes.Equal(sender, own) || !bytes.Equal(packet[arpSenderIP:arpTarget], address.AsSlice()) {
		return nil
	}
	return sender
}

// probe returns the device that answers for an address, or nil.
func probe(link *netlink.LinkAttrs, address netip.Addr, probes int) (net.HardwareAddr, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), "ARP")
	defer socket.Close()
	arpInNetworkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	everyone := &unix.SockaddrLinklayer{
		Protocol: arpInNetworkOrder,
		Ifindex:  link.Index,
		Halen:    macSize,
		Addr:     [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	}
	if err := unix.Bind(fd, everyone); err != nil {
		return nil, err
	}
	const longestPacket = 64 // with the padding that Ethernet adds
	packet := make([]byte, longestPacket)
	for range probes {
		// A radio that is busy, or still looking for its cell, may refuse a probe; the next check repeats it.
		_ = unix.Sendto(fd, probePacket(link.HardwareAddr, address), 0, everyone)
		if err := socket.SetReadDeadline(time.Now().Add(probeWait)); err != nil {
			return nil, err
		}
		for {
			n, err := socket.Read(packet)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			if err != nil {
				return nil, err
			}
			if device := claimant(packet[:n], link.HardwareAddr, address); device != nil {
				return device, nil
			}
		}
	}
	return nil, nil
}
