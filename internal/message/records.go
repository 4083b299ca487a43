package message

//go:generate msgp -io=false -tests=false
//msgp:limit arrays:65536 maps:256
//msgp:tuple Part Envelope Run Line

// Kind says what a message is for.
type Kind uint8

// The kinds. One that a node does not know is spread like a receipt and otherwise ignored.
const (
	KindTopic        Kind = 1
	KindQueue        Kind = 2
	KindReceipt      Kind = 3
	KindAnnouncement Kind = 4
	KindPageReceipt  Kind = 5
	KindRefusal      Kind = 6
	KindReceiptSheet Kind = 7
)

// Header is the signed description of a message. Fields that seldom change come first, because an exchange sends
// only what differs from the header before.
type Header struct {
	Version    uint8    `msg:"v"`
	Kind       Kind     `msg:"k"`
	Origin     [32]byte `msg:"o"`
	Epoch      uint64   `msg:"e"`
	Name       string   `msg:"d,omitempty"`
	Node       []byte   `msg:"n,omitempty"`
	SealingKey []byte   `msg:"x,omitempty"` // the origin's one-run X25519 key, when the content is sealed
	Priority   uint8    `msg:"p"`
	Transient  bool     `msg:"m,omitempty"` // not persistent
	Session    *Session `msg:"g,omitempty"`
	TTL        uint64   `msg:"l"` // milliseconds
	Size       uint32   `msg:"z"` // of the body as it travels
	Timestamp  int64    `msg:"t"` // the origin's wall clock in Unix milliseconds; shown, never relied on
	Serial     uint32   `msg:"r"` // order among all of the origin's messages in this epoch
	Seq        uint32   `msg:"s"`
	Salt       []byte   `msg:"a,omitempty"`
	// Source is set on a message that a gateway took from a provider. Those with the same one are one message.
	Source []byte `msg:"u,omitempty"`
	// Previous names the batch that has the message before this one in its stream, if that is another batch.
	Previous []byte `msg:"b,omitempty"`
}

// Session describes a group of messages that is shown whole or not at all. Each member carries it.
type Session struct {
	Timeout  uint64 `msg:"t"` // milliseconds from the first member's arrival
	Priority uint8  `msg:"p"` // the highest of its members'; they all travel and queue at this one
	Parts    []Part `msg:"d"`
	// Sizes has the bytes of each part's properties and bodies. The first release leaves it out.
	Sizes []uint64 `msg:"z,omitempty"`
}

// Part is the members of a session that go to one destination; their numbers are consecutive.
type Part struct {
	Name  string
	Node  []byte // empty for a topic
	First uint32
	Count uint32
}

// Envelope is a message as it is stored and relayed. Its fields stay as the origin encoded them,
// so what a newer origin adds survives an older carrier.
type Envelope struct {
	RawHeader []byte `msg:",zerocopy"`
	Proof     []byte `msg:",zerocopy"`
	Meta      []byte `msg:",zerocopy"` // an encoded Meta, sealed if the message is
	Body      []byte `msg:",zerocopy"` // the body, or its chunks' hashes when it is longer than a chunk
}

// Meta is what a program said about a message.
type Meta struct {
	Properties []string `msg:"p"` // names and values in turn
}

// Receipt is the body of a receipt: every message of one stream that has reached the signer.
type Receipt struct {
	Stem  [12]byte `msg:"s"`
	Queue bool     `msg:"q,omitempty"`
	Spans []uint32 `msg:"r"`
}

// PageSpan is how many serials a PageReceipt covers.
const PageSpan = 4096

// PageReceipt is the body of a receipt for many streams at once. It names, by their serials, every message on one
// page of an origin's epoch that has reached the signer. For a queue message it counts only if the signer is its node.
type PageReceipt struct {
	Origin [32]byte `msg:"o"`
	Epoch  uint64   `msg:"e"`
	Page   uint32   `msg:"g"`
	Spans  []uint32 `msg:"r"`
}

// ReceiptSheet is the body of a receipt for several streams of topic messages.
type ReceiptSheet struct {
	Lines []Line `msg:"l"`
}

// Line is every message of one stream that has reached a sheet's signer.
type Line struct {
	Stream [12]byte
	Spans  []uint32
}

// Refusal is the body of a node's word that it wants some of an origin's messages and cannot take them.
type Refusal struct {
	Origin [32]byte `msg:"o"`
	Epoch  uint64   `msg:"e"`
	// Spans has the serials of messages that must wait until there is room.
	Spans []uint32 `msg:"r,omitempty"`
	// Never has a session, or one message, that takes at least Size bytes and can never fit a buffer of Limit bytes.
	Never []Run  `msg:"n,omitempty"`
	Size  uint64 `msg:"z,omitempty"`
	Limit uint64 `msg:"l,omitempty"`
	// RolledBack has the signer's part of a session that timed out there incomplete.
	RolledBack []Run `msg:"t,omitempty"`
}

// Run is consecutive messages of one stream.
type Run struct {
	Stream [12]byte
	First  uint32
	Count  uint32
}

// Announcement is the body of an announcement. The highest version replaces the others.
type Announcement struct {
	Version   uint64   `msg:"v"`
	Name      string   `msg:"n"`
	Interests []string `msg:"i,omitempty"`
	// ReadsPages is set by a node that understands a PageReceipt.
	ReadsPages bool `msg:"p,omitempty"`
	// ReadsSheets is set by one that understands a ReceiptSheet.
	ReadsSheets bool `msg:"s,omitempty"`
	// Disowned are epochs whose store the node has lost. Its receipts from them no longer count for topic messages.
	Disowned []uint64 `msg:"x,omitempty"`
}
