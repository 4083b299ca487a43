package antientropy

import (
	"bufio"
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
	// maxUploads is how many long messages a giver has under way at once.
	maxUploads = 4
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

type frameWriter struct {
	out     *bufio.Writer
	scratch []byte
}

func (w *frameWriter) write(f frame) (err error) {
	w.scratch = append(w.scratch[:0], byte(f.kind))
	if f.record != nil {
		if w.scratch, err = f.record.MarshalMsg(w.scratch); err != nil {
			return err
		}
	}
	length := binary.AppendUvarint(w.out.AvailableBuffer(), uint64(len(w.scratch)))
	_, _ = w.out.Write(length) // the next write repeats any error
	_, err = w.out.Write(w.scratch)
	return err
}

func readFrame(in *bufio.Reader) (frameType, []byte, error) {
	length, err := binary.ReadUvarint(in)
	if err != nil {
		return 0, nil, err
	}
	if length == 0 || length > maxFrame {
		return 0, nil, protocolError("a frame of %d bytes", length)
	}
	content := make([]byte, length)
	if _, err := io.ReadFull(in, content); err != nil {
		return 0, nil, err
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

// shortener sends each of a parcel's header, proof and meta as a difference from the parcel before.
// Messages of one stream and batch share most of all three.
type shortener struct{ header, proof, meta []byte }

// shorten returns how many leading bytes next shares with last, and the rest of next, which then replaces last.
func shorten(last *[]byte, next []byte) (keep uint32, rest []byte) {
	n := 0
	for n < len(*last) && n < len(next) && (*last)[n] == next[n] {
		n++
	}
	*last = next
	return uint32(n), next[n:]
}

// restore undoes shorten, leaving the result in last. It reports false if the lengths are impossible.
func restore(last *[]byte, keep uint32, rest []byte) bool {
	if uint64(keep) > uint64(len(*last)) || int(keep)+len(rest) > maxFrame {
		return false
	}
	*last = slices.Concat((*last)[:keep], rest)
	return true
}

func (s *shortener) pack(group uint32, parcel Parcel) *wire.Parcel {
	p := &wire.Parcel{
		Group: group,
		Seq:   parcel.Seq,
		Age:   uint64(max(parcel.Age, 0).Milliseconds()) + 1,
		Copy:  parcel.Copy,
		Body:  parcel.Body,
	}
	p.HeaderKeep, p.Header = shorten(&s.header, parcel.RawHeader)
	p.ProofKeep, p.Proof = shorten(&s.proof, parcel.Proof)
	p.MetaKeep, p.Meta = shorten(&s.meta, parcel.Meta)
	return p
}

func (s *shortener) unpack(p *wire.Parcel) (message.Envelope, error) {
	restored := restore(&s.header, p.HeaderKeep, p.Header) &&
		restore(&s.proof, p.ProofKeep, p.Proof) &&
		restore(&s.meta, p.MetaKeep, p.Meta)
	if !restored {
		return message.Envelope{}, protocolError("a parcel refers to more than came before it")
	}
	return message.Envelope{RawHeader: s.header, Proof: s.proof, Meta: s.meta, Body: p.Body}, nil
}
