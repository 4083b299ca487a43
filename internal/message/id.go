package message

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/jims-mesh/jims/internal/message/identity"
)

// StreamID names the messages that one run of one node sends to one destination. It is a hash of those three,
// so no node can number its messages as another's.
type StreamID [12]byte

// ID names a message for good.
type ID struct {
	Stream StreamID
	Seq    uint32 // from 1, without gaps
}

func (id ID) String() string {
	return hex.EncodeToString(id.Stream[:]) + "-" + strconv.FormatUint(uint64(id.Seq), 10)
}

// ParseID reads the form that String writes.
func ParseID(s string) (ID, error) {
	stream, seq, _ := strings.Cut(s, "-")
	raw, streamErr := hex.DecodeString(stream)
	n, seqErr := strconv.ParseUint(seq, 10, 32)
	if streamErr != nil || seqErr != nil || len(raw) != len(StreamID{}) {
		return ID{}, fmt.Errorf("%q is not a message ID: "+
			"one looks like 3f9a0c5e71b2d4869e07a1c3-42, as `jims outbox` shows", s)
	}
	return ID{StreamID(raw), uint32(n)}, nil
}

// Key is a well-mixed 64-bit hash of the ID, for digests and sketches.
func (id ID) Key() uint64 {
	low := uint64(binary.BigEndian.Uint32(id.Stream[8:]))<<32 | uint64(id.Seq)
	return Mix(binary.BigEndian.Uint64(id.Stream[:]) ^ Mix(low))
}

// Mix is the SplitMix64 finaliser, a permutation in which every input bit affects every output bit.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Route is what the messages of a stream share.
type Route struct {
	Kind   Kind
	Origin identity.ID
	Epoch  identity.Epoch
	Name   string      // the topic or queue
	Node   identity.ID // where the queue is; zero for other kinds
}

// Stem is the stream's ID before it is bound to a queue's node.
func (r Route) Stem() StreamID {
	input := append(make([]byte, 0, 128), "jims stream"...)
	input = append(append(input, byte(r.Kind)), r.Origin[:]...)
	input = append(binary.BigEndian.AppendUint64(input, uint64(r.Epoch)), r.Name...)
	sum := sha256.Sum256(input)
	return StreamID(sum[:])
}

// Stream returns the ID of the route's stream.
func (r Route) Stream() StreamID {
	if r.Kind == KindQueue {
		return r.Stem().At(r.Node)
	}
	return r.Stem()
}

// At binds a stem to a queue's node. A receipt names the stem and is bound to its signer, so a receipt signed by
// any other node names a stream that does not exist.
func (stem StreamID) At(node identity.ID) StreamID {
	sum := sha256.Sum256(append(append([]byte("jims queue"), stem[:]...), node[:]...))
	return StreamID(sum[:])
}
