package wire

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// A tight parcel says only how it differs from the one before. All numbers are varints.
//
//	flags  [group]  [number]  age  [routing state]  header  proof  meta  body's length  [body]
//
// The age is a signed difference. The header is a patch: its length, a count of runs, and for each run the bytes to
// skip, a length, and that many bytes to add to those of the last header. The proof and the meta are each the number of
// bytes to keep from the last, a length, and the bytes that follow.
const (
	tightGroup = 1 << iota // the group follows; otherwise it is the last one's
	tightSeq               // the number follows; otherwise it is the next
	tightCopy              // the routing state follows; otherwise it is the last one's
	tightTurn              // the proof leaves out the step after those that it keeps (see message.Turn)
	tightApart             // the body is left out, and will be asked for like a chunk
)

// runGap is the most equal bytes within a run of a patch. To skip them would cost as much.
const runGap = 2

var errMalformedParcel = errors.New("it is cut short, or refers to more than came before it")

// Tight is a message in transit.
type Tight struct {
	Group, Seq uint32
	Age        int64 // milliseconds
	Copy       routing.Copy
	message.Envelope
	// Apart is set if the body does not come with it. A reader gives it one of zeros.
	Apart bool
}

// TightWriter writes a series of parcels. The zero value is ready.
type TightWriter struct{ last Tight }

// Append adds a parcel. Standalone keeps its proof from depending on the soundness of the one before.
func (w *TightWriter) Append(out []byte, p Tight, standalone bool) []byte {
	last := w.last
	w.last = p
	w.last.Body = nil
	flagsAt := len(out)
	out = append(out, 0)
	var flags byte
	if p.Group != last.Group {
		flags |= tightGroup
		out = binary.AppendUvarint(out, uint64(p.Group))
	}
	if p.Seq != last.Seq+1 {
		flags |= tightSeq
		out = binary.AppendUvarint(out, uint64(p.Seq))
	}
	out = binary.AppendVarint(out, p.Age-last.Age)
	if p.Copy != last.Copy {
		flags |= tightCopy
		out, _ = p.Copy.MarshalMsg(out) // its fields always encode
	}
	out = appendPatch(out, last.RawHeader, p.RawHeader)
	if at, after, found := message.Turn(last.Proof, p.Proof); found && !standalone && !last.Apart {
		flags |= tightTurn
		out = appendTail(out, at, p.Proof[after:])
	} else {
		out = appendChange(out, last.Proof, p.Proof)
	}
	out = appendChange(out, last.Meta, p.Meta)
	out = binary.AppendUvarint(out, uint64(len(p.Body)))
	if p.Apart {
		flags |= tightApart
	} else {
		out = append(out, p.Body...)
	}
	out[flagsAt] = flags
	return out
}

// SharedPrefix counts the leading bytes that two strings have in common.
func SharedPrefix(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

func appendChange(out, last, next []byte) []byte {
	keep := SharedPrefix(last, next)
	return appendTail(out, keep, next[keep:])
}

func appendTail(out []byte, keep int, tail []byte) []byte {
	out = binary.AppendUvarint(out, uint64(keep))
	out = binary.AppendUvarint(out, uint64(len(tail)))
	return append(out, tail...)
}

// appendPatch sends differences, because those of a counter repeat and so compress.
func appendPatch(out, last, next []byte) []byte {
	differences := slices.Clone(next)
	for i := range min(len(last), len(next)) {
		differences[i] -= last[i]
	}
	type run struct{ from, to int }
	runs := make([]run, 0, 8)
	for i, difference := range differences {
		switch latest := len(runs) - 1; {
		case difference == 0:
		case latest >= 0 && i-runs[latest].to <= runGap:
			runs[latest].to = i + 1
		default:
			runs = append(runs, run{i, i + 1})
		}
	}
	out = binary.AppendUvarint(out, uint64(len(next)))
	out = binary.AppendUvarint(out, uint64(len(runs)))
	end := 0
	for _, r := range runs {
		out = appendTail(out, r.from-end, differences[r.from:r.to])
		end = r.to
	}
	return out
}

// TightReader reads what a TightWriter wrote. The zero value is ready.
type TightReader struct{ last Tight }

// Read returns the first parcel in some bytes, whose body is part of them. The hasher must have been given the parcel
// before, unless that was Apart.
func (r *TightReader) Read(data []byte, hasher *message.Hasher) (p Tight, rest []byte, err error) {
	in := fields{rest: data}
	last := &r.last
	flags := in.number(math.MaxInt8)
	p = Tight{Group: last.Group, Seq: last.Seq + 1, Copy: last.Copy, Apart: flags&tightApart != 0}
	if flags&tightGroup != 0 {
		p.Group = uint32(in.number(math.MaxUint32))
	}
	if flags&tightSeq != 0 {
		p.Seq = uint32(in.number(math.MaxUint32))
	}
	p.Age = last.Age + in.difference()
	if flags&tightCopy != 0 {
		p.Copy = in.copy()
	}
	p.RawHeader = in.patched(last.RawHeader)
	p.Proof = in.kept(last.Proof)
	if flags&tightTurn != 0 {
		p.Proof = hasher.AppendTurn(p.Proof)
	}
	p.Proof = append(p.Proof, in.bytes()...)
	p.Meta = append(in.kept(last.Meta), in.bytes()...)
	if p.Apart {
		p.Body = make([]byte, in.number(message.ChunkSize))
	} else {
		p.Body = in.bytes()
	}
	if in.failed || len(p.Proof)+len(p.Meta) > message.MaxEnvelope {
		return Tight{}, nil, errMalformedParcel
	}
	r.last = p
	r.last.Body = nil
	return p, in.rest, nil
}

// fields reads the parts of a parcel. After a failure it returns only zeros.
type fields struct {
	rest   []byte
	failed bool
}

func (f *fields) fail() { *f = fields{failed: true} }

func (f *fields) number(most uint64) uint64 {
	value, length := binary.Uvarint(f.rest)
	if length <= 0 || value > most {
		f.fail()
		return 0
	}
	f.rest = f.rest[length:]
	return value
}

func (f *fields) difference() int64 {
	value, length := binary.Varint(f.rest)
	if length <= 0 {
		f.fail()
		return 0
	}
	f.rest = f.rest[length:]
	return value
}

func (f *fields) bytes() []byte {
	length := int(f.number(message.MaxEnvelope))
	if length > len(f.rest) {
		f.fail()
		return nil
	}
	taken := f.rest[:length:length]
	f.rest = f.rest[length:]
	return taken
}

func (f *fields) copy() (state routing.Copy) {
	rest, err := state.UnmarshalMsg(f.rest)
	if err != nil {
		f.fail()
		return routing.Copy{}
	}
	f.rest = rest
	return state
}

// kept returns the start of the last string. Appending to it leaves that as it was.
func (f *fields) kept(last []byte) []byte { return slices.Clip(last[:f.number(uint64(len(last)))]) }

func (f *fields) patched(last []byte) []byte {
	next := make([]byte, f.number(message.MaxEnvelope))
	copy(next, last)
	rest := next
	for range f.number(uint64(len(next))) {
		rest = rest[f.number(uint64(len(rest))):]
		differences := f.bytes()
		if f.failed || len(differences) > len(rest) {
			f.fail()
			return nil
		}
		for i, difference := range differences {
			rest[i] += difference
		}
		rest = rest[len(differences):]
	}
	return next
}
