//go:build radio

package guest

import (
	"os"
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/radio"
	"github.com/jims-mesh/jims/test/harness"
)

const softBlock = "/sys/class/net/wlan0/phy80211/rfkill*/soft"

func TestACarrierTakesAMessageOverAdHocWifi(t *testing.T) {
	t.Parallel()
	key := harness.NewKeyFile(t)
	ridge := newPlace()
	valley := newPlace()
	// Channel 13 is closed until a country opens it.
	settings := []string{"radio.country=gb", "radio.channel=13", "radio.ssid=survey"}
	alice := newDevice(t, "alice", key, settings...)
	carrier := newDevice(t, "carrier", key, settings...)
	bob := newDevice(t, "bob", key, settings...)
	alice.plug(ridge)
	alice.iw("set power_save on")
	alice.ns.Run("sh", "-c", "echo 1 | tee "+softBlock)
	carrier.plug(valley)
	bob.plug(valley)
	for _, d := range []*device{alice, carrier, bob} {
		d.Start()
	}
	alice.awaitJoins(1)
	expect(t, alice.iw("info")+alice.iw("link")+alice.iw("get power_save")+harness.Run(t, "iw", "reg", "get"),
		"type IBSS", "ssid survey", "channel 13 ", "Joined IBSS 02:4a:49:4d:53:00", "Power save: off", "country GB")
	if id, _ := identity.ParseID(alice.Status().ID); alice.address() != radio.Address(id, 0).String() {
		t.Errorf("alice is at %s, not at the address of her ID", alice.address())
	}

	carrier.await("to hear of bob", func() bool { return carrier.Knows("bob") })
	carrier.moveTo(ridge)
	alice.await("to hear of bob", func() bool { return alice.Knows("bob") })
	alice.Jims("send", "reports@bob", "Wind is rising.")
	carrier.await("to take the message", func() bool { return carrier.Held() == 1 })
	if bob.Held() != 0 {
		t.Fatal("bob has the message while out of range")
	}
	carrier.moveTo(valley)
	expect(t, bob.Jims("pull", "reports", "--count", "1", "--timeout", "110s"), "Wind is rising.")
	if stations := bob.iw("station dump"); strings.Count(stations, "Station") > 1 {
		t.Errorf("bob heard more than the carrier:\n%s", stations)
	}
}

func TestTheRadioIsRejoined(t *testing.T) {
	t.Parallel()
	d := newDevice(t, "unlucky", harness.NewKeyFile(t))
	d.Start()
	d.awaitProblem(radio.Missing, "wlan0 does not exist")
	d.plug(newPlace())
	d.awaitJoins(1)
	first := d.address()
	for i, mishap := range []func(){
		func() { d.iw("ibss leave") }, // what a firmware reset leaves
		func() { d.ns.Run("sh", "-c", "echo 1 | tee "+softBlock) },
		func() {
			d.unplug()
			d.plug(newPlace())
		},
	} {
		mishap()
		d.awaitJoins(i + 2)
		expect(t, d.iw("link")+d.address(), "Joined IBSS", first)
	}
}

func TestAnAddressIsGivenUpToItsHolder(t *testing.T) {
	t.Parallel()
	here := newPlace()
	d, squatter := newDevice(t, "polite", harness.NewKeyFile(t)), newDevice(t, "squatter", "")
	d.plug(here)
	d.Start()
	d.awaitJoins(1)
	id, _ := identity.ParseID(d.Status().ID)
	squatter.plug(newPlace())
	squatter.iw("set type ibss")
	squatter.ns.IP("link set wlan0 up")
	squatter.iw("ibss join jims 2412 fixed-freq 02:4a:49:4d:53:00")
	// The first conflict is over an address in use, and the second over one about to be claimed.
	for candidate := range 2 {
		squatter.ns.IP("addr add dev wlan0 " + radio.Address(id, candidate).String() + "/16")
	}
	squatter.moveTo(here)
	d.await("to take its third address", func() bool { return d.address() == radio.Address(id, 2).String() })
	if addresses := d.ns.IP("-4 addr show wlan0"); strings.Count(addresses, "inet ") != 1 {
		t.Errorf("an old address remains:\n%s", addresses)
	}
}

func TestWPASupplicantIsNamedAndLeftAlone(t *testing.T) {
	t.Parallel()
	d := newDevice(t, "patient", harness.NewKeyFile(t))
	d.plug(newPlace())
	stop := d.background("wpa_supplicant", "-i", "wlan0", "-C", "/run/wpa_supplicant")
	d.await("to have wpa_supplicant running", func() bool {
		_, err := os.Stat("/run/wpa_supplicant/wlan0")
		return err == nil
	})
	d.Start()
	d.awaitProblem(radio.Held, "held by wpa_supplicant; .*wpa_cli -i wlan0 terminate")
	expect(t, d.Jims("status")+d.iw("info"), "held by wpa_supplicant", "type managed")
	stop()
	d.awaitJoins(1)
}

func TestADriverThatIgnoresTheBSSIDIsNamed(t *testing.T) {
	t.Parallel()
	d := newDevice(t, "pi", harness.NewKeyFile(t))
	d.plug(newPlace())
	d.Start()
	d.awaitJoins(1)
	// The simulator obeys, so the test puts it where brcmfmac ends up: the right network, in a cell of its own.
	d.Signal(unix.SIGSTOP)
	d.iw("ibss leave")
	d.iw("ibss join jims 2412 fixed-freq 02:11:22:33:44:55")
	d.Signal(unix.SIGCONT)
	d.await("to name the cell", func() bool {
		return strings.Contains(d.Log(), "cell 02:11:22:33:44:55, not 02:4a:49:4d:53:00")
	})
	expect(t, d.Log(), string(radio.IgnoresBSSID), `radio.bssid = \"any\"`)
	d.await("to look for the others", func() bool { return d.Problem(string(radio.IgnoresBSSID)) == "" })
	expect(t, d.iw("link"), "Joined IBSS 02:4a:49:4d:53:00")
}

func TestOtherWaysToJoin(t *testing.T) {
	t.Parallel()
	for setting, mode := range map[string]string{"radio.mode=mesh": "type mesh point", "radio.bssid=any": "type IBSS"} {
		t.Run(setting, func(t *testing.T) {
			key := harness.NewKeyFile(t)
			here := newPlace()
			a, b := newDevice(t, "a", key, setting), newDevice(t, "b", key, setting)
			a.plug(here)
			b.plug(newPlace())
			a.Start()
			b.Start()
			a.awaitJoins(1)
			b.awaitJoins(1)
			b.moveTo(here)
			a.awaitNeighbours(1)
			a.await("to exchange with b", func() bool { return a.Knows("b") })
			expect(t, a.iw("info"), mode)
			if joins := strings.Count(a.Log(), "radio joined"); joins != 1 {
				t.Errorf("a joined %d times", joins)
			}
		})
	}
}

func TestWhatCannotWorkIsExplained(t *testing.T) {
	t.Parallel()
	d := newDevice(t, "hopeful", harness.NewKeyFile(t))
	d.plug(newPlace(), nl.NewRtAttr(hwsimModeSupport, nl.Uint32Attr(1<<unix.NL80211_IFTYPE_STATION)))
	d.Start()
	d.awaitProblem(radio.Unsupported, "lacks ibss mode; .*iw list")
	d.Stop()
	d.unplug()
	d.plug(newPlace())

	d.Settings = []string{"radio.country=GB"}
	d.Start()
	d.Stop()
	state := d.iw("info") + d.ns.IP("link show wlan0")
	if !strings.Contains(state, "type managed") || strings.Contains(state, ",UP") {
		t.Errorf("without radio.interface, the radio was touched:\n%s", state)
	}

	d.Settings = []string{"radio.interface=wlan0", "radio.channel=52"} // radar has it first, everywhere
	d.Start()
	d.awaitProblem(radio.Unsupported, "channel 52; .*radio.channel")
}
