package kvstore

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"github.com/tinylib/msgp/msgp"
)

// A commit in the journal is a frame: a 32-bit length, a CRC-32C that continues from the frame before (so that
// leftovers never pass as current), and MessagePack keys and values in turn.
//
// So that one bad bit does not cost all that follows it, the ops come in pieces. Each piece ends with a seal, which is
// an op on continuityKey whose value is the commit's number, the piece's length, and a CRC-32C of the piece and the
// seal so far. Seals are optional, and the first release, which knows none, takes them for ordinary ops.
const (
	frameHeaderSize = 8
	// maxFrame is the longest that the first release reads.
	maxFrame  = 2 << 20
	pieceSize = 2 << 10
	sealMark  = "\xc4\x02" + continuityKey + "\xc4\x10"
	sealSize  = len(sealMark) + 16
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// appendFrame encodes a commit after the frame with a given checksum, and returns the new frame's.
// It gives up on one that would be longer than maxFrame.
func appendFrame(content []byte, before uint32, commit uint64, parts ...[]Op) (_ []byte, sum uint32, fits bool) {
	header := len(content)
	content = append(content, make([]byte, frameHeaderSize)...)
	piece := len(content)
	for _, ops := range parts {
		for _, op := range ops {
			content = appendOp(content, op)
			if len(content)-piece >= pieceSize {
				content = appendSeal(content, piece, commit)
				piece = len(content)
			}
			if len(content)-header > maxFrame {
				return nil, 0, false
			}
		}
	}
	content = appendSeal(appendOp(content, commitOp(commit)), piece, commit)
	payload := content[header+frameHeaderSize:]
	sum = crc32.Update(before, castagnoli, payload)
	binary.BigEndian.PutUint32(content[header:], uint32(len(payload)))
	binary.BigEndian.PutUint32(content[header+4:], sum)
	return content, sum, len(payload) <= maxFrame
}

func appendOp(content []byte, op Op) []byte {
	content = msgp.AppendBytes(content, op.Key)
	if op.Value == nil {
		return msgp.AppendNil(content)
	}
	return msgp.AppendBytes(content, op.Value)
}

func appendSeal(content []byte, piece int, commit uint64) []byte {
	length := len(content) - piece
	content = append(content, sealMark...)
	content = binary.BigEndian.AppendUint64(content, commit)
	content = binary.BigEndian.AppendUint32(content, uint32(length))
	return binary.BigEndian.AppendUint32(content, crc32.Checksum(content[piece:], castagnoli))
}

// splitFrame returns what the header at the start of some bytes says, if so many follow it.
func splitFrame(content []byte) (payload []byte, sum uint32, ok bool) {
	if len(content) < frameHeaderSize {
		return nil, 0, false
	}
	length := binary.BigEndian.Uint32(content)
	rest := content[frameHeaderSize:]
	if length == 0 || uint64(length) > uint64(len(rest)) {
		return nil, 0, false
	}
	return rest[:length], binary.BigEndian.Uint32(content[4:]), true
}

// decodeOps appends the ops in a frame or a piece, without the seals. They share its bytes.
func decodeOps(ops []Op, payload []byte) (_ []Op, sound bool) {
	for len(payload) > 0 {
		var op Op
		var err error
		op.Key, payload, err = msgp.ReadBytesZC(payload)
		if err != nil || len(op.Key) == 0 {
			return ops, false
		}
		if msgp.IsNil(payload) {
			payload = payload[1:]
		} else if op.Value, payload, err = msgp.ReadBytesZC(payload); err != nil {
			return ops, false
		}
		if string(op.Key) != continuityKey {
			ops = append(ops, op)
		}
	}
	return ops, true
}

// salvagePieces returns the ops in the sound pieces of the commits after a given one, and the last of those commits.
// What is left from before the journal last started afresh has lower numbers.
func salvagePieces(content []byte, after uint64) (ops []Op, last uint64) {
	last = after
	for at := 0; ; at++ {
		found := bytes.Index(content[at:], []byte(sealMark))
		at += found
		if found < 0 || at+sealSize > len(content) {
			return ops, last
		}
		seal := content[at+len(sealMark) : at+sealSize]
		commit := binary.BigEndian.Uint64(seal)
		length := binary.BigEndian.Uint32(seal[8:])
		if commit <= after || commit < last || uint64(length) > uint64(at) {
			continue
		}
		start := at - int(length)
		if crc32.Checksum(content[start:at+sealSize-4], castagnoli) == binary.BigEndian.Uint32(seal[12:]) {
			ops, _ = decodeOps(ops, content[start:at])
			last = commit
		}
	}
}
