package antientropy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

type frameType byte

// The frames. One of an unknown type is skipped.
const (
	pingFrame          frameType = 0
	helloFrame         frameType = 1
	profileFrame       frameType = 2
	offerFrame         frameType = 3
	answerFrame        frameType = 4 // from a taker
	withdrawalFrame    frameType = 5 // from a giver: an answer whose verdicts are Gone
	parcelFrame        frameType = 6
	chunkRequestFrame  frameType = 7
	chunkFrame         frameType = 8
	sketchRequestFrame frameType = 9
	sketchFrame        frameType = 10
	tightFrame         frameType = 11 // a parcel
	packedFrame        frameType = 12 // other frames
)

// Limits that both sides keep to.
const (
	maxFrame = message.MaxEnvelope + 1024
	// maxRanges is the most in one group or verdict.
	maxRanges = 1024
	// maxOpenGroups and maxOpenRanges bound what is offered and not yet settled.
	maxOpenGroups = 1024
	maxOpenRanges = 8 * maxRanges
	// maxRangesInFrame is how many make an offer or an answer full, so that the next frame is begun.
	maxRangesInFrame = 2 * maxRanges
	// maxUploads is how many long messages a giver has under way at once, and maxDownloads how many with those that
	// have overtaken them.
	maxUploads, maxDownloads = 4, 8
	// maxSymbolsAsked is the most in one sketch frame.
	maxSymbolsAsked = 8192
)

var (
	errProtocol   = errors.New("the peer broke the protocol")
	errNotReading = protocolError("it sends without reading")
)

func protocolError(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errProtocol, fmt.Sprintf(format, args...))
}

// frame is one that waits to be written.
type frame struct {
	kind   frameType
	record msgp.Marshaler
}

// byteSource is a stream, or what a packed frame holds.
type byteSource interface {
	io.Reader
	io.ByteReader
}

// readFrame calls progress whenever some of a frame other than a ping has come, since on a slow link one takes long.
func readFrame(in byteSource, progress func()) (frameType, []byte, error) {
	length, err := binary.ReadUvarint(in)
	if err != nil {
		return 0, nil, err
	}
	if length == 0 || length > maxFrame {
		return 0, nil, protocolError("a frame of %d bytes", length)
	}
	content := make([]byte, length)
	for rest := content; len(rest) > 0; {
		n, err := in.Read(rest)
		rest = rest[n:]
		if n > 0 && frameType(content[0]) != pingFrame {
			progress()
		}
		if err != nil && len(rest) > 0 {
			return 0, nil, err
		}
	}
	return frameType(content[0]), content[1:], nil
}

// pieces cuts a set into sets of at most maxRanges ranges.
func pieces(set seqset.Set) (cut []seqset.Set) {
	for ranges := range slices.Chunk(set.Ranges(), maxRanges) {
		cut = append(cut, set.Within(seqset.Range{First: ranges[0].First, Last: ranges[len(ranges)-1].Last}))
	}
	return cut
}

// verdicts gathers items for an answer or a withdrawal.
type verdicts struct {
	order []verdictKey
	seqs  map[verdictKey]*seqset.Set
}

type verdictKey struct {
	group   uint32
	verdict wire.Verdict
}

func (v *verdicts) of(group uint32, verdict wire.Verdict) *seqset.Set {
	key := verdictKey{group, verdict}
	if v.seqs[key] == nil {
		if v.seqs == nil {
			v.seqs = map[verdictKey]*seqset.Set{}
		}
		v.seqs[key] = new(seqset.Set)
		v.order = append(v.order, key)
	}
	return v.seqs[key]
}

// drain returns the frames that carry what has gathered.
func (v *verdicts) drain(kind frameType) (frames []frame) {
	var answer *wire.Answer
	ranges := 0
	for _, key := range v.order {
		for _, piece := range pieces(*v.seqs[key]) {
			ranges += len(piece.Ranges())
			if answer == nil || ranges > maxRangesInFrame {
				answer = new(wire.Answer)
				ranges = len(piece.Ranges())
				frames = append(frames, frame{kind, answer})
			}
			answer.Items = append(answer.Items, wire.Item{Group: key.group, Verdict: key.verdict, Spans: piece.Spans()})
		}
	}
	*v = verdicts{}
	return frames
}
