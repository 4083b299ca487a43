package id

import (
	"strings"
	"testing"
)

func TestDerive(t *testing.T) {
	// The own UUID is the first half of SHA-256("abc").
	const want = "urn:jxta:uuid-59616261646162614E50472050325033BA7816BF8F01CFEA414140DE5DAE222304"
	if got := Derive(Pipe, []byte("abc")); got != want {
		t.Fatal(got)
	}
}

func TestTrailingZerosAreLeftOut(t *testing.T) {
	short := 0
	for n := range 2000 {
		made := Derive(Peer, []byte{byte(n), byte(n >> 8)})
		if strings.HasSuffix(string(made), "0003") || made.Kind() != Peer {
			t.Fatal(made)
		}
		if len(made) < len(uuidPrefix)+66 {
			short++
		}
	}
	if short == 0 {
		t.Fatal("no ID ended in a zero byte, so nothing was tested")
	}
}

func TestParse(t *testing.T) {
	for text, want := range map[string]ID{
		"uuid-ab03":                        "urn:jxta:uuid-AB03",
		"urn:jxta:jxta-NetGroup":           NetGroup,
		"urn:jxta:cbid-59aB03":             "urn:jxta:cbid-59aB03",
		"":                                 "",
		"uuid-":                            "",
		"uuid-03":                          "",
		"uuid-ABC":                         "",
		"uuid-XY03":                        "",
		"cbid-a/b":                         "",
		"cbid-a b":                         "",
		"cbid-\x1b[0m":                     "",
		"uuid-" + strings.Repeat("AB", 65): "",
	} {
		if got, err := Parse(text); got != want || (err != nil) != (want == "") {
			t.Errorf("Parse(%q) = %q, %v", text, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(string(New(Peer)))
	f.Fuzz(func(t *testing.T, text string) {
		if first, err := Parse(text); err == nil {
			if second, err := Parse(first.Unique()); err != nil || second != first {
				t.Fatalf("%q, then %q, %v", first, second, err)
			}
		}
	})
}
