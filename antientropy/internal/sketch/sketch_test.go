package sketch

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

func keys(from, count int) (list []uint64) {
	for i := range count {
		list = append(list, message.Mix(uint64(from+i)))
	}
	return list
}

func TestTheDifferenceIsFoundInProportionToItsSize(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shared := keys(1, rapid.IntRange(0, 2000).Draw(t, "shared"))
		mine := keys(1e6, rapid.IntRange(0, 200).Draw(t, "mine"))
		theirs := keys(2e6, rapid.IntRange(0, 200).Draw(t, "theirs"))
		salt := rapid.Uint32().Draw(t, "salt")
		encoder := NewEncoder(slices.Concat(shared, theirs), salt)
		decoder := NewDecoder(slices.Concat(shared, mine), salt)
		for !decoder.Add(encoder.Append(nil, decoder.Symbols(), decoder.Symbols()+8)) {
			if decoder.Symbols() > 400+2*(len(mine)+len(theirs)) {
				t.Fatalf("undecoded after %d symbols", decoder.Symbols())
			}
		}
		missed := slices.DeleteFunc(slices.Concat(mine, theirs), decoder.Differs)
		if slices.ContainsFunc(shared, decoder.Differs) || len(missed) > 0 {
			t.Fatal("the difference is wrong")
		}
	})
}

func TestGolden(t *testing.T) {
	golden.Check(t, "symbols", NewEncoder(keys(1, 1000), 7).Append(nil, 0, 64))
}

func FuzzDecoder(f *testing.F) {
	f.Add(NewEncoder(keys(1, 12), 0).Append(nil, 0, 16))
	f.Fuzz(func(t *testing.T, symbols []byte) {
		decoder := NewDecoder(keys(1, 10), 0)
		decoder.Add(symbols)
		if len(decoder.different) > decoder.Symbols() {
			t.Fatal("more keys than symbols")
		}
	})
}
