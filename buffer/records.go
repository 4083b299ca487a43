package buffer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// The first byte of each kind of key in the index.
const (
	clockTag   = 'c'
	entryTag   = 'e' // stream, number
	historyTag = 'h' // stream, page
	streamTag  = 's' // stream
	stateTag   = 'x' // name
)

const (
	recordMagic      = "\xf7JMS"
	recordHeaderSize = 12 // the magic, the length of the rest, and its CRC-32C
	recordOverhead   = recordHeaderSize + 44
	// numberedKeySize is a tag, a stream and a 32-bit number.
	numberedKeySize = 1 + len(message.StreamID{}) + 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func numberedKey(tag byte, stream message.StreamID, number uint32) []byte {
	key := append(make([]byte, 0, numberedKeySize), tag)
	key = append(key, stream[:]...)
	return binary.BigEndian.AppendUint32(key, number)
}

func splitKey(key []byte) (stream message.StreamID, number uint32, ok bool) {
	if len(key) != numberedKeySize {
		return stream, 0, false
	}
	return message.StreamID(key[1:]), binary.BigEndian.Uint32(key[1+len(stream):]), true
}

func entryKey(id message.ID) []byte        { return numberedKey(entryTag, id.Stream, id.Seq) }
func streamKey(id message.StreamID) []byte { return append([]byte{streamTag}, id[:]...) }
func stateKey(name string) []byte          { return append([]byte{stateTag}, name...) }

// The records below have only fields that always encode, so MarshalMsg cannot fail on them.

func encodeRecord(space []byte, envelope message.Envelope, arrived, deadline time.Duration) []byte {
	content := stored.Record{Arrived: int64(arrived), Deadline: int64(deadline), Envelope: envelope}
	record, _ := content.MarshalMsg(append(space[:0], make([]byte, recordHeaderSize)...))
	return frameRecord(record)
}

// frameRecord fills in the header at the start of a record.
func frameRecord(record []byte) []byte {
	copy(record, recordMagic)
	binary.BigEndian.PutUint32(record[4:], uint32(len(record)-recordHeaderSize))
	binary.BigEndian.PutUint32(record[8:], crc32.Checksum(record[recordHeaderSize:], castagnoli))
	return record
}

// recordLength reads how long the record that begins with header is, or 0 if none does.
func recordLength(header []byte) int {
	if len(header) < recordHeaderSize || string(header[:4]) != recordMagic {
		return 0
	}
	length := binary.BigEndian.Uint32(header[4:])
	if length > message.MaxEnvelope+recordOverhead {
		return 0
	}
	return recordHeaderSize + int(length)
}

// recordIsSound reports whether a record has the length and the checksum that its header gives.
func recordIsSound(record []byte) bool {
	length := recordLength(record)
	if length == 0 || length != len(record) {
		return false
	}
	return crc32.Checksum(record[recordHeaderSize:], castagnoli) == binary.BigEndian.Uint32(record[8:])
}

func decodeRecord(record []byte) (*message.Message, stored.Record, error) {
	var content stored.Record
	if !recordIsSound(record) {
		return nil, content, errors.New("its checksum is wrong")
	}
	if _, err := content.UnmarshalMsg(record[recordHeaderSize:]); err != nil {
		return nil, content, err
	}
	m, err := message.Parse(content.Envelope)
	return m, content, err
}

func encodeEntry(e *Entry) []byte {
	record := stored.Entry{
		Segment:  e.at.segment,
		Offset:   e.at.offset,
		Length:   e.at.length,
		Arrived:  int64(e.Arrived),
		Deadline: int64(e.Deadline),
		Lifetime: e.lifetime,
		Serial:   e.Serial,
		BodySize: e.BodySize,
		Priority: e.Priority,
		Flags:    uint16(e.Flags & storedFlags),
		Copy:     e.Copy,
		Marks:    uint8(e.marks),
	}
	// Each hold is two numbers in Holds and, if any of them needs it, three more in Letters.
	extended := slices.ContainsFunc(e.Holds, func(hold Hold) bool { return hold.Cause != NotDead || hold.overtime > 0 })
	for _, hold := range e.Holds {
		progress := uint32(hold.Tries) << 1
		if hold.Shown {
			progress++
		}
		record.Holds = append(record.Holds, hold.Holder, progress)
		if extended {
			record.Letters = append(record.Letters, uint32(hold.Cause), hold.From, hold.overtime)
		}
	}
	var space [384]byte // MarshalMsg wants room for the worst case, and a commit may hold thousands
	encoded, _ := record.MarshalMsg(space[:0])
	return bytes.Clone(encoded)
}

func decodeEntry(value []byte) (*Entry, error) {
	var record stored.Entry
	if _, err := record.UnmarshalMsg(value); err != nil {
		return nil, err
	}
	e := &Entry{
		at:       location{record.Segment, record.Offset, record.Length},
		Arrived:  time.Duration(record.Arrived),
		Deadline: time.Duration(record.Deadline),
		lifetime: record.Lifetime,
		Serial:   record.Serial,
		BodySize: record.BodySize,
		Priority: min(record.Priority, message.MaxPriority),
		Flags:    Flags(record.Flags) & storedFlags,
		Copy:     record.Copy,
		marks:    marks(record.Marks),
	}
	for i := 0; i+1 < len(record.Holds); i += 2 {
		progress := record.Holds[i+1]
		hold := Hold{Holder: record.Holds[i], Tries: uint16(progress >> 1), Shown: progress&1 != 0}
		letter := record.Letters[min(i/2*3, len(record.Letters)):]
		if len(letter) >= 3 {
			hold.Cause = Cause(letter[0])
			hold.From = letter[1]
			hold.overtime = letter[2]
		}
		e.Holds = append(e.Holds, hold)
	}
	return e, nil
}

func storedRoute(route message.Route) *stored.Route {
	return &stored.Route{
		Kind:   uint8(route.Kind),
		Origin: route.Origin,
		Epoch:  uint64(route.Epoch),
		Name:   route.Name,
		Node:   route.Node,
	}
}

func routeFrom(r *stored.Route) message.Route {
	return message.Route{
		Kind:   message.Kind(r.Kind),
		Origin: r.Origin,
		Epoch:  identity.Epoch(r.Epoch),
		Name:   r.Name,
		Node:   r.Node,
	}
}

func encodeStream(stream *Stream) []byte {
	record := storedRoute(stream.Route)
	record.Sent = stream.sent.Spans()
	encoded, _ := record.MarshalMsg(nil)
	return encoded
}

// decode comes after the stream's entries have been read.
func (s *Stream) decode(value []byte) (err error) {
	var record stored.Route
	if _, err = record.UnmarshalMsg(value); err != nil {
		return err
	}
	if s.sent, err = seqset.FromSpans(record.Sent); err != nil {
		return err
	}
	s.Route = routeFrom(&record)
	for _, r := range s.sent.Ranges() {
		for e := range s.Between(r.First, r.Last) {
			e.Flags |= Sent
		}
	}
	return nil
}

// encodePage returns nil for a page that has nothing in it.
func (h *history) encodePage(page uint32) []byte {
	if h == nil {
		return nil
	}
	record := stored.History{Touched: int64(h.touched), Here: h.here, AliveUntil: int64(h.aliveUntil)}
	first := page * historyPageSpan
	empty := true
	for i := range h.fates {
		part := h.fates[i].Within(seqset.Range{First: first, Last: first + historyPageSpan - 1})
		record.Fates = append(record.Fates, part.Spans())
		empty = empty && part.Empty()
	}
	if empty {
		return nil
	}
	if h.own != nil {
		record.Own = storedRoute(*h.own)
	}
	encoded, _ := record.MarshalMsg(nil)
	return encoded
}

func (h *history) decodePage(value []byte) error {
	var record stored.History
	if _, err := record.UnmarshalMsg(value); err != nil {
		return err
	}
	for i, spans := range record.Fates[:min(len(record.Fates), len(h.fates))] {
		part, err := seqset.FromSpans(spans)
		if err != nil {
			return err
		}
		h.fates[i].AddSet(part)
	}
	h.touched = max(h.touched, time.Duration(record.Touched))
	h.here = h.here || record.Here
	h.aliveUntil = max(h.aliveUntil, time.Duration(record.AliveUntil))
	if record.Here && record.Own == nil && record.AliveUntil == 0 {
		h.aliveUntil = max(h.aliveUntil, time.Duration(record.Touched)+assumedLife)
	}
	if record.Own != nil {
		route := routeFrom(record.Own)
		h.own = &route
	}
	return nil
}
