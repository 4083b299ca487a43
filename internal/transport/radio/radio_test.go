package radio

import (
	"bytes"
	"encoding/hex"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
)

var (
	own   = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	other = net.HardwareAddr{2, 0, 0, 0, 0, 2}
	ours  = netip.MustParseAddr("169.254.1.2")
)

func TestAddressesAreInTheRangeOfRFC3927(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := identity.ID(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "id"))
		for candidate := range 100 {
			if a := Address(id, candidate).As4(); a[0] != 169 || a[1] != 254 || a[2] == 0 || a[2] == 255 {
				t.Fatalf("got %v", a)
			}
		}
	})
	first := Address(identity.ID{}, 0)
	second := Address(identity.ID{}, 1)
	anotherNodes := Address(identity.ID{1}, 0)
	if first == second || first == anotherNodes {
		t.Errorf("%v, %v and %v should differ", first, second, anotherNodes)
	}
}

func TestOnlyAnotherSenderOfTheAddressIsAConflict(t *testing.T) {
	const want = "0001080006040001" + "020000000001" + "00000000" + "000000000000" + "a9fe0102"
	if got := hex.EncodeToString(probePacket(own, ours)); got != want {
		t.Errorf("the probe is %s, want %s", got, want)
	}
	reply, _ := hex.DecodeString("0001080006040002" + "020000000002" + "a9fe0102" + "020000000001" + "00000000")
	if got := claimant(reply, own, ours); !bytes.Equal(got, other) {
		t.Errorf("the reply is from %v", got)
	}
	byEcho := claimant(reply, other, ours)
	byAnotherAddress := claimant(reply, own, ours.Next())
	byProbe := claimant(probePacket(other, ours), own, ours)
	if byEcho != nil || byAnotherAddress != nil || byProbe != nil {
		t.Error("an echo, another address or a neighbour's probe was taken for a conflict")
	}
}

func TestRivalProgramsAreNamed(t *testing.T) {
	const station, adHoc = unix.NL80211_IFTYPE_STATION, unix.NL80211_IFTYPE_ADHOC
	const device, sockets = "run/NetworkManager/devices/3", "proc/net/unix"
	k := New(Options{Settings: config.Radio{Interface: "wlan1"}})
	for _, c := range []struct {
		file, content string
		mode          uint32
		ssid, want    string
	}{
		{device, "[device]\nmanaged=true\n", station, "", "NetworkManager"},
		{device, "[device]\nmanaged=false\n", station, "", ""},
		{sockets, "0: 2 0 0 2 1 77 /var/run/wpa_supplicant/wlan1\n", station, "", "wpa_supplicant"},
		{sockets, "0: 2 0 0 2 1 77 /run/wpa_supplicant/wlan10\n", station, "", ""},
		{sockets, "", station, "home\x1b", `"home\x1b"`},
		{sockets, "", adHoc, "old", ""},
	} {
		problem := k.findRival(fstest.MapFS{c.file: {Data: []byte(c.content)}}, 3, c.mode, c.ssid)
		misnamed := problem != nil && !strings.Contains(problem.Cause, c.want)
		if (problem == nil) != (c.want == "") || misnamed {
			t.Errorf("%+v: got %+v", c, problem)
		}
	}
}

func FuzzPackets(f *testing.F) {
	f.Add(probePacket(other, ours))
	f.Add(number(unix.NL80211_ATTR_IFTYPE, 1).Serialize())
	f.Fuzz(func(t *testing.T, data []byte) {
		if claimant(data, own, ours) != nil && !bytes.Contains(data, ours.AsSlice()) {
			t.Error("a conflict without the address")
		}
		if found := parseAttributes(data); len(found)*unix.SizeofNlAttr > len(data) {
			t.Errorf("%d attributes in %d bytes", len(found), len(data))
		}
	})
}
