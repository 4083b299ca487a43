package sim

import (
	"encoding/binary"
	"math"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// The sizes, in bytes, that cannot be had by encoding a record. Tests in test/virtual hold them against real links and
// a real buffer.
const (
	// TCPSetupBytes is the IPv4 and TCP headers of the three segments that open a connection: two with the options
	// that Linux proposes, and one with only a timestamp.
	TCPSetupBytes = 60 + 60 + 52
	// NoiseBytes is the handshake without its two greetings: a version byte, and in each direction a length, an
	// ephemeral key, a static key and two tags.
	NoiseBytes = 1 + 2*(2+32+32+2*16)

	// recordContent is the most that one Noise record carries, and recordOverhead its length and its tag.
	recordContent  = 16 << 10
	recordOverhead = 2 + 16

	// symbolBytes is one symbol of a sketch.
	symbolBytes = 9

	// entryOverhead is what a buffer counts for a message beside its encoded record: the record's mark, length and
	// checksum, and its place in the index.
	entryOverhead = 12 + 96
)

// symbolsNeeded is the mean length of a sketch that reveals so many differences between two sets: about 1.7 symbols
// for each of a few, and 1.35 for each of very many.
func symbolsNeeded(differences int) int {
	const perDifference, perRoot = 1.35, 0.8
	d := float64(differences)
	return int(math.Ceil(float64(perDifference*d) + float64(perRoot*math.Sqrt(d))))
}

// sizer measures records by encoding them. It reuses its memory.
type sizer struct {
	encoded []byte
	oneByte [1]byte
	parcel  wire.Parcel
	offer   wire.Offer
	answer  wire.Answer
	alike   []*offer
	numbers seqset.Set
	singles []uint32
}

func (z *sizer) of(record msgp.Marshaler) int {
	z.encoded, _ = record.MarshalMsg(z.encoded[:0]) // These records always encode.
	z.singles = z.singles[:0]
	return len(z.encoded)
}

// placeholder stands in a record for a byte string that would be slow to copy.
func (z *sizer) placeholder(length int) []byte {
	return z.oneByte[:min(length, 1)]
}

// beyondPlaceholder is how much longer a record is with a byte string than with its placeholder.
func (z *sizer) beyondPlaceholder(length int) int {
	encodedLength := func(length int) int {
		z.encoded = msgp.AppendBytesHeader(z.encoded[:0], uint32(length))
		return len(z.encoded) + length
	}
	return encodedLength(length) - encodedLength(min(length, 1))
}

// framed adds a frame's length and type to the size of its record.
func framed(record int) int {
	const typeByte = 1
	var length [binary.MaxVarintLen64]byte
	return binary.PutUvarint(length[:], uint64(typeByte+record)) + typeByte + record
}

// handshake is all that comes before the first frame of a connection, in both directions.
func (z *sizer) handshake(caller, called *node) int {
	size := TCPSetupBytes + NoiseBytes
	for _, n := range []*node{caller, called} {
		size += z.of(&wire.Greeting{Epoch: firstEpoch, Negative: n.index%2 == 1}) // as half of all IDs are
	}
	return size
}

// spans encodes the numbers of some offered messages of one stream. They hold until a record has been measured.
func (z *sizer) spans(offers []*offer) []uint32 {
	if len(offers) == 1 {
		// Most groups are of one message. The span is its number, and then its length less one.
		z.singles = append(z.singles, offers[0].seq, 0)
		return z.singles[len(z.singles)-2:]
	}
	z.numbers.RemoveRange(seqset.Range{Last: math.MaxUint32})
	for _, o := range offers {
		z.numbers.Add(o.seq)
	}
	return z.numbers.Spans()
}

// answerFrame is the size of some verdicts. Those of one kind on one group, which come together, share an item.
func (z *sizer) answerFrame(answers []answer) int {
	z.answer.Items = z.answer.Items[:0]
	for len(answers) > 0 {
		item := wire.Item{Group: answers[0].group, Verdict: answers[0].verdict}
		z.alike = z.alike[:0]
		for len(answers) > 0 && answers[0].group == item.Group && answers[0].verdict == item.Verdict {
			z.alike = append(z.alike, answers[0].offer)
			answers = answers[1:]
		}
		item.Spans = z.spans(z.alike)
		z.answer.Items = append(z.answer.Items, item)
	}
	return framed(z.of(&z.answer))
}

// parcelFrame is the size of a message that is sent after another, or after nil.
func (w *world) parcelFrame(o *offer, before *envelope) int {
	z, p := &w.sizer, &w.sizer.parcel
	inline := w.samples.inlineSize(o.envelope)
	*p = wire.Parcel{
		Group: o.group, Seq: o.seq, Age: uint64((w.now - o.published).Milliseconds()) + 1, Copy: o.give,
		Body: z.placeholder(inline),
	}
	if before != nil {
		p.HeaderKeep = sharedBeginning(before.header, o.header)
		if before.batch == o.batch {
			p.ProofKeep = sharedBeginning(before.proof, o.proof)
		}
	}
	p.Header, p.Proof = o.header[p.HeaderKeep:], o.proof[p.ProofKeep:]
	return framed(z.of(p) + z.beyondPlaceholder(inline))
}

func sharedBeginning(a, b []byte) (length uint32) {
	for int(length) < min(len(a), len(b)) && a[length] == b[length] {
		length++
	}
	return length
}

func (z *sizer) chunkFrame(o *offer, index, length int64) int {
	chunk := wire.Chunk{Group: o.group, Seq: o.seq, Index: uint32(index), Data: z.placeholder(int(length))}
	return framed(z.of(&chunk) + z.beyondPlaceholder(int(length)))
}

func (z *sizer) chunkRequestFrame(o *offer, first int64) int {
	var missing seqset.Set
	missing.AddRange(seqset.Range{First: uint32(first), Last: uint32(piecesOf(o.size, message.ChunkSize) - 1)})
	return framed(z.of(&wire.ChunkRequest{Group: o.group, Seq: o.seq, Spans: missing.Spans()}))
}

func (z *sizer) sketchFrame(shelf wire.Shelf, symbols int) int {
	length := symbols * symbolBytes
	return framed(z.of(&wire.Sketch{Shelf: shelf, Symbols: z.placeholder(length)}) + z.beyondPlaceholder(length))
}

// storedSize is what a message counts against a buffer's limit.
func (w *world) storedSize(m *envelope) int64 {
	if w.options.BodiesOnly {
		return w.Messages[m.index].Size
	}
	z, inline := &w.sizer, w.samples.inlineSize(m)
	record := stored.Record{
		Arrived: int64(w.now), Deadline: int64(w.now + w.ttl),
		Envelope: message.Envelope{RawHeader: m.header, Proof: m.proof, Body: z.placeholder(inline)},
	}
	size := int64(entryOverhead + z.of(&record) + z.beyondPlaceholder(inline))
	if m.chunked() {
		size += m.size
	}
	return size
}
