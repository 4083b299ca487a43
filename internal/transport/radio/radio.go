// Package radio keeps a wifi interface joined to the mesh, with a link-local address. Every few seconds it compares
// the interface with the settings and mends what differs, so a first start, a driver reset and a replugged adapter
// are one case.
package radio

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// The problems that the radio reports, one at a time.
const (
	Missing      health.Code = "radio-missing"
	Held         health.Code = "radio-held"
	Blocked      health.Code = "radio-blocked"
	Unsupported  health.Code = "radio-unsupported"
	Forbidden    health.Code = "radio-forbidden"
	Failing      health.Code = "radio-failing"
	IgnoresBSSID health.Code = "radio-ignores-bssid"
)

const (
	checkEvery = 3 * time.Second
	// A node that is alone in a cell of the driver's choosing joins afresh, which makes the driver look for others. The
	// wait before it does so doubles between these.
	firstSearch, longestSearch = 10 * time.Second, time.Minute
)

// Options are a keeper's parts and settings.
type Options struct {
	Settings config.Radio
	ID       identity.ID
	// Alone reports whether the node has no neighbour on the interface.
	Alone  func() bool
	Health *health.Board
	Log    *slog.Logger
}

// Keeper looks after one interface.
type Keeper struct {
	Options
	mode      uint32 // the nl80211 interface type that the settings call for
	joined    int    // the interface's index, which is new after a replug; 0 if not joined
	candidate int    // which of the node's addresses is in use, or next to try
	reported  health.Code
	searchAt  time.Time
	searchGap time.Duration
}

// New returns a keeper that has not yet touched the interface.
func New(options Options) *Keeper {
	k := &Keeper{Options: options, mode: unix.NL80211_IFTYPE_ADHOC, searchGap: firstSearch}
	if options.Settings.Mode == "mesh" {
		k.mode = unix.NL80211_IFTYPE_MESH_POINT
	}
	return k
}

// Run keeps the interface joined until ctx ends. It leaves it joined, so that a login over the mesh outlasts the
// daemon.
func (k *Keeper) Run(ctx context.Context) error {
	for ctx.Err() == nil {
		k.report(k.check())
		select {
		case <-ctx.Done():
		case <-time.After(checkEvery):
		}
	}
	return nil
}

func (k *Keeper) report(problem *health.Problem) {
	if problem == nil || problem.Code != k.reported {
		k.Health.Clear(k.reported)
	}
	if problem != nil {
		k.reported = problem.Code
		k.Health.Raise(problem.Code, problem.Cause, problem.Remedy)
	}
}

// problem words a fault of the interface, whose name begins the cause.
func (k *Keeper) problem(code health.Code, cause, remedy string) *health.Problem {
	return &health.Problem{Code: code, Cause: k.Settings.Interface + " " + cause, Remedy: remedy}
}

// check mends what differs from the settings, and returns the problem that remains, if any.
func (k *Keeper) check() *health.Problem {
	link, err := netlink.LinkByName(k.Settings.Interface)
	if err != nil {
		return k.problem(Missing, "does not exist",
			"plug the adapter in, or set radio.interface to a name that `ip link` shows")
	}
	var mode uint32
	var ssid string
	w, err := openWifi(link.Attrs().Index)
	if err == nil {
		mode, ssid, err = w.state()
	}
	if err != nil {
		return k.problem(Unsupported, fmt.Sprintf("is not a wifi interface that nl80211 can set up (%v)", err),
			"set radio.interface to one that `iw dev` shows; "+
				"or set this one up yourself, and list it under interfaces instead")
	}
	inNetwork := ssid == k.Settings.SSID
	if k.mode == unix.NL80211_IFTYPE_MESH_POINT {
		inNetwork = link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 // the kernel does not give the mesh ID
	}
	up := link.Attrs().Flags&net.FlagUp != 0
	if k.joined != w.index || mode != k.mode || !inNetwork || !up {
		k.joined = 0
		if problem := k.findRival(os.DirFS("/"), w.index, mode, ssid); problem != nil {
			return problem
		}
		if problem := k.join(link, w); problem != nil {
			return problem
		}
		k.joined = w.index
		k.searchAfter(firstSearch)
		k.Log.Info("radio joined", "interface", k.Settings.Interface, "mode", k.Settings.Mode,
			"ssid", k.Settings.SSID, "channel", k.Settings.Channel)
	}
	if err := k.keepAddress(link); err != nil {
		return k.explain("get a link-local address", err)
	}
	return k.checkCell(w)
}

func (k *Keeper) join(link netlink.Link, w wifi) *health.Problem {
	settings := k.Settings
	if err := unblock(settings.Interface); err != nil {
		return k.problem(Blocked, "is blocked by rfkill: "+err.Error(),
			"turn on the device's wifi switch, or run `rfkill unblock wifi` as root")
	}
	if settings.Country != "" {
		if err := w.setCountry(settings.Country); err != nil {
			return k.explain("take the country "+settings.Country, err)
		}
	}
	_ = w.stayAwake() // many drivers take this only in managed mode, and others forget it when the mode changes
	// Going down ends whatever the interface was doing, and many drivers change mode only then.
	if err := netlink.LinkSetDown(link); err != nil {
		return k.explain("be taken down", err)
	}
	err := w.setMode(k.mode)
	if upErr := netlink.LinkSetUp(link); upErr != nil {
		return k.explain("be brought up", upErr)
	}
	if err != nil {
		err = w.setMode(k.mode) // some drivers hear commands only while up
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		return k.problem(Unsupported, "has a driver that lacks "+settings.Mode+" mode",
			"use an adapter for which `iw list` shows IBSS or mesh point, "+
				"and set radio.mode to ibss or mesh on every node to match")
	}
	if err != nil {
		return k.explain("change to "+settings.Mode+" mode", err)
	}
	if err := w.stayAwake(); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		k.Log.Warn("cannot turn power saving off, so beacons may be missed",
			"interface", settings.Interface, "error", err)
	}
	err = k.enter(w)
	if errors.Is(err, unix.EINVAL) {
		return k.problem(Unsupported, fmt.Sprintf("may not start a network on channel %d", settings.Channel),
			"set radio.country and install wireless-regdb, or set radio.channel to 1, 6 or 11 on every node")
	}
	if err != nil {
		return k.explain("join "+settings.SSID, err)
	}
	return nil
}

func (k *Keeper) enter(w wifi) error {
	if k.mode == unix.NL80211_IFTYPE_MESH_POINT {
		return w.joinMesh(k.Settings.SSID, k.Settings.Frequency())
	}
	return w.joinIBSS(k.Settings.SSID, k.Settings.Frequency(), k.Settings.Cell())
}

// explain words the failure of something that the interface was asked to do.
func (k *Keeper) explain(action string, err error) *health.Problem {
	cause := fmt.Sprintf("cannot %s: %v", action, err)
	switch {
	case errors.Is(err, os.ErrPermission):
		return k.problem(Forbidden, cause, "run jimsd as its service, as root, or with CAP_NET_ADMIN and CAP_NET_RAW")
	case errors.Is(err, unix.EBUSY):
		return k.problem(Held, cause,
			"stop wpa_supplicant, iwd or hostapd from using this adapter; `iw dev` lists its interfaces")
	}
	return k.problem(Failing, cause, "jimsd keeps trying; `dmesg` may show what the driver says")
}

// checkCell deals with a BSSID that is not fixed, which can leave neighbours in separate cells, deaf to each other.
func (k *Keeper) checkCell(w wifi) *health.Problem {
	if k.mode != unix.NL80211_IFTYPE_ADHOC {
		return nil
	}
	wanted, actual := k.Settings.Cell(), w.cell()
	if actual == nil || bytes.Equal(wanted, actual) {
		return nil
	}
	if !k.Alone() {
		k.searchAfter(firstSearch)
	} else if time.Now().After(k.searchAt) {
		k.searchAfter(min(2*k.searchGap, longestSearch))
		if err := errors.Join(w.do(unix.NL80211_CMD_LEAVE_IBSS), k.enter(w)); err != nil {
			return k.explain("look for other cells", err)
		}
	}
	if wanted == nil {
		return nil
	}
	cause := fmt.Sprintf("is in cell %s, not %s: its driver ignores the BSSID, as the Raspberry Pi's brcmfmac does",
		actual, wanted)
	return k.problem(IgnoresBSSID, cause,
		`set radio.bssid = "any" on every node so that cells can merge, or use a USB adapter that keeps to the BSSID`)
}

// searchAfter sets when to look for other cells. It adds jitter, so that nodes switched on together do not all leave
// their cells at the same moment.
func (k *Keeper) searchAfter(gap time.Duration) {
	k.searchGap = gap
	k.searchAt = time.Now().Add(gap + rand.N(gap/2))
}
