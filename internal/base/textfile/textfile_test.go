package textfile

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func scanAll(r io.Reader, maxLine int) (text string, err error) {
	lines := NewScanner(r, maxLine)
	for lines.Scan() {
		text += lines.Text() + "\n"
	}
	return text, lines.Err()
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	const clean = "a = 1\n\nZoë paid €5 \nlast\n"
	for name, e := range map[string]encoding.Encoding{
		"UTF-8":     unicode.UTF8,
		"BOM":       unicode.UTF8BOM,
		"1252":      charmap.Windows1252,
		"16LE":      unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"16BE":      unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"bare 16LE": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"bare 16BE": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"32LE":      utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"32BE":      utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			for _, text := range []string{clean, strings.TrimSuffix(clean, "\n")} {
				saved, _ := e.NewEncoder().String(strings.ReplaceAll(text, "\n", ending))
				got, err := scanAll(iotest.OneByteReader(strings.NewReader(saved)), 100)
				if got != clean || err != nil {
					t.Errorf("%s with %q: got %q, %v", name, ending, got, err)
				}
			}
		}
	}
}

func TestALineIsGivenBeforeTheNextArrives(t *testing.T) {
	r, w := io.Pipe()
	defer w.Close()
	go io.WriteString(w, "a\r") //nolint:errcheck // the scan fails if this does
	if lines := NewScanner(r, 10); !lines.Scan() || lines.Text() != "a" || lines.Line() != 1 {
		t.Fatal(lines.Text(), lines.Err())
	}
}

func TestLongLineIsNamed(t *testing.T) {
	got, err := scanAll(strings.NewReader("1234\r\n1234\r\n12345\n"), 4)
	if got != "1234\n1234\n" || err == nil || !strings.Contains(err.Error(), "line 3") {
		t.Fatalf("%q, %v", got, err)
	}
}

func TestReadSecret(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	for saved, want := range map[string]string{
		"\ufeff\r\n  s3 cret\u00a0\r\n\r\n":     "s3 cret",
		"x":                                     "x",
		"café":                                  "café",
		"caf\xe9":                               "",
		strings.Repeat("\n", maxFileSize) + "x": "",
		"":                                      "",
		"one\ntwo\n":                            "",
	} {
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadSecret(path); got != want || (err == nil) != (want != "") {
			t.Errorf("%.40q: got %q, %v", saved, got, err)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add("\xff\xfea\x00\r\x00\n\x00")
	f.Add("caf\xe9\r")
	f.Fuzz(func(t *testing.T, saved string) {
		got, _ := scanAll(strings.NewReader(saved), 64)
		if !utf8.ValidString(got) || strings.Contains(got, "\r") {
			t.Fatalf("%q", got)
		}
	})
}
