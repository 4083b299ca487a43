package antientropy

import (
	"errors"
	"slices"
	"time"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// A parcel has two forms: the first release's, which a shortener makes, and the tight one of package wire.

// parcelWriter makes the frames for parcels, in the form that the peer reads.
type parcelWriter struct {
	abilities wire.Abilities
	shortener shortener
	tight     wire.TightWriter
	scratch   []byte
}

// frame holds until the next call. Repeated is set for a message that the peer found damaged.
func (w *parcelWriter) frame(p wire.Tight, repeated bool) frame {
	if !w.abilities.Has(wire.ReadsTight) {
		return frame{parcelFrame, w.shortener.pack(p)}
	}
	w.scratch = w.tight.Append(w.scratch[:0], p, repeated)
	return frame{tightFrame, msgp.Raw(w.scratch)}
}

// InTransit returns a parcel as it travels.
func (p Parcel) InTransit() wire.Tight {
	// The age is rounded up, so that a message never gains life by being passed on.
	return wire.Tight{Seq: p.Seq, Age: max(p.Age, 0).Milliseconds() + 1, Copy: p.Copy, Envelope: p.Envelope}
}

type parcelReader struct {
	shortener shortener
	tight     wire.TightReader
}

func (r *parcelReader) read(kind frameType, content []byte, hasher *message.Hasher) (p wire.Tight, err error) {
	if kind == tightFrame {
		p, _, err = r.tight.Read(content, hasher)
	} else {
		p, err = r.shortener.unpack(content)
	}
	if err != nil {
		return p, protocolError("parcel: %v", err)
	}
	return p, nil
}

// shortener sends each of a parcel's header, proof and meta as a difference from the parcel before.
// Messages of one stream and batch share most of all three.
type shortener struct{ header, proof, meta []byte }

// shorten returns how many leading bytes next shares with last, and the rest of next, which then replaces last.
func shorten(last *[]byte, next []byte) (keep uint32, rest []byte) {
	shared := wire.SharedPrefix(*last, next)
	*last = next
	return uint32(shared), next[shared:]
}

// restore undoes shorten, leaving the result in last. It reports false if the lengths are impossible.
func restore(last *[]byte, keep uint32, rest []byte) bool {
	if uint64(keep) > uint64(len(*last)) || int(keep)+len(rest) > maxFrame {
		return false
	}
	*last = slices.Concat((*last)[:keep], rest)
	return true
}

func (s *shortener) pack(parcel wire.Tight) *wire.Parcel {
	p := &wire.Parcel{Group: parcel.Group, Seq: parcel.Seq, Age: uint64(parcel.Age), Copy: parcel.Copy}
	p.Body = parcel.Body
	p.HeaderKeep, p.Header = shorten(&s.header, parcel.RawHeader)
	p.ProofKeep, p.Proof = shorten(&s.proof, parcel.Proof)
	p.MetaKeep, p.Meta = shorten(&s.meta, parcel.Meta)
	return p
}

func (s *shortener) unpack(content []byte) (wire.Tight, error) {
	var p wire.Parcel
	if _, err := p.UnmarshalMsg(content); err != nil {
		return wire.Tight{}, err
	}
	restored := restore(&s.header, p.HeaderKeep, p.Header) &&
		restore(&s.proof, p.ProofKeep, p.Proof) &&
		restore(&s.meta, p.MetaKeep, p.Meta)
	if !restored {
		return wire.Tight{}, errors.New("it refers to more than came before it")
	}
	envelope := message.Envelope{RawHeader: s.header, Proof: s.proof, Meta: s.meta, Body: p.Body}
	return wire.Tight{Group: p.Group, Seq: p.Seq, Age: int64(p.Age), Copy: p.Copy, Envelope: envelope}, nil
}

// ParseParcel reverses InTransit. It does not check the signature.
func ParseParcel(p wire.Tight) (Parcel, error) {
	m, err := message.Parse(p.Envelope)
	if err != nil {
		return Parcel{}, err
	}
	age := time.Duration(min(uint64(p.Age), m.TTL)) * time.Millisecond
	return Parcel{Message: m, Age: age, Copy: p.Copy}, nil
}
