package datagram

import "encoding/binary"

const (
	flagCaller   = 1 << iota // the sender opened the stream
	flagOpen                 // and has heard nothing back yet, so there is a pass
	flagAck                  // there is an acknowledgement
	flagNumbered             // there is a number, an offset and perhaps a payload, which must be acknowledged
	flagAckNow               // without waiting for a reply to ride on
	flagReset                // the stream is closed, or unknown
	flagDirect               // the sender has had a packet of this stream that was not broadcast
	// flagAlways tells a packet from a beacon, which begins with a letter.
	flagAlways
)

const (
	prefixSize   = 1 + 4
	passSize     = 8
	ackFixedSize = 2 + 1 + 4
	numberedSize = 2 + 4
	// MaxPacket is the most that a 1,500-byte frame holds over IPv4.
	MaxPacket = 1472
	// maxSpans is how many separate pieces a receiver keeps beyond the first gap.
	maxSpans = 32
)

// packet has numbers and offsets as they travel, cut to their last bits.
type packet struct {
	flags   byte
	stream  uint32
	pass    []byte
	ack     ack
	number  uint16
	offset  uint32
	payload []byte
}

func (p *packet) has(flag byte) bool { return p.flags&flag != 0 }

// ack is all that a receiver has, so any one makes up for those that were lost before it.
type ack struct {
	echo   uint16 // the highest number heard
	delay  uint8  // milliseconds since then
	next   uint32 // the offset of the first byte that is missing
	unread uint32 // how many bytes before that still take up room
	spans  []span // what has come beyond, counted from next
}

// span is the bytes from one offset up to another.
type span struct{ from, to int64 }

func (s span) length() int { return int(s.to - s.from) }

// IsPacket reports whether a datagram is meant for this package.
func IsPacket(datagram []byte) bool {
	return len(datagram) >= prefixSize && datagram[0]&flagAlways != 0
}

func (p *packet) appendTo(out []byte) []byte {
	out = binary.BigEndian.AppendUint32(append(out, p.flags|flagAlways), p.stream)
	if p.has(flagOpen) {
		out = append(out, p.pass...)
	}
	if p.has(flagAck) {
		out = p.ack.appendTo(out)
	}
	if p.has(flagNumbered) {
		out = binary.BigEndian.AppendUint16(out, p.number)
		out = binary.BigEndian.AppendUint32(out, p.offset)
		out = append(out, p.payload...)
	}
	return out
}

func (a *ack) appendTo(out []byte) []byte {
	out = append(binary.BigEndian.AppendUint16(out, a.echo), a.delay)
	out = binary.BigEndian.AppendUint32(out, a.next)
	out = binary.AppendUvarint(out, uint64(a.unread))
	out = append(out, byte(len(a.spans)))
	var end int64
	for _, s := range a.spans {
		out = binary.AppendUvarint(out, uint64(s.from-end))
		out = binary.AppendUvarint(out, uint64(s.length()))
		end = s.to
	}
	return out
}

// parsePacket returns a packet whose payload is part of the datagram.
func parsePacket(datagram []byte) (p packet, sound bool) {
	if !IsPacket(datagram) || len(datagram) > MaxPacket {
		return packet{}, false
	}
	p.flags = datagram[0]
	p.stream = binary.BigEndian.Uint32(datagram[1:])
	rest := datagram[prefixSize:]
	if p.has(flagOpen) && len(rest) < passSize {
		return packet{}, false
	}
	if p.has(flagOpen) {
		p.pass, rest = rest[:passSize], rest[passSize:]
	}
	if p.has(flagAck) {
		p.ack, rest, sound = parseAck(rest)
		if !sound {
			return packet{}, false
		}
	}
	if !p.has(flagNumbered) {
		return p, len(rest) == 0
	}
	if len(rest) < numberedSize {
		return packet{}, false
	}
	p.number = binary.BigEndian.Uint16(rest)
	p.offset = binary.BigEndian.Uint32(rest[2:])
	p.payload = rest[numberedSize:]
	return p, true
}

func parseAck(data []byte) (a ack, rest []byte, sound bool) {
	if len(data) < ackFixedSize {
		return ack{}, nil, false
	}
	a.echo = binary.BigEndian.Uint16(data)
	a.delay = data[2]
	a.next = binary.BigEndian.Uint32(data[3:])
	in := sizeReader{rest: data[ackFixedSize:]}
	a.unread = uint32(in.next(receiveWindow))
	var end int64
	for range in.next(maxSpans) {
		from := end + in.next(receiveWindow)
		end = from + in.next(receiveWindow)
		a.spans = append(a.spans, span{from, end})
	}
	return a, in.rest, !in.failed
}

// sizeReader reads varints, and remembers whether any was malformed or too large.
type sizeReader struct {
	rest   []byte
	failed bool
}

func (r *sizeReader) next(most uint64) int64 {
	value, length := binary.Uvarint(r.rest)
	if length <= 0 || value > most {
		r.failed = true
		return 0
	}
	r.rest = r.rest[length:]
	return int64(value)
}

// fullOffset returns the offset that ends in some bits and is nearest to a known one.
func fullOffset(cut uint32, near int64) int64 { return near + int64(int32(cut-uint32(near))) }

// fullNumber does the same for a packet's number.
func fullNumber(cut uint16, near int64) int64 { return near + int64(int16(cut-uint16(near))) }
