// Package sketch finds the difference between two sets at a cost in proportion to that difference. It is a rateless
// invertible Bloom lookup table (Yang, Gilad and Alizadeh, SIGCOMM 2024): one side streams coded symbols, and the other
// subtracts its own and peels out the keys that only one of them has. About 1.4 to 1.8 symbols reveal a key.
//
// A symbol is nine bytes: the XOR of some 48-bit salted keys, then the XOR of their 24-bit checks. Every key is in
// symbol 0, and in symbol i with probability 1/(1+i/2).
package sketch

import (
	"iter"
	"math"

	"github.com/jims-mesh/jims/internal/message"
)

// Sizes.
const (
	SymbolSize = 9
	MaxSymbols = 1 << 16
)

type symbol struct {
	key   uint64
	check uint32
}

func salted(key uint64, salt uint32) uint64 { return message.Mix(key+uint64(salt)) >> 16 }
func checkOf(key uint64) uint32             { return uint32(message.Mix(^key) >> 40) }

// toggle adds a key to the symbol, or takes it out if it is there.
func (s *symbol) toggle(key uint64, check uint32) {
	s.key ^= key
	s.check ^= check
}

// pure reports whether exactly one key is left in the symbol.
func (s symbol) pure() bool { return s != symbol{} && checkOf(s.key) == s.check }

// places yields the symbols below a limit that a key is in. Each step is one correctly rounded IEEE operation, and the
// conversions forbid fusing them, so every processor agrees.
func places(key uint64, limit int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for at := 0.0; at < float64(limit) && yield(int(at)); {
			key += 0x9e3779b97f4a7c15
			stretch := float64(65536/math.Sqrt(float64(uint32(message.Mix(key)>>32))+1)) - 1
			at += max(1, math.Ceil(float64((at+1.5)*stretch)))
		}
	}
}

// Encoder makes the symbols of a set.
type Encoder struct {
	keys    []uint64
	symbols []symbol
}

// NewEncoder takes over a slice of distinct keys. Both sides use the same salt, a new one each time.
func NewEncoder(keys []uint64, salt uint32) *Encoder {
	for i, key := range keys {
		keys[i] = salted(key, salt)
	}
	return &Encoder{keys: keys}
}

// extend makes at least count symbols. It makes many more than that, because each pass visits every key.
func (e *Encoder) extend(count int) {
	if count <= len(e.symbols) {
		return
	}
	e.symbols = make([]symbol, min(max(8*count, 256), MaxSymbols))
	for _, key := range e.keys {
		check := checkOf(key)
		for at := range places(key, len(e.symbols)) {
			e.symbols[at].toggle(key, check)
		}
	}
}

// Append adds the symbols from one index up to another, which is at most MaxSymbols.
func (e *Encoder) Append(b []byte, from, to int) []byte {
	e.extend(to)
	for _, s := range e.symbols[from:to] {
		b = append(b, byte(s.key>>40), byte(s.key>>32), byte(s.key>>24), byte(s.key>>16), byte(s.key>>8), byte(s.key),
			byte(s.check>>16), byte(s.check>>8), byte(s.check))
	}
	return b
}

// Decoder compares another set's symbols with its own set.
type Decoder struct {
	own       *Encoder
	salt      uint32
	residue   []symbol
	different map[uint64]struct{}
}

// NewDecoder takes over a slice of distinct keys.
func NewDecoder(keys []uint64, salt uint32) *Decoder {
	return &Decoder{own: NewEncoder(keys, salt), salt: salt, different: map[uint64]struct{}{}}
}

// Symbols counts those added so far.
func (d *Decoder) Symbols() int { return len(d.residue) }

// Add takes the other set's next symbols, and reports whether the whole difference is now known.
func (d *Decoder) Add(encoded []byte) bool {
	from := len(d.residue)
	to := min(from+len(encoded)/SymbolSize, MaxSymbols)
	d.own.extend(to)
	for i, own := range d.own.symbols[from:to] {
		b := encoded[i*SymbolSize:]
		key := uint64(b[0])<<40 | uint64(b[1])<<32 | uint64(b[2])<<24 |
			uint64(b[3])<<16 | uint64(b[4])<<8 | uint64(b[5])
		check := uint32(b[6])<<16 | uint32(b[7])<<8 | uint32(b[8])
		own.toggle(key, check)
		d.residue = append(d.residue, own)
	}
	for key := range d.different {
		for at := range places(key, to) {
			if at >= from {
				d.residue[at].toggle(key, checkOf(key))
			}
		}
	}
	d.peel(from)
	for _, s := range d.residue {
		if s != (symbol{}) {
			return false
		}
	}
	return to > 0
}

// peel finds the symbols that have one key left, and takes that key out of all the others, which may reveal more.
func (d *Decoder) peel(from int) {
	var suspects []int
	for at := from; at < len(d.residue); at++ {
		suspects = append(suspects, at)
	}
	for len(suspects) > 0 && len(d.different) < len(d.residue) {
		s := d.residue[suspects[len(suspects)-1]]
		suspects = suspects[:len(suspects)-1]
		if _, again := d.different[s.key]; again || !s.pure() {
			continue
		}
		d.different[s.key] = struct{}{}
		for at := range places(s.key, len(d.residue)) {
			d.residue[at].toggle(s.key, s.check)
			if d.residue[at].pure() {
				suspects = append(suspects, at)
			}
		}
	}
}

// Differs reports whether only one of the sets has a key, once Add has reported true.
func (d *Decoder) Differs(key uint64) bool {
	_, different := d.different[salted(key, d.salt)]
	return different
}
