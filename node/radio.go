package node

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/power"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/internal/transport/radio"
)

// openRadio takes charge of a wifi interface, if the settings name one. It comes before the network, which uses it.
func (n *Node) openRadio() error {
	name := n.config.Radio.Interface
	if name == "" {
		return nil
	}
	if !slices.Contains(n.config.Interfaces, name) {
		n.config.Interfaces = append(n.config.Interfaces, name)
	}
	alone := func() bool { return !n.hasNeighbour(func(p contact.Path) bool { return p.Via == name }) }
	manager := radio.New(radio.Options{
		Settings: n.config.Radio,
		ID:       n.core.ID(),
		Alone:    alone,
		Health:   n.health,
		Log:      n.log,
	})
	n.parts = append(n.parts, manager.Run)
	return nil
}

// beaconPace returns a function that says how long to wait for the next beacon.
func (n *Node) beaconPace() func() time.Duration {
	settings := n.config.Beacon
	if settings.Profile != "low-power" {
		return func() time.Duration { return settings.Interval }
	}
	saver := power.Saver{
		Normal:    settings.Interval,
		Slow:      settings.SlowInterval,
		LowCharge: float64(settings.LowCharge) / 100,
		Supplies:  power.SystemDir,
	}
	return func() time.Duration {
		alone := !n.hasNeighbour(func(p contact.Path) bool { return p.Transport == n.lan })
		return saver.Interval(time.Now(), alone)
	}
}

// hasNeighbour reports whether some node can be reached by a path of some kind.
func (n *Node) hasNeighbour(by func(contact.Path) bool) bool {
	neighbours, _ := n.contacts.Neighbours()
	return slices.ContainsFunc(neighbours, func(neighbour contact.Neighbour) bool {
		return slices.ContainsFunc(neighbour.Paths, by)
	})
}
