package beacon

import (
	"context"
	"crypto/cipher"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

var (
	zeroKey = []cipher.AEAD{newCipher(identity.NetworkKey{})}
	sample  = wire.Beacon{
		Node:     [32]byte{1},
		Epoch:    2,
		Counter:  3,
		Port:     4747,
		Interval: 1000,
		Standing: wire.Standing{Topics: []byte{9}},
	}
)

func TestTheFirstReleasesBeaconIsUnderstood(t *testing.T) {
	got, _, err := open(zeroKey, golden.Read(t, "packet", seal(zeroKey[0], &sample)))
	if err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestABeaconFitsOnePacketHoweverManyTopics(t *testing.T) {
	var patterns []string
	for i := range 50000 {
		patterns = append(patterns, fmt.Sprint("a.long.topic.name.", i))
	}
	const most = math.MaxUint64
	largest := wire.Beacon{Epoch: most, Counter: most, Port: 65535, Interval: 1 << 31, Digests: [2]uint64{most, most},
		Standing: wire.Standing{
			Sociable: true,
			Score:    1,
			Hint:     most,
			Uplink:   200,
			Topics:   topic.NewInterests(patterns).Filter(),
		}}
	if _, _, err := open(zeroKey, seal(zeroKey[0], &largest)); err != nil {
		t.Error(err)
	}
}

func TestAnyAlteredByteIsRefused(t *testing.T) {
	packet := seal(zeroKey[0], &sample)
	for at := range packet {
		packet[at] ^= 2
		_, _, err := open(zeroKey, packet)
		if err == nil || (at == len(magic) && !errors.Is(err, errNewer)) {
			t.Errorf("byte %d: %v", at, err)
		}
		packet[at] ^= 2
	}
}

func start(t *testing.T, port int, node byte, keys ...identity.NetworkKey) (*Service, <-chan Sighting) {
	heard, log := make(chan Sighting, 1000), slog.New(slog.DiscardHandler)
	s, err := Listen(Options{
		Interfaces:   []string{"lo"},
		Port:         port,
		Keys:         keys,
		Interval:     func() time.Duration { return time.Hour },
		Health:       health.NewBoard(log),
		Log:          log,
		Compose:      func(Link) wire.Beacon { return wire.Beacon{Node: [32]byte{node}} },
		LinksChanged: func([]Link) {},
		Heard: func(s Sighting) {
			if s.Node[0] != node {
				heard <- s
			}
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.Run(ctx) }()
	t.Cleanup(func() {
		stop()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return s, heard
}

func TestNodesShareAPortOnLoopbackAndAnswerUnderTheKeyThatTheyHear(t *testing.T) {
	free, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil || free.Close() != nil {
		t.Fatal(err)
	}
	port, oldKey := free.LocalAddr().(*net.UDPAddr).Port, identity.NewNetworkKey()
	rotated, heardByRotated := start(t, port, 1, identity.NewNetworkKey(), oldKey)
	_, heardByBehind := start(t, port, 2, oldKey)
	for _, heard := range []<-chan Sighting{heardByRotated, heardByBehind} {
		select {
		case s := <-heard:
			if s.Key != oldKey || s.Link.Name != "lo" || s.Interval != 3600000 {
				t.Errorf("heard %+v", s)
			}
		case <-time.After(time.Minute):
			t.Fatal("nothing was heard")
		}
		rotated.Prompt(0)
	}
}

func TestReplaysAreDroppedInBoundedMemory(t *testing.T) {
	heard := 0
	s := &Service{ciphers: zeroKey, counters: [2]map[sender]uint64{{}, {}}, keyHeard: make([]time.Time, 1),
		options: Options{Keys: []identity.NetworkKey{{}}, Heard: func(Sighting) { heard++ }}}
	for epoch := range uint64(3 * maxSenders) {
		packet := seal(zeroKey[0], &wire.Beacon{Epoch: epoch, Counter: 5})
		s.Consider(packet, Link{Name: "lo"}, netip.AddrPort{}, true)
		s.Consider(packet, Link{Name: "lo"}, netip.AddrPort{}, true)
		s.Consider(seal(zeroKey[0], &wire.Beacon{Epoch: epoch, Counter: 4}), Link{Name: "lo"}, netip.AddrPort{}, true)
	}
	if kept := len(s.counters[0]) + len(s.counters[1]); heard != 3*maxSenders || kept > maxSenders {
		t.Errorf("heard %d, and keeps %d counters", heard, kept)
	}
}

func TestWithNoNamesOnlyWirelessInterfacesAreChosen(t *testing.T) {
	links, _, err := findLinks(nil)
	for _, link := range links {
		if !isWireless(link.Name) {
			t.Errorf("%s was chosen", link.Name)
		}
	}
	if named, _, _ := findLinks([]string{"lo"}); err != nil || len(named) != 1 || isWireless("lo") {
		t.Errorf("lo by name gave %v, %v", named, err)
	}
}

func FuzzPacket(f *testing.F) {
	content, _ := sample.MarshalMsg(nil)
	f.Add(content)
	f.Add(seal(zeroKey[0], &sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		if b, _, err := open(zeroKey, data); err == nil && !reflect.DeepEqual(b, sample) {
			t.Fatal("a forged packet was accepted")
		}
		// The same bytes as a member's content, which the cipher would otherwise keep the fuzzer from.
		head, nonce := []byte(magic+"\x01"), make([]byte, 12)
		if b, _, err := open(zeroKey, zeroKey[0].Seal(append(head[:5:5], nonce...), nonce, data, head)); err == nil {
			topic.Filter(b.Standing.Topics).Wants("a.b")
		}
	})
}
