package broker

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
)

// dedupWindow is how many of the latest dedup-ids a node remembers, across restarts.
const dedupWindow = 32768

const (
	dedupPrefix = "dedup/"
	// A record has a key, a stream and a number for each send, and up to sendsPerRecord of them.
	dedupKeySize    = 12
	streamIDSize    = len(message.StreamID{})
	seqSize         = 4
	dedupRecordSize = dedupKeySize + streamIDSize + seqSize
	sendsPerRecord  = 1024
)

type dedupKey [dedupKeySize]byte

// dedup remembers which message each dedup-id made. It stores one record for each commit, not for each message.
type dedup struct {
	made    map[dedupKey]message.ID
	batches []dedupBatch // oldest first
	next    uint64
}

type dedupBatch struct {
	number uint64
	keys   []dedupKey
}

func newDedupKey(destination, id string) dedupKey {
	sum := sha256.Sum256([]byte(destination + "\x00" + id))
	return dedupKey(sum[:])
}

func batchName(number uint64) string { return fmt.Sprintf("%s%016x", dedupPrefix, number) }

func (d *dedup) load(store *buffer.Store) {
	d.made = map[dedupKey]message.ID{}
	records := store.TakeState(dedupPrefix)
	for _, name := range slices.Sorted(maps.Keys(records)) {
		if number, err := strconv.ParseUint(name, 16, 64); err == nil {
			d.next = number
			d.adopt(records[name])
		}
	}
}

func (d *dedup) adopt(record []byte) {
	batch := dedupBatch{number: d.next, keys: make([]dedupKey, 0, len(record)/dedupRecordSize)}
	for ; len(record) >= dedupRecordSize; record = record[dedupRecordSize:] {
		stream, seq := record[dedupKeySize:], record[dedupKeySize+streamIDSize:]
		d.made[dedupKey(record)] = message.ID{Stream: message.StreamID(stream), Seq: binary.BigEndian.Uint32(seq)}
		batch.keys = append(batch.keys, dedupKey(record))
	}
	d.batches = append(d.batches, batch)
	d.next++
}

// remember makes the sends' dedup-ids part of the next commit.
func (d *dedup) remember(store *buffer.Store, sends []*Send) {
	for part := range slices.Chunk(sends, sendsPerRecord) {
		var record []byte
		for _, s := range part {
			if s.dedup != nil {
				record = append(record, s.dedup[:]...)
				record = append(record, s.ID.Stream[:]...)
				record = binary.BigEndian.AppendUint32(record, s.ID.Seq)
			}
		}
		if record != nil {
			store.PutState(batchName(d.next), record)
			d.adopt(record)
		}
	}
	for len(d.batches) > 0 && len(d.made)-len(d.batches[0].keys) >= dedupWindow {
		for _, key := range d.batches[0].keys {
			delete(d.made, key)
		}
		store.PutState(batchName(d.batches[0].number), nil)
		d.batches = d.batches[1:]
	}
}

// forget drops the records with numbers from one up to another, whose messages were not stored after all.
func (d *dedup) forget(store *buffer.Store, from, to uint64) {
	d.batches = slices.DeleteFunc(d.batches, func(batch dedupBatch) bool {
		if batch.number < from || batch.number >= to {
			return false
		}
		for _, key := range batch.keys {
			delete(d.made, key)
		}
		store.PutState(batchName(batch.number), nil)
		return true
	})
}

// knows reports whether a send repeats an earlier one.
func (d *dedup) knows(s *Send) bool {
	if s.dedup == nil {
		return false
	}
	_, known := d.made[*s.dedup]
	return known
}
