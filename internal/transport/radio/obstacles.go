package radio

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/health"
)

// Two things outside this program can keep it from an interface: another program that uses it, and an rfkill block.

// findRival looks for another program that uses the interface. Taking it anyway would start a tug of war, and
// might cut the link by which the user is logged in.
func (k *Keeper) findRival(root fs.FS, index int, mode uint32, ssid string) *health.Problem {
	name := k.Settings.Interface
	device, _ := fs.ReadFile(root, "run/NetworkManager/devices/"+strconv.Itoa(index))
	// wpa_supplicant has a control socket for each interface. Unlike their directory, this list is open to everyone and
	// has no stale entries.
	sockets, _ := fs.ReadFile(root, "proc/net/unix")
	inOrdinaryMode := mode == unix.NL80211_IFTYPE_STATION || mode == unix.NL80211_IFTYPE_AP
	switch {
	case slices.Contains(strings.Fields(string(device)), "managed=true"):
		const remedy = "run `nmcli device set %s managed no`; to make that last, " +
			"put unmanaged-devices=interface-name:%[1]s under [keyfile] in /etc/NetworkManager/conf.d/jims.conf"
		return k.problem(Held, "is held by NetworkManager", fmt.Sprintf(remedy, name))
	case strings.Contains(string(sockets), "/wpa_supplicant/"+name+"\n"):
		const remedy = "run `wpa_cli -i %s terminate`; to make that last, " +
			"disable wpa_supplicant@%[1]s, or put `denyinterfaces %[1]s` in /etc/dhcpcd.conf"
		return k.problem(Held, "is held by wpa_supplicant", fmt.Sprintf(remedy, name))
	case ssid != "" && inOrdinaryMode:
		return k.problem(Held, fmt.Sprintf("is in use for the network %q", ssid),
			"stop wpa_supplicant, iwd, ConnMan or hostapd from using it, or give jimsd another adapter")
	}
	return nil
}

// unblock lifts the software block on the interface's radio, and on no other.
func unblock(name string) error {
	// These are from linux/rfkill.h.
	const (
		typeWLAN  = 1
		opChange  = 2
		unblocked = 0
	)
	switches, _ := filepath.Glob("/sys/class/net/" + name + "/phy80211/rfkill*")
	for _, dir := range switches {
		read := func(attribute string) uint32 {
			text, _ := os.ReadFile(filepath.Join(dir, attribute))
			value, _ := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 32)
			return uint32(value)
		}
		if read("hard") != 0 {
			return errors.New("its hardware switch is off")
		}
		if read("soft") == 0 {
			continue
		}
		control, err := os.OpenFile("/dev/rfkill", os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		// An rfkill_event has the switch's index and type, the operation, and the soft and the hard state.
		event := append(nl.Uint32Attr(read("index")), typeWLAN, opChange, unblocked, unblocked)
		_, err = control.Write(event)
		if err = errors.Join(err, control.Close()); err != nil {
			return err
		}
	}
	return nil
}
