package config

import (
	"net"
	"strings"
)

// Radio is the [radio] section.
type Radio struct {
	Interface string `key:"interface" doc:"The wifi interface that jimsd joins to the mesh, and then uses for beacons. With none, the radio is left alone."`
	Mode      string `key:"mode" default:"ibss" oneof:"ibss|mesh" doc:"Ad-hoc (IBSS), or 802.11s for adapters that have it. The same on every node, as are the SSID, channel and BSSID."`
	Country   string `key:"country" doc:"The two-letter code of the country whose radio rules apply, such as GB. By default, the system's."`
	SSID      string `key:"ssid" default:"jims" doc:"The name of the wifi network."`
	Channel   int    `key:"channel" default:"1" min:"1" max:"177" doc:"The wifi channel. 1 to 11 are allowed nearly everywhere."`
	BSSID     string `key:"bssid" default:"02:4a:49:4d:53:00" doc:"The ad-hoc cell. Nodes with a fixed one hear each other as soon as they meet; with any, their cells must first merge."`
}

// Frequency returns the centre of the channel in MHz, or 0 if there is no such channel.
func (r *Radio) Frequency() int {
	switch c := r.Channel; {
	case c >= 1 && c <= 13:
		return 2407 + 5*c
	case c == 14:
		return 2484
	case (c >= 36 && c <= 64 || c >= 100 && c <= 144) && c%4 == 0, c >= 149 && c <= 177 && c%4 == 1:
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
	switch cell := r.Cell(); {
	case len(r.Interface) > maxInterfaceName || strings.ContainsFunc(r.Interface, func(c rune) bool { return c <= ' ' || strings.ContainsRune("/:,;", c) }):
		return blame("interface", "%q is not the name of one interface, such as wlan0", r.Interface)
	case r.Country == "UK":
		return blame("country", "the code for the United Kingdom is GB")
	case r.Country != "" && (len(r.Country) != 2 || strings.ContainsFunc(r.Country, func(c rune) bool { return c < 'A' || c > 'Z' })):
		return blame("country", "%q is not a two-letter code such as GB or US", r.Country)
	case r.SSID == "" || len(r.SSID) > maxSSID:
		return blame("ssid", "it must have 1 to %d bytes", maxSSID)
	case r.Frequency() == 0:
		return blame("channel", "there is no channel %d; choose 1 to 14, or one such as 36, 40 or 149 on 5 GHz", r.Channel)
	case !strings.EqualFold(r.BSSID, "any") && (len(cell) != 6 || cell[0]&1 != 0 || cell.String() == "00:00:00:00:00:00"):
		return blame("bssid", "%q is neither any nor a unicast address such as 02:4a:49:4d:53:00", r.BSSID)
	}
	return nil
}
