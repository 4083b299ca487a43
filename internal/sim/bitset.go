package sim

import (
	"iter"
	"math/bits"
)

// bitset is a set of small numbers, which grows as they are added. Its zero value is empty.
type bitset []uint64

const wordBits = 64

// word returns the bits of the nth 64 numbers.
func (b bitset) word(n int) uint64 {
	if n < len(b) {
		return b[n]
	}
	return 0
}

func bit(i int) uint64 { return 1 << (uint(i) % wordBits) }

func (b bitset) has(i int) bool { return b.word(i/wordBits)&bit(i) != 0 }

func (b *bitset) grow(words int) {
	if words > len(*b) {
		*b = append(*b, make(bitset, words-len(*b))...)
	}
}

func (b *bitset) set(i int) {
	b.grow(i/wordBits + 1)
	(*b)[i/wordBits] |= bit(i)
}

func (b bitset) unset(i int) {
	if b.has(i) {
		b[i/wordBits] &^= bit(i)
	}
}

// add adds the members of another set.
func (b *bitset) add(other bitset) {
	b.grow(len(other))
	for n, word := range other {
		(*b)[n] |= word
	}
}

// remove takes out the members of another set.
func (b bitset) remove(other bitset) {
	for n := range min(len(b), len(other)) {
		b[n] &^= other[n]
	}
}

// countWithout counts the members of b that other lacks.
func (b bitset) countWithout(other bitset) (count int) {
	for n, word := range b {
		count += bits.OnesCount64(word &^ other.word(n))
	}
	return count
}

// without yields the members of b that other lacks.
func (b bitset) without(other bitset) iter.Seq[int] {
	return func(yield func(int) bool) {
		for n, word := range b {
			for word &^= other.word(n); word != 0; word &= word - 1 {
				if !yield(n*wordBits + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}
