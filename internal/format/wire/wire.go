// Package wire declares what nodes say to each other, apart from the code that says it so that the generated methods
// are not part of any public package. docs/formats.md describes each record; a reader ignores fields that it
// does not know.
package wire

import (
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

//go:generate msgp -io=false -tests=false
// The array limit bounds byte strings too, so lists have tighter ones of their own.
//msgp:limit arrays:131072 maps:64
//msgp:tuple Group Item Shelves

// Shelf is a class of messages that is compared by itself.
type Shelf uint8

// The shelves.
const (
	Control    Shelf = 0 // receipts and announcements
	Data       Shelf = 1 // topic and queue messages
	ShelfCount       = 2
)

// Shelves summarises the messages on each shelf.
type Shelves struct {
	Digests [2]uint64 // the XOR of their keys
	Counts  [2]uint32
}

// Standing is what routing wants to know of a node.
type Standing struct {
	Sociable bool    `msg:"s,omitempty"`
	Score    float32 `msg:"c,omitempty"`
	Hint     uint64  `msg:"h,omitempty"`
	Topics   []byte  `msg:"t,omitempty"` // a topic.Filter
	// Uplink is 1 on a node that is on the overlay, 2 beside one, and so on. It is 0 if none is near.
	Uplink uint8 `msg:"u,omitempty"`
}

// Beacon is what a node broadcasts.
type Beacon struct {
	Node     [32]byte  `msg:"n"`
	Epoch    uint64    `msg:"e"`
	Counter  uint64    `msg:"k"` // rises with each beacon of an epoch
	Port     uint16    `msg:"p"` // for exchanges on TCP
	Interval uint32    `msg:"i"` // milliseconds until the next, at most
	Digests  [2]uint64 `msg:"d"`
	Standing Standing  `msg:"r"`
	// Datagrams is the UDP port on which it takes streams. The first release has none.
	Datagrams uint16 `msg:"u,omitempty"`
	// Direct is set on a beacon that is sent to one address, and not broadcast.
	Direct bool `msg:"o,omitempty"`
	// Answer is set on such a beacon if it is sent only because the other node sends them.
	Answer bool `msg:"a,omitempty"`
	// First is set on the first beacon since its interface came up. The node knows of no neighbour there.
	First bool `msg:"f,omitempty"`
	// Bulletin is there if the node takes messages from beacons.
	Bulletin *Bulletin `msg:"b,omitempty"`
}

// Bulletin is the part of a beacon by which short messages cross a crowd without contacts.
type Bulletin struct {
	// Parcels are aired messages, as a TightWriter writes them.
	Parcels []byte `msg:"m,omitempty"`
	// Has lists the aired messages that the node has lately dealt with: the last 4 bytes of each one's key.
	Has []byte `msg:"h,omitempty"`
	// Hears lists its neighbours: the last 2 bytes of each one's key. It is sent now and then.
	Hears []byte `msg:"n,omitempty"`
}

// Abilities are what a node reads beyond the first release's exchange. Each is used only if both ends have it.
type Abilities uint32

// The abilities.
const (
	// ReadsTight is for parcels as a TightWriter writes them.
	ReadsTight Abilities = 1 << iota
	// ReadsSlices is for chunks in slices, bodies apart from their parcels, and partial and eager offers.
	ReadsSlices
	// ReadsPacked is for compressed frames.
	ReadsPacked

	// AllAbilities are those of this release.
	AllAbilities = ReadsTight | ReadsSlices | ReadsPacked
)

// Has reports whether an ability is among them.
func (a Abilities) Has(ability Abilities) bool { return a&ability != 0 }

// Greeting is the payload of each handshake message.
type Greeting struct {
	Epoch uint64 `msg:"e"`
	// Negative is the one bit of the sender's ID that its static key does not give.
	Negative  bool      `msg:"n,omitempty"`
	Abilities Abilities `msg:"a,omitempty"`
}

// Profile is what a peer needs to choose its offers.
type Profile struct {
	Standing Standing      `msg:"r"`
	Room     evict.Summary `msg:"b"`
	Gossip   []byte        `msg:"g,omitempty"`
	// Epochs are the latest two of the peer's epochs that the sender holds messages of. If the peer does not know them,
	// another device is using its identity.
	Epochs []uint64 `msg:"e,omitempty,limit=16"`
	// Dropped changes when the sender has dropped messages that it wants, so that the peer offers them again.
	Dropped uint32 `msg:"d,omitempty"`
}

// Hello opens an exchange.
type Hello struct {
	// Version is the newest that the sender speaks, and Oldest the oldest. Both sides use the lower Version.
	Version uint8   `msg:"v"`
	Oldest  uint8   `msg:"o"`
	Shelves Shelves `msg:"s"`
	Profile []byte  `msg:"p"`
}

// Offer names messages that the sender would give. Its groups are numbered on from those of earlier offers.
type Offer struct {
	Groups []Group `msg:"g,omitempty,limit=2048"`
	// More is set while the sender is still comparing, so that the peer does not hang up.
	More bool `msg:"m,omitempty"`
	// Partial is set if the messages are long ones that the sender is itself still fetching.
	Partial bool `msg:"p,omitempty"`
	// Eager is set if it is of one urgent message, which follows without waiting to be asked for.
	Eager bool `msg:"e,omitempty"`
}

// Group is offered messages of one stream.
type Group struct {
	Stream [12]byte
	Rank   uint32
	Lane   uint8
	Spans  []uint32 `msg:",limit=2048"`
}

// Verdict is a word on an offered message.
type Verdict uint8

// The verdicts. A giver treats one that it does not know as Refused.
const (
	Want    Verdict = 1 // send it
	Held    Verdict = 2 // I have it, or had it and am done with it
	Stored  Verdict = 3 // what you sent is on my disk
	Refused Verdict = 4 // I will not keep it
	Damaged Verdict = 5 // the NACK: send it again
	Gone    Verdict = 6 // from the giver: it will not come
	Busy    Verdict = 7 // never sent
)

// Answer carries verdicts.
type Answer struct {
	Items []Item `msg:"i,limit=2048"`
}

// Item is one verdict on some of a group.
type Item struct {
	Group   uint32
	Verdict Verdict
	Spans   []uint32 `msg:",limit=2048"`
}

// Parcel is a message. Each Keep counts the leading bytes to take from the same field of the parcel before.
type Parcel struct {
	Group      uint32       `msg:"g,omitempty"`
	Seq        uint32       `msg:"s"`
	Age        uint64       `msg:"a"` // milliseconds
	Copy       routing.Copy `msg:"c"`
	HeaderKeep uint32       `msg:"H,omitempty"`
	Header     []byte       `msg:"h,omitempty,zerocopy"`
	ProofKeep  uint32       `msg:"P,omitempty"`
	Proof      []byte       `msg:"p,omitempty,zerocopy"`
	MetaKeep   uint32       `msg:"M,omitempty"`
	Meta       []byte       `msg:"m,omitempty,zerocopy"`
	Body       []byte       `msg:"b,omitempty,zerocopy"`
}

// ChunkRequest asks for the chunks of a parcel that are missing or came damaged.
type ChunkRequest struct {
	Group uint32   `msg:"g"`
	Seq   uint32   `msg:"s"`
	Spans []uint32 `msg:"r,limit=2048"`
	// Have is how many bytes of the first of them came in an earlier contact.
	Have uint32 `msg:"h,omitempty"`
}

// Chunk is a piece of a long body, or a slice of one.
type Chunk struct {
	Group uint32 `msg:"g"`
	Seq   uint32 `msg:"s"`
	Index uint32 `msg:"i"`
	Data  []byte `msg:"d,zerocopy"`
	// Offset is where in the chunk a slice begins.
	Offset uint32 `msg:"o,omitempty"`
}

// SketchRequest asks for coded symbols of a shelf. From is 0 to begin, which fixes the shelf's contents and the salt.
// One that asks for none ends the sketch.
type SketchRequest struct {
	Shelf Shelf  `msg:"s"`
	Salt  uint32 `msg:"x,omitempty"`
	From  uint32 `msg:"f,omitempty"`
	To    uint32 `msg:"t,omitempty"`
}

// Sketch answers a SketchRequest.
type Sketch struct {
	Shelf   Shelf  `msg:"s"`
	Symbols []byte `msg:"y,zerocopy"`
}
