package message

//go:generate msgp -io=false -tests=false
//msgp:limit arrays:65536 maps:256
//msgp:tuple Part Envelope

// Kind says what a message is for.
type Kind uint8

// The kinds. One that a node does not know is spread like a receipt and otherwise ignored.
const (
	KindTopic        Kind = 1
	KindQueue        Kind = 2
	KindReceipt      Kind = 3
	KindAnnouncement Kind = 4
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

// Announcement is the body of an announcement. The highest version replaces the others.
type Announcement struct {
	Version   uint64   `msg:"v"`
	Name      string   `msg:"n"`
	Interests []string `msg:"i,omitempty"`
}
