// Package stomp reads and writes the frames of STOMP 1.0, 1.1 and 1.2, and names the headers that JIMS adds.
//
//	COMMAND EOL (name ":" value EOL)* EOL body NUL EOL*
//
// A body runs to the first NUL unless content-length gives its size. Bodies are streamed in both directions.
package stomp

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Version is a protocol version. It decides how headers are escaped.
type Version string

// The versions, in an order that < respects.
const (
	V10 Version = "1.0"
	V11 Version = "1.1"
	V12 Version = "1.2"
)

// The commands.
const (
	Connect     = "CONNECT"
	Stomp       = "STOMP"
	Send        = "SEND"
	Subscribe   = "SUBSCRIBE"
	Unsubscribe = "UNSUBSCRIBE"
	Ack         = "ACK"
	Nack        = "NACK"
	Begin       = "BEGIN"
	Commit      = "COMMIT"
	Abort       = "ABORT"
	Disconnect  = "DISCONNECT"

	Connected = "CONNECTED"
	Message   = "MESSAGE"
	Receipt   = "RECEIPT"
	Error     = "ERROR"
)

// Header is one line of a frame, unescaped.
type Header struct{ Name, Value string }

// Frame is a command and its headers. The body travels apart, as a stream.
type Frame struct {
	Command string
	Headers []Header
}

// NewFrame makes a frame from names and values in turn, leaving out empty values.
func NewFrame(command string, namesAndValues ...string) Frame {
	f := Frame{Command: command}
	for i := 0; i+1 < len(namesAndValues); i += 2 {
		if namesAndValues[i+1] != "" {
			f.Add(namesAndValues[i], namesAndValues[i+1])
		}
	}
	return f
}

// Add appends a header.
func (f *Frame) Add(name, value string) { f.Headers = append(f.Headers, Header{name, value}) }

// Lookup returns the first header of that name, which is the one that counts.
func (f *Frame) Lookup(name string) (string, bool) {
	for _, h := range f.Headers {
		if h.Name == name {
			return h.Value, true
		}
	}
	return "", false
}

// Get returns the value under the first of the names that the frame has, or "".
func (f *Frame) Get(names ...string) string {
	for _, name := range names {
		if value, ok := f.Lookup(name); ok {
			return value
		}
	}
	return ""
}

// escapes reports whether a frame's headers are escaped. Those that settle the version never are.
func escapes(version Version, command string) bool {
	return version != V10 && command != Connect && command != Stomp && command != Connected
}

// Negotiate returns the highest version in an accept-version header. A client that sends none speaks 1.0.
func Negotiate(acceptVersion string) (best Version, ok bool) {
	if acceptVersion == "" {
		return V10, true
	}
	for offer := range strings.SplitSeq(acceptVersion, ",") {
		if v := Version(strings.TrimSpace(offer)); v == V10 || v == V11 || v == V12 {
			best = max(best, v)
		}
	}
	return best, best != ""
}

// HeartBeat is a heart-beat header: the shortest interval at which its sender can beat, and the one at which
// it wants to hear. Zero is never.
type HeartBeat struct{ Send, Hear time.Duration }

// ParseHeartBeat reads a heart-beat header; "" means none.
func ParseHeartBeat(header string) (HeartBeat, error) {
	if header == "" {
		return HeartBeat{}, nil
	}
	first, second, _ := strings.Cut(header, ",")
	send, sendErr := strconv.ParseUint(strings.TrimSpace(first), 10, 32)
	hear, hearErr := strconv.ParseUint(strings.TrimSpace(second), 10, 32)
	if sendErr != nil || hearErr != nil {
		return HeartBeat{}, fmt.Errorf(
			"heart-beat is %.40q; it must be two numbers of milliseconds, such as 10000,10000", header)
	}
	return HeartBeat{time.Duration(send) * time.Millisecond, time.Duration(hear) * time.Millisecond}, nil
}

func (h HeartBeat) String() string {
	return fmt.Sprintf("%d,%d", h.Send.Milliseconds(), h.Hear.Milliseconds())
}

// Agree returns the intervals at which h's side must send and may expect to hear.
func (h HeartBeat) Agree(peer HeartBeat) HeartBeat {
	slower := func(a, b time.Duration) time.Duration {
		if a == 0 || b == 0 {
			return 0
		}
		return max(a, b)
	}
	return HeartBeat{slower(h.Send, peer.Hear), slower(h.Hear, peer.Send)}
}
