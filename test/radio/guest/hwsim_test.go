//go:build radio

// Package guest tests the ARMv6 jimsd on simulated 802.11 radios. It runs only in the machine that ../boot.sh starts.
package guest

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/test/harness"
)

func TestMain(m *testing.M) {
	if line, _ := os.ReadFile("/proc/cmdline"); !strings.Contains(string(line), "jims.guest") {
		fmt.Println("these tests change radios, so they run only under QEMU: use `make test-radio`")
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// From the kernel's mac80211_hwsim.h.
const (
	hwsimNewRadio, hwsimDeleteRadio               = 4, 5
	hwsimName, hwsimNoInterface, hwsimModeSupport = 17, 18, 23
)

var radios, places atomic.Int32

// place is somewhere that radios hear each other, and nobody else.
type place uint64

func newPlace() place { return 1 << places.Add(1) }

// device is a daemon with a network namespace, and a radio once it is plugged in.
type device struct {
	*harness.Daemon
	ns  harness.Namespace
	phy string
}

func newDevice(t *testing.T, name, keyFile string, settings ...string) *device {
	d := &device{
		ns:     harness.NewNamespace(t),
		Daemon: harness.NewDaemon(t, name, keyFile, append([]string{"radio.interface=wlan0"}, settings...)...),
	}
	d.Command = d.ns.Enter(d.Command...)
	return d
}

func (d *device) hwsim(command byte, arguments ...*nl.RtAttr) {
	family, err := netlink.GenlFamilyGet("MAC80211_HWSIM")
	if err != nil {
		d.T.Fatal(err)
	}
	request := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_ACK)
	request.AddRawData([]byte{command, 1, 0, 0})
	for _, argument := range append(arguments, nl.NewRtAttr(hwsimName, []byte(d.phy))) {
		request.AddRawData(argument.Serialize())
	}
	// The reply to a new radio has its number in place of an error code, so what counts is whether it exists.
	_, err = request.Execute(unix.NETLINK_GENERIC, 0)
	if _, missing := os.Stat("/sys/kernel/debug/ieee80211/" + d.phy); (missing == nil) != (command == hwsimNewRadio) {
		d.T.Fatalf("hwsim command %d: %v", command, err)
	}
}

// plug gives the device a new radio, with wlan0 down and in managed mode, as a driver leaves it.
func (d *device) plug(at place, features ...*nl.RtAttr) {
	d.phy = fmt.Sprint("radio", radios.Add(1))
	d.hwsim(hwsimNewRadio, append(features, nl.NewRtAttr(hwsimNoInterface, nil))...)
	d.moveTo(at)
	harness.Run(d.T, "iw", "phy", d.phy, "set", "netns", "name", d.ns.Name)
	d.ns.Run("iw", "phy", d.phy, "interface", "add", "wlan0", "type", "managed")
}

func (d *device) unplug() {
	d.ns.Run("iw", "phy", d.phy, "set", "netns", "1") // only from its own namespace can it be deleted
	d.hwsim(hwsimDeleteRadio)
}

func (d *device) moveTo(at place) {
	group := "/sys/kernel/debug/ieee80211/" + d.phy + "/hwsim/group"
	if err := os.WriteFile(group, fmt.Append(nil, uint64(at)), 0); err != nil {
		d.T.Fatal(err)
	}
}

func (d *device) iw(args string) string {
	d.T.Helper()
	return d.ns.Run(append([]string{"iw", "dev", "wlan0"}, strings.Fields(args)...)...)
}

// background runs a program beside the daemon, until stop is called or the test ends.
func (d *device) background(command ...string) (stop func()) {
	words := d.ns.Enter(command...)
	process := exec.Command(words[0], words[1:]...)
	if err := process.Start(); err != nil {
		d.T.Fatal(err)
	}
	stop = func() {
		_ = process.Process.Signal(unix.SIGTERM)
		_ = process.Wait()
	}
	d.T.Cleanup(stop)
	return stop
}

// await asks seldom and waits long, since the processor is emulated.
func (d *device) await(what string, holds func() bool) {
	d.T.Helper()
	harness.Within(d.T, 3*time.Minute, d.Name+" "+what, func() bool {
		done := holds()
		if !done {
			time.Sleep(400 * time.Millisecond)
		}
		return done
	})
}

func (d *device) address() string {
	for _, link := range d.Status().Interfaces {
		return link.Addresses[0]
	}
	return ""
}

func (d *device) awaitJoins(times int) {
	d.T.Helper()
	d.await("to join", func() bool {
		return strings.Count(d.Log(), "radio joined") >= times && d.address() != "" && len(d.Status().Problems) == 0
	})
}

func (d *device) awaitNeighbours(count int) {
	d.T.Helper()
	d.await(fmt.Sprint("to have ", count, " neighbours"), func() bool { return d.Status().Neighbours == count })
}

// awaitProblem waits for a problem whose cause and remedy, together, match a pattern.
func (d *device) awaitProblem(code health.Code, pattern string) {
	d.T.Helper()
	d.await(fmt.Sprint("to report ", code, " with ", pattern), func() bool {
		for _, problem := range d.Status().Problems {
			if problem.Code == code && regexp.MustCompile(pattern).MatchString(problem.Cause+"; "+problem.Remedy) {
				return true
			}
		}
		return false
	})
}

func expect(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}
