package topic

import (
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"strings"
)

// MaxFilter is the largest filter, in bytes, so that a beacon fits one packet however many topics there are.
const MaxFilter = 768

const (
	filterBytesPerPattern = 2
	minFilter             = 8
	filterProbes          = 4
)

// Filter is a Bloom filter of interests: it may want a topic wrongly, and never misses one.
// A pattern with wildcards is entered as its literal beginning followed by ">".
type Filter []byte

// Filter summarises the interests.
func (i Interests) Filter() Filter {
	if len(i.all) == 0 {
		return nil
	}
	filter := make(Filter, min(MaxFilter, max(minFilter, filterBytesPerPattern*len(i.all))))
	for _, pattern := range i.all {
		if at := strings.IndexAny(pattern, "*>"); at >= 0 {
			pattern = pattern[:at] + ">"
		}
		for bit := range filter.bits(pattern) {
			filter[bit/8] |= 1 << (bit % 8)
		}
	}
	return filter
}

// Wants reports whether the interests may cover name.
func (f Filter) Wants(name string) bool {
	if len(f) == 0 {
		return false
	}
	if f.has(name) || f.has(">") || f.has(name+".>") {
		return true
	}
	for i := range len(name) {
		if name[i] == '.' && f.has(name[:i+1]+">") {
			return true
		}
	}
	return false
}

func (f Filter) has(entry string) bool {
	for bit := range f.bits(entry) {
		if f[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}

func (f Filter) bits(entry string) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		sum := sha256.Sum256([]byte(entry))
		for probe := range filterProbes {
			if !yield(binary.BigEndian.Uint32(sum[4*probe:]) % uint32(8*len(f))) {
				return
			}
		}
	}
}
