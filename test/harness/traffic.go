package harness

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ethernetHeader is the bytes of a frame that an interface counts and nftables does not.
const ethernetHeader = 14

// Frames counts some frames, and their bytes with all headers.
type Frames struct{ Count, Bytes int64 }

func (f Frames) since(earlier Frames) Frames {
	return Frames{f.Count - earlier.Count, f.Bytes - earlier.Bytes}
}

func (f Frames) airtime(perFrame time.Duration, bitsPerSecond float64) time.Duration {
	bits := 8 * float64(f.Bytes-ethernetHeader*f.Count)
	return time.Duration(f.Count)*perFrame + time.Duration(bits/bitsPerSecond*float64(time.Second))
}

// Traffic is what nodes have put on the air, heard or not. A broadcast counts once.
type Traffic struct{ Broadcast, Unicast Frames }

// Since returns what was sent after an earlier count.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{t.Broadcast.since(earlier.Broadcast), t.Unicast.since(earlier.Unicast)}
}

// Bytes counts the bytes of both kinds of frame.
func (t Traffic) Bytes() int64 { return t.Broadcast.Bytes + t.Unicast.Bytes }

// Airtime calculates how long the traffic would occupy 2.4 GHz ad-hoc wifi, with no collisions, retries or aggregation.
// A Pi broadcasts at 1 Mbit/s, and unicast is taken to go at 24.
func (t Traffic) Airtime() time.Duration {
	// These cover the wait for a turn, the preamble, wifi's headers and, for unicast, wifi's acknowledgement. With them
	// a 250 B broadcast takes 2.8 ms, and a full TCP segment with half an acknowledgement 0.94 ms.
	const perBroadcast, perUnicast = 800 * time.Microsecond, 290 * time.Microsecond
	return t.Broadcast.airtime(perBroadcast, 1e6) + t.Unicast.airtime(perUnicast, 24e6)
}

var counterFigures = regexp.MustCompile(`packets (\d+) bytes (\d+)`)

func (f *Field) counter(name string) Frames {
	f.t.Helper()
	figures := counterFigures.FindStringSubmatch(f.Air.Run("nft", "list", "counter", "bridge", "radio", name))
	count, _ := strconv.ParseInt(figures[1], 10, 64)
	bytes, _ := strconv.ParseInt(figures[2], 10, 64)
	return Frames{count, bytes + ethernetHeader*count}
}

// Sent counts what all the nodes have sent, beacons and ARP included, but not what a full queue dropped.
func (f *Field) Sent() Traffic {
	f.t.Helper()
	return Traffic{Broadcast: f.counter("broadcast"), Unicast: f.counter("unicast")}
}

// UnicastBytes counts the bytes of the IP packets that have crossed the field and were not broadcast, with their
// Ethernet headers.
func (f *Field) UnicastBytes() int64 {
	f.t.Helper()
	return f.counter("crossed").Bytes
}

// TCPBytes counts the part of those that is TCP.
func (f *Field) TCPBytes() int64 {
	f.t.Helper()
	return f.counter("tcpbytes").Bytes
}

// FallsQuiet waits until only broadcasts have crossed the field for a while, and reports whether that came in time.
func (f *Field) FallsQuiet(limit time.Duration) bool {
	f.t.Helper()
	// A node with something left to exchange calls at its neighbour's next beacon, so the spell spans several.
	const spell, pause = 3 * time.Second, 250 * time.Millisecond
	deadline := time.Now().Add(limit)
	count, changed := f.UnicastBytes(), time.Now()
	for time.Since(changed) < spell {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
		if latest := f.UnicastBytes(); latest != count {
			count, changed = latest, time.Now()
		}
	}
	return true
}

// SentBytes reads the transmit counter of a node's interface.
func (n *Node) SentBytes() int64 {
	n.T.Helper()
	text := n.Namespace.Run("cat", "/sys/class/net/"+Interface+"/statistics/tx_bytes")
	count, _ := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	return count
}
