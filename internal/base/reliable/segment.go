package reliable

import "encoding/binary"

const (
	version    = 1
	headerSize = 1 + 1 + 8 + 4*5 + 8
	// maxPayload keeps a segment well inside the 64 KiB that other JXTA peers will carry.
	maxPayload = 32 << 10
)

const (
	flagDialler = 1 << iota // the sender opened the stream
	flagOpen                // the sender opened the stream, and has heard nothing back yet
	flagData                // the segment takes a sequence number
	flagEnd                 // the segment is the last that takes one
	flagProbe               // it must be answered though it holds no data
	flagReset               // the stream is unknown or has failed
)

type segment struct {
	flags    byte
	stream   uint64
	sequence uint32
	next     uint32 // the sender has every segment before this
	limit    uint32 // and room for those before this
	serial   uint32 // counts transmissions, repeats included
	echo     uint32 // the highest serial that the sender has heard
	beyond   uint64 // bit n: the sender has segment next+n
	payload  []byte
}

func (s segment) marshal() []byte {
	out := append(make([]byte, 0, headerSize+len(s.payload)), version, s.flags)
	out = binary.BigEndian.AppendUint64(out, s.stream)
	for _, n := range []uint32{s.sequence, s.next, s.limit, s.serial, s.echo} {
		out = binary.BigEndian.AppendUint32(out, n)
	}
	return append(binary.BigEndian.AppendUint64(out, s.beyond), s.payload...)
}

func parseSegment(data []byte) (s segment, sound bool) {
	if len(data) < headerSize || len(data) > headerSize+maxPayload || data[0] != version {
		return segment{}, false
	}
	number := func(i int) uint32 { return binary.BigEndian.Uint32(data[10+4*i:]) }
	return segment{
		flags:    data[1],
		stream:   binary.BigEndian.Uint64(data[2:]),
		sequence: number(0),
		next:     number(1),
		limit:    number(2),
		serial:   number(3),
		echo:     number(4),
		beyond:   binary.BigEndian.Uint64(data[30:]),
		payload:  data[headerSize:],
	}, true
}

// before compares numbers that may wrap round.
func before(a, b uint32) bool { return int32(a-b) < 0 }
