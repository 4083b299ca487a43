// Package units reads sizes and durations as people type them, and writes them as people read them.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes.
type Size int64

// The binary sizes.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

var (
	// quantity is a number and its unit at the start of tidied text.
	quantity  = regexp.MustCompile(`^([0-9]+\.?[0-9]*|\.[0-9]+) ?([a-zµμ]*) ?`)
	sizeUnits = map[string]Size{
		"": 1, "b": 1, "byte": 1, "bytes": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"k": KiB, "m": MiB, "g": GiB, "t": TiB,
		"ki": KiB, "mi": MiB, "gi": GiB, "ti": TiB,
		"kib": KiB, "mib": MiB, "gib": GiB, "tib": TiB,
	}
)

// ParseSize reads "4096", "64MB" or "1.5 GiB" in any case. MB is 1000², while MiB and a bare M are 1024².
func ParseSize(text string) (Size, error) {
	tidied := tidy(text)
	match := quantity.FindStringSubmatch(tidied)
	if match == nil || match[0] != tidied || sizeUnits[match[2]] == 0 {
		return 0, notA("size", text, "512KiB, 64MB or 1.5GiB")
	}
	bytes, ok := scale(match[1], int64(sizeUnits[match[2]]))
	if !ok {
		return 0, fmt.Errorf("%q is too large", text)
	}
	return Size(bytes), nil
}

// String rounds to one decimal: "980 B", "1.5 MiB".
func (s Size) String() string {
	value, unit := float64(s), "B"
	for _, next := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if value < 1023.95 { // anything more would round to 1024.0
			break
		}
		value /= 1024
		unit = next
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + unit
}

// FormatSize is Size.String for a plain count of bytes.
func FormatSize(bytes int64) string { return Size(bytes).String() }

// tidy lowers the case and leaves single plain spaces, and none at the ends.
func tidy(text string) string { return strings.ToLower(strings.Join(strings.Fields(text), " ")) }

// scale multiplies exactly, since a float would lose the last digits of a large count.
func scale(decimal string, unit int64) (int64, bool) {
	r, ok := new(big.Rat).SetString(decimal)
	if !ok {
		return 0, false
	}
	r.Mul(r, big.NewRat(unit, 1))
	whole := new(big.Int).Quo(r.Num(), r.Denom())
	return whole.Int64(), whole.IsInt64()
}

func notA(what, text, examples string) error {
	if strings.Contains(text, ",") {
		return fmt.Errorf("%q is not a %s: a comma may mean thousands or a fraction, so write it like %s",
			text, what, examples)
	}
	return fmt.Errorf("%q is not a %s: write it like %s", text, what, examples)
}
