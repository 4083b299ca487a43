package terminal

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestControlCharactersAreSpeltOut(t *testing.T) {
	const text = "é\x1b[2J\u009b\u202e\xff\r\n\tb\r"
	if got, want := Line(text), `é\x1b[2J\u009b\u202e\xff\r\n\tb\r`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := Text(text), `é\x1b[2J\u009b\u202e\xff`+"\n\tb"+`\r`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestNothingUnsafeGetsThrough(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + "\u009b\x7f"
		encoded, _ := json.Marshal(text)
		var decoded string
		if err := json.Unmarshal(JSON(encoded), &decoded); err != nil || decoded != text {
			t.Fatalf("%q, %v", decoded, err)
		}
		shown := Line(text+"\x9b") + string(JSON(encoded))
		if strings.ContainsFunc(shown, isUnsafe) || !utf8.ValidString(shown) {
			t.Fatalf("%q", shown)
		}
	})
}

func TestTableAlignsWideCharacters(t *testing.T) {
	var out strings.Builder
	if err := (Table{{"NAME", "N"}, {"山小屋", "1"}, {"a\nb", ""}}).Write(&out); err != nil {
		t.Fatal(err)
	}
	if want := "NAME    N\n山小屋  1\na\\nb    -\n"; out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}

func TestProgressClearsOnlyWhatItDrew(t *testing.T) {
	var out strings.Builder
	p := NewProgress(&out)
	p.Show("")
	if out.Len() != 0 {
		t.Errorf("wrote %q", out.String())
	}
	p.Show(Bar(1024, 4096))
	p.Show("")
	got := out.String()
	if !strings.Contains(got, "[#####               ] 1 KiB of 4 KiB") || strings.Count(got, "\r\x1b[K") != 2 {
		t.Errorf("wrote %q", got)
	}
}
