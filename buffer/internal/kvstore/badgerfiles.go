package kvstore

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math"
)

// This file reads Badger v4's tables and write-ahead logs, uncompressed and unencrypted. Badger's own readers end
// the process on some damage and give up on a whole file for the rest.

const (
	logHeaderSize = 20
	versionSize   = 8

	flagDeleted   = 1 << 0
	flagEndsTxn   = 1 << 7
	maxKeySize    = 1 << 10
	checksumField = 0x10 // the protobuf tag of a table checksum's value
)

type record struct {
	key, value []byte
	version    uint64
	deleted    bool
}

func newRecord(flags byte, versionedKey, value []byte) record {
	split := len(versionedKey) - versionSize
	return record{
		key:     versionedKey[:split],
		value:   value,
		version: math.MaxUint64 - binary.BigEndian.Uint64(versionedKey[split:]),
		deleted: flags&flagDeleted != 0,
	}
}

// readLog visits the records of finished transactions. It stops at the first bad entry, unless pastDamage is set.
func readLog(content []byte, pastDamage bool, visit func(record)) {
	var open []record
	for at := logHeaderSize; at < len(content); {
		r, flags, size := readLogEntry(content[at:])
		switch {
		case size == 0 && !pastDamage:
			return
		case size == 0:
			size = 1
		case flags&flagEndsTxn == 0:
			open = append(open, r)
		default:
			for _, r := range open {
				visit(r)
			}
			open = open[:0]
		}
		at += size
	}
}

// readLogEntry reads two flag bytes, three varints (key length, value length, expiry), the key, the value and a
// CRC-32C. The size is 0 if there is no sound entry.
func readLogEntry(content []byte) (r record, flags byte, size int) {
	var numbers [3]uint64
	at := 2
	for i := range numbers {
		number, n := binary.Uvarint(content[min(at, len(content)):])
		if n <= 0 {
			return r, 0, 0
		}
		numbers[i] = number
		at += n
	}
	keySize, valueSize := numbers[0], numbers[1]
	expires := numbers[2] != 0
	if keySize <= versionSize || keySize > maxKeySize || valueSize > maxValue || expires {
		return r, 0, 0
	}
	value := at + int(keySize)
	end := value + int(valueSize)
	if end+4 > len(content) || crc32.Checksum(content[:end], castagnoli) != binary.BigEndian.Uint32(content[end:]) {
		return r, 0, 0
	}
	return newRecord(content[0], content[at:value], content[value:end]), content[0], end + 4
}

// readTable visits the records of every sound block, and reports whether the whole table is sound. A table is
// blocks and then an index, each followed by its checksum and the checksum's length. Looking for those trailers
// finds the blocks even when the index is gone.
func readTable(content []byte, visit func(record)) (sound bool) {
	const maxGuesses = 64
	starts := []int{0} // where a block may begin
	verified := 0      // how far all is well
	for at := 0; ; {
		// A trailer ends with the checksum's length in 32 bits, of which the first three bytes are zero.
		found := bytes.Index(content[at:], []byte{0, 0, 0})
		if found < 0 || at+found+4 > len(content) {
			return false
		}
		at += found
		end, sum, ok := trailerAt(content, at)
		next := at + 4 // where the next block begins, if this is a trailer
		at++
		if !ok {
			continue
		}
		for _, start := range starts {
			if start > end-4 {
				continue
			}
			if next == len(content) {
				index := content[start : end-4]
				indexSize := int(binary.BigEndian.Uint32(content[end-4:]))
				return start == verified && indexSize == len(index) && crc32.Checksum(index, castagnoli) == sum
			}
			block := content[start:end]
			if crc32.Checksum(block, castagnoli) == sum && readBlock(block, visit) {
				starts = starts[:0]
				if start == verified {
					verified = next
				}
				break
			}
		}
		starts = append(starts, next)
		if len(starts) > maxGuesses {
			starts = append(starts[:1], starts[2:]...)
		}
	}
}

// trailerAt reads a checksum whose length is at the given place, and returns where the checksum begins.
func trailerAt(content []byte, at int) (begin int, sum uint32, ok bool) {
	length := int(content[at+3])
	begin = at - length
	if length < 2 || length > 6 || begin < 0 || content[begin] != checksumField {
		return 0, 0, false
	}
	value, n := binary.Uvarint(content[begin+1 : at])
	return begin, uint32(value), n == length-1
}

// readBlock reads entries, their offsets and their count. An entry is how much of the block's first key it shares,
// the length and bytes of the rest of its key, two flag bytes, a varint expiry and the value.
func readBlock(block []byte, visit func(record)) bool {
	count := uint64(binary.BigEndian.Uint32(block[len(block)-4:]))
	if 4*count+4 > uint64(len(block)) {
		return false
	}
	offsetsAt := len(block) - 4 - 4*int(count)
	entries, offsets := block[:offsetsAt], block[offsetsAt:len(block)-4]
	var first, key []byte
	for ; len(offsets) > 0; offsets = offsets[4:] {
		from, to := uint64(binary.NativeEndian.Uint32(offsets)), uint64(len(entries))
		if len(offsets) > 4 {
			to = uint64(binary.NativeEndian.Uint32(offsets[4:]))
		}
		if from+4 > to || to > uint64(len(entries)) {
			return false
		}
		entry := entries[from:to]
		shared := int(binary.NativeEndian.Uint16(entry))
		own := int(binary.NativeEndian.Uint16(entry[2:]))
		if shared > len(first) || 4+own+3 > len(entry) || shared+own <= versionSize {
			return false
		}
		key = append(key[:0], first[:shared]...)
		key = append(key, entry[4:4+own]...)
		if first == nil {
			first = entry[4 : 4+own]
		}
		visit(newRecord(entry[4+own], key, entry[4+own+3:]))
	}
	return true
}
