package radio

import (
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// wifi sends nl80211 commands about one interface.
type wifi struct {
	family uint16
	index  int
}

func openWifi(index int) (wifi, error) {
	family, err := netlink.GenlFamilyGet("nl80211")
	if err != nil {
		return wifi{}, err
	}
	return wifi{family.ID, index}, nil
}

// attributes are those of one reply, by type.
type attributes map[uint16][]byte

func parseAttributes(data []byte) attributes {
	found := attributes{}
	for len(data) >= unix.SizeofNlAttr {
		size := int(nl.NativeEndian().Uint16(data))
		kind := nl.NativeEndian().Uint16(data[2:])
		if size < unix.SizeofNlAttr || size > len(data) {
			break
		}
		found[kind&nl.NLA_TYPE_MASK] = data[unix.SizeofNlAttr:size]
		padded := (size + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1)
		data = data[min(len(data), padded):]
	}
	return found
}

// number returns a 32-bit attribute, or zero if there is none.
func (a attributes) number(kind uint16) uint32 {
	if len(a[kind]) != 4 {
		return 0
	}
	return nl.NativeEndian().Uint32(a[kind])
}

func number(kind int, value uint32) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(value)) }

func (w wifi) ask(command uint8, flags int, arguments ...*nl.RtAttr) (replies []attributes, err error) {
	request := nl.NewNetlinkRequest(int(w.family), flags)
	request.AddRawData([]byte{command, 0, 0, 0}) // the generic netlink header, with no version
	for _, argument := range append(arguments, number(unix.NL80211_ATTR_IFINDEX, uint32(w.index))) {
		request.AddRawData(argument.Serialize())
	}
	messages, err := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, message := range messages {
		replies = append(replies, parseAttributes(message[min(len(message), nl.SizeofGenlmsg):]))
	}
	return replies, err
}

func (w wifi) do(command uint8, arguments ...*nl.RtAttr) error {
	_, err := w.ask(command, unix.NLM_F_ACK, arguments...)
	return err
}

// state returns the interface's mode, and the network that it is in, if any.
func (w wifi) state() (mode uint32, ssid string, err error) {
	replies, err := w.ask(unix.NL80211_CMD_GET_INTERFACE, 0)
	for _, reply := range replies {
		mode = reply.number(unix.NL80211_ATTR_IFTYPE)
		ssid = string(reply[unix.NL80211_ATTR_SSID])
	}
	return mode, ssid, err
}

// cell returns the BSSID that the driver really uses, or nil while it has none.
func (w wifi) cell() net.HardwareAddr {
	networks, _ := w.ask(unix.NL80211_CMD_GET_SCAN, unix.NLM_F_DUMP) // a failure shows at the next check
	for _, network := range networks {
		bss := parseAttributes(network[unix.NL80211_ATTR_BSS])
		if bss.number(unix.NL80211_BSS_STATUS) == unix.NL80211_BSS_STATUS_IBSS_JOINED {
			return bss[unix.NL80211_BSS_BSSID]
		}
	}
	return nil
}

func (w wifi) setCountry(code string) error {
	return w.do(unix.NL80211_CMD_REQ_SET_REG, nl.NewRtAttr(unix.NL80211_ATTR_REG_ALPHA2, nl.ZeroTerminated(code)))
}

func (w wifi) setMode(mode uint32) error {
	return w.do(unix.NL80211_CMD_SET_INTERFACE, number(unix.NL80211_ATTR_IFTYPE, mode))
}

func (w wifi) stayAwake() error {
	return w.do(unix.NL80211_CMD_SET_POWER_SAVE, number(unix.NL80211_ATTR_PS_STATE, unix.NL80211_PS_DISABLED))
}

// tuned runs a command on a frequency at 802.11n rates, or at the older ones if the adapter has no others.
func (w wifi) tuned(command uint8, megahertz int, arguments ...*nl.RtAttr) (err error) {
	for _, width := range []uint32{unix.NL80211_CHAN_HT20, unix.NL80211_CHAN_NO_HT} {
		channel := []*nl.RtAttr{
			number(unix.NL80211_ATTR_WIPHY_FREQ, uint32(megahertz)),
			number(unix.NL80211_ATTR_WIPHY_CHANNEL_TYPE, width),
		}
		if err = w.do(command, append(channel, arguments...)...); err == nil {
			break
		}
	}
	return err
}

func (w wifi) joinIBSS(ssid string, megahertz int, cell net.HardwareAddr) error {
	arguments := []*nl.RtAttr{
		nl.NewRtAttr(unix.NL80211_ATTR_SSID, []byte(ssid)),
		nl.NewRtAttr(unix.NL80211_ATTR_FREQ_FIXED, nil),
	}
	if cell != nil {
		arguments = append(arguments, nl.NewRtAttr(unix.NL80211_ATTR_MAC, cell))
	}
	return w.tuned(unix.NL80211_CMD_JOIN_IBSS, megahertz, arguments...)
}

// joinMesh turns 802.11s forwarding off: the nodes route for themselves, and a neighbour must be one in range.
func (w wifi) joinMesh(id string, megahertz int) error {
	settings := nl.NewRtAttr(unix.NL80211_ATTR_MESH_CONFIG|unix.NLA_F_NESTED, nil)
	settings.AddRtAttr(unix.NL80211_MESHCONF_FORWARDING, nl.Uint8Attr(0))
	return w.tuned(unix.NL80211_CMD_JOIN_MESH, megahertz, nl.NewRtAttr(unix.NL80211_ATTR_MESH_ID, []byte(id)), settings)
}
