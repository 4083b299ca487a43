// Package textfile reads text however an editor saved it, and yields UTF-8 lines.
//
// It takes UTF-8, UTF-16 and UTF-32 with a byte-order mark, UTF-8 and UTF-16 without, and LF, CRLF or CR
// line ends. A Scanner reads a line that is not valid UTF-8 as Windows-1252.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/jims-mesh/jims/internal/base/units"
)

// maxFileSize bounds ReadFile and ReadSecret.
const maxFileSize = 1 << 20

// Scanner reads lines as they arrive, so it can follow a pipe. Use it as a bufio.Scanner.
type Scanner struct {
	source  io.Reader
	maxLine int
	lines   *bufio.Scanner
	line    []byte
	number  int
	afterCR bool
	guessed bool
}

// NewScanner returns a Scanner that refuses lines of more than maxLine bytes.
func NewScanner(r io.Reader, maxLine int) *Scanner {
	return &Scanner{source: r, maxLine: maxLine}
}

// Scan moves to the next line, and is false at the end or on an error.
func (s *Scanner) Scan() bool {
	if s.lines == nil {
		s.lines = bufio.NewScanner(decoded(s.source))
		s.lines.Buffer(nil, s.maxLine+len("\n\r"))
		s.lines.Split(s.split)
	}
	if !s.lines.Scan() {
		return false
	}
	s.line = s.lines.Bytes()
	s.number++
	if s.number == 1 {
		s.line = bytes.TrimPrefix(s.line, []byte("\ufeff"))
	}
	s.guessed = !utf8.Valid(s.line)
	if s.guessed {
		s.line, _ = charmap.Windows1252.NewDecoder().Bytes(s.line) // every byte has a mapping
	}
	return true
}

// Bytes returns the line without its ending. It is valid until the next Scan.
func (s *Scanner) Bytes() []byte { return s.line }

// Text returns the line without its ending.
func (s *Scanner) Text() string { return string(s.line) }

// Guessed reports whether the line was not Unicode, and was taken to be Windows-1252.
func (s *Scanner) Guessed() bool { return s.guessed }

// Line returns the line's number, from 1.
func (s *Scanner) Line() int { return s.number }

// Err returns what stopped Scan, or nil at the end of the text.
func (s *Scanner) Err() error {
	if s.lines == nil {
		return nil
	}
	if errors.Is(s.lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than the limit of %s", s.number+1, units.Size(s.maxLine))
	}
	return s.lines.Err()
}

// split ends a line at a CR without waiting to see whether an LF follows.
func (s *Scanner) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	skip := 0
	if s.afterCR && len(data) > 0 && data[0] == '\n' {
		skip = 1
		data = data[1:]
	}
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end > s.maxLine, end < 0 && len(data) > s.maxLine:
		return 0, nil, bufio.ErrTooLong
	case end >= 0:
		s.afterCR = data[end] == '\r'
		return skip + end + 1, data[:end], nil
	case atEOF && len(data) > 0:
		return skip + len(data), data, nil
	}
	return 0, nil, nil
}

// decoded leaves a byte-order mark in place, as U+FEFF.
func decoded(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(2)
	if err != nil {
		return io.MultiReader(bytes.NewReader(start), failing{err})
	}
	if string(start) == "\xff\xfe" || string(start) == "\x00\x00" {
		start, _ = buffered.Peek(4) // a short text is not UTF-32
	}
	var wide encoding.Encoding
	mark := string(start)
	switch {
	case mark == "\xff\xfe\x00\x00":
		wide = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case mark == "\x00\x00\xfe\xff":
		wide = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case strings.HasPrefix(mark, "\xff\xfe"), mark[0] != 0 && mark[1] == 0:
		wide = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case mark == "\xfe\xff", mark[0] == 0 && mark[1] != 0:
		wide = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return buffered
	}
	return wide.NewDecoder().Reader(buffered)
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

var beyondASCII = regexp.MustCompile(`[^[:ascii:]]`)

// ReadFile returns a small file's text as UTF-8 with an LF after every line. A wrong guess would spoil a name or a
// password, so what is not Unicode becomes U+FFFD; see CheckKnown.
func ReadFile(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	var text strings.Builder
	lines := NewScanner(file, maxFileSize)
	for lines.Scan() {
		line := lines.Text()
		if lines.Guessed() {
			line = beyondASCII.ReplaceAllString(line, string(utf8.RuneError))
		}
		text.WriteString(line + "\n")
		if text.Len() > maxFileSize {
			return "", fmt.Errorf("%s is larger than the limit of %s", path, units.Size(maxFileSize))
		}
	}
	if err := lines.Err(); errors.As(err, new(*fs.PathError)) {
		return "", err
	} else if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text.String(), nil
}

// CheckKnown refuses a part of ReadFile's text that could not be decoded.
func CheckKnown(text string) error {
	if strings.ContainsRune(text, utf8.RuneError) {
		return errors.New("it has characters in an unknown encoding; save the file as UTF-8")
	}
	return nil
}

// ReadSecret returns the one key or password in a file, without the spaces and blank lines round it.
func ReadSecret(path string) (string, error) {
	text, err := ReadFile(path)
	if err != nil {
		return "", err
	}
	secret := strings.TrimSpace(text)
	if secret == "" || strings.Contains(secret, "\n") {
		return "", fmt.Errorf("%s must hold exactly one line, the key or password", path)
	}
	if err := CheckKnown(secret); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return secret, nil
}
