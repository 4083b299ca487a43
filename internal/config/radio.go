package config

import (
	"net"
	"strings"
)

// Radio is the [radio] section.
type Radio struct {
	// The wifi interface that jimsd joins to the mesh, and then uses for beacons. With none, the radio is left alone.
	Interface string `key:"interface"`
	// ibss is ad-hoc wifi; mesh is 802.11s, for adapters that have it. The mode, ssid, channel and bssid must be the
	// same on every node.
	Mode string `key:"mode" default:"ibss" oneof:"ibss|mesh"`
	// The two-letter code of the country whose radio rules apply, such as GB. By default, the system's.
	Country string `key:"country"`
	// The name of the wifi network.
	SSID string `key:"ssid" default:"jims"`
	// The wifi channel. 1 to 11 are allowed nearly everywhere.
	Channel int `key:"channel" default:"1" min:"1" max:"177"`
	// The address that names the ad-hoc cell, or the word any. Nodes with the same fixed address hear each other as
	// soon as they meet. With any, their cells must first merge, which is slower.
	BSSID string `key:"bssid" default:"02:4a:49:4d:53:00"`
}

// Frequency returns the centre of the channel in MHz, or 0 if there is no such channel.
func (r *Radio) Frequency() int {
	c := r.Channel
	switch {
	case c >= 1 && c <= 13:
		return 2407 + 5*c
	case c == 14:
		return 2484
	case c >= 36 && c <= 64 && c%4 == 0,
		c >= 100 && c <= 144 && c%4 == 0,
		c >= 149 && c <= 177 && c%4 == 1:
		return 5000 + 5*c
	}
	return 0
}

// Cell returns the fixed BSSID, or nil for any.
func (r *Radio) Cell() net.HardwareAddr {
	cell, _ := net.ParseMAC(r.BSSID)
	return cell
}

// Validate checks what the tags cannot, and puts the country in capitals.
func (r *Radio) Validate() error {
	const maxInterfaceName, maxSSID = 15, 32
	r.Country = strings.ToUpper(r.Country)
	switch {
	case len(r.Interface) > maxInterfaceName || strings.ContainsFunc(r.Interface, isBarredFromInterface):
		return blame("interface", "%q is not the name of one interface, such as wlan0", r.Interface)
	case r.Country == "UK":
		return blame("country", "the code for the United Kingdom is GB")
	case r.Country != "" && !isCountryCode(r.Country):
		return blame("country", "%q is not a two-letter code such as GB or US", r.Country)
	case r.SSID == "" || len(r.SSID) > maxSSID:
		return blame("ssid", "it must have 1 to %d bytes", maxSSID)
	case r.Frequency() == 0:
		return blame("channel", "there is no channel %d; choose 1 to 14, or one such as 36, 40 or 149 on 5 GHz",
			r.Channel)
	case !strings.EqualFold(r.BSSID, "any") && !isUnicast(r.Cell()):
		return blame("bssid", "%q is neither any nor a unicast address such as 02:4a:49:4d:53:00", r.BSSID)
	}
	return nil
}

func isBarredFromInterface(c rune) bool { return c <= ' ' || strings.ContainsRune("/:,;", c) }

func isCountryCode(text string) bool {
	return len(text) == 2 && !strings.ContainsFunc(text, func(c rune) bool { return c < 'A' || c > 'Z' })
}

func isUnicast(address net.HardwareAddr) bool {
	const groupBit = 1
	return len(address) == 6 && address[0]&groupBit == 0 && address.String() != "00:00:00:00:00:00"
}
