package units

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestSizesAsTyped(t *testing.T) {
	for text, want := range map[string]Size{
		"0":                   0,
		"4096":                4096,
		"64MB":                64e6,
		" 64 MiB ":            64 * MiB,
		"64\u00a0mib":         64 * MiB,
		"64M":                 64 * MiB,
		"1.5GiB":              1536 * MiB,
		".5k":                 512,
		"010":                 10,
		"10 bytes":            10,
		"9223372036854775807": 1<<63 - 1,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":             "not a size",
		"-1":           "not a size",
		"1,5GB":        "comma",
		"64 Mbit":      "not a size",
		"1 000":        "not a size",
		"9999999999TB": "too large",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestDurationsAsTyped(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0":            0,
		"500ms":        500 * time.Millisecond,
		"2d":           48 * time.Hour,
		"1h30m":        90 * time.Minute,
		" 1 H 30 min ": 90 * time.Minute,
		"1.5 hours":    90 * time.Minute,
		"1w":           168 * time.Hour,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":               "not a duration",
		"30":             "30s",
		"1h30":           "lacks a unit",
		"-1s":            "not a duration",
		"1 month":        "not a duration",
		"100000d100000d": "too long",
	} {
		if _, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestHumanOutput(t *testing.T) {
	for want, got := range map[string]string{
		"0 B":     FormatSize(0),
		"1023 B":  FormatSize(1023),
		"1.5 KiB": FormatSize(1536),
		"1 MiB":   FormatSize(1<<20 - 1),
		"0s":      FormatDuration(0),
		"850ms":   FormatDuration(850 * time.Millisecond),
		"1.5s":    FormatDuration(1520 * time.Millisecond),
		"1h30m":   FormatDuration(90*time.Minute + time.Second),
		"2d":      FormatDuration(48 * time.Hour),
		"-1m":     FormatDuration(-time.Minute),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOutputReadsBackClosely(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Range(1e6, 1<<60).Draw(t, "n")
		size, sizeErr := ParseSize(FormatSize(n))
		duration, durationErr := ParseDuration(FormatDuration(time.Duration(n)))
		for _, got := range []int64{int64(size), int64(duration)} {
			if sizeErr != nil || durationErr != nil || got < n/2 || got > n+n/2 {
				t.Fatal(got, sizeErr, durationErr)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("1.5 MiB")
	f.Add("1h 30m")
	f.Fuzz(func(t *testing.T, text string) {
		size, _ := ParseSize(text)
		duration, _ := ParseDuration(text)
		if size < 0 || duration < 0 {
			t.Fatal(size, duration)
		}
	})
}
