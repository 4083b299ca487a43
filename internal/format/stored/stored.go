// Package stored declares the records that a node keeps on disk, apart from the code that uses them so that their
// generated methods are not part of any public package. Times are nanoseconds on the node's own clock.
package stored

import (
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

//go:generate msgp -io=false -tests=false
//msgp:limit arrays:65536 maps:256

// Record is a message in a segment file. It repeats the entry's times so that it can stand alone after damage.
type Record struct {
	Arrived  int64            `msg:"a"`
	Deadline int64            `msg:"d"`
	Envelope message.Envelope `msg:"m"`
}

// Entry is a message's place and state.
type Entry struct {
	Segment  uint32       `msg:"g"`
	Offset   uint32       `msg:"o"`
	Length   uint32       `msg:"n"`
	Arrived  int64        `msg:"a"`
	Deadline int64        `msg:"d"`
	Lifetime uint32       `msg:"l"` // seconds
	Serial   uint32       `msg:"r"`
	BodySize uint32       `msg:"z"`
	Priority uint8        `msg:"p"`
	Flags    uint16       `msg:"f,omitempty"`
	Copy     routing.Copy `msg:"c"`
	// Holds has two numbers for each hold: its backlog, and then twice its tries, plus one once it has been shown.
	Holds []uint32 `msg:"h,omitempty"`
	// Letters is empty, or has three numbers for each hold: why it is a dead letter, the backlog that it came from, and
	// how many seconds it outlasts the Deadline.
	Letters []uint32 `msg:"x,omitempty"`
	Marks   uint8    `msg:"k,omitempty"`
}

// Route is what a stream's messages share.
type Route struct {
	Kind   uint8    `msg:"k"`
	Origin [32]byte `msg:"o"`
	Epoch  uint64   `msg:"e"`
	Name   string   `msg:"d"`
	Node   [32]byte `msg:"n"`
	// Sent has the spans that have begun to leave their origin, beside those whose entries say so.
	Sent []uint32 `msg:"s,omitempty"`
}

// History is the fates of a page of a stream's numbers.
type History struct {
	Fates   [][]uint32 `msg:"f"` // the spans that were delivered, expired and cancelled
	Touched int64      `msg:"t"`
	Here    bool       `msg:"h,omitempty"`
	Own     *Route     `msg:"o,omitempty"`
	// AliveUntil is the latest deadline of the messages that were delivered here and have copies elsewhere.
	AliveUntil int64 `msg:"u,omitempty"`
}

// Durable is a durable subscription.
type Durable struct {
	ClientID string `msg:"c,omitempty"`
	Name     string `msg:"n,omitempty"`
	Pattern  string `msg:"p,omitempty"`
	Selector string `msg:"s,omitempty"`
	NoLocal  bool   `msg:"l,omitempty"`
}

// Learned is what routing and sociability know.
type Learned struct {
	At          int64   `msg:"t"`
	Policy      string  `msg:"p"`
	Snapshot    []byte  `msg:"r"`
	Sociability float64 `msg:"s"`
	// LastMet is when a neighbour was last heard, and Gaps are the latest long times without one.
	LastMet int64   `msg:"m,omitempty"`
	Gaps    []int64 `msg:"g,omitempty"`
}

// Incidents are the past events that the node still shows as problems.
type Incidents struct {
	All []Incident `msg:"i"`
}

// Incident is one kind of past event.
type Incident struct {
	Code   string `msg:"c"`
	Cause  string `msg:"w"`
	Remedy string `msg:"r"`
	Count  uint64 `msg:"n"`
	At     int64  `msg:"t"`
}

// Silent is a subscriber whose announcement has expired.
type Silent struct {
	Name      string   `msg:"n"`
	Interests []string `msg:"i"`
	Until     int64    `msg:"t"`
}

// Unheard counts the topic messages that left the buffer having reached no subscriber but one on their own origin.
type Unheard struct {
	Topics map[string]UnheardTopic `msg:"t"`
}

// UnheardTopic is how many of those one topic has had, and when the latest left.
type UnheardTopic struct {
	Count uint32 `msg:"n"`
	At    int64  `msg:"t"`
}
