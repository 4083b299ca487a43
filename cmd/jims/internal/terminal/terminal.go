// Package terminal writes for people: text from other nodes made harmless, aligned tables and a progress line.
package terminal

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

// Is reports whether a stream is a terminal.
func Is[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Line spells out every character that could move the cursor, restyle the screen or reorder what follows.
func Line(text string) string { return escape(text, "") }

// Text is Line for prose: it keeps tabs and line ends.
func Text(text string) string { return escape(strings.ReplaceAll(text, "\r\n", "\n"), "\n\t") }

func isUnsafe(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

func escape(text, kept string) string {
	var safe strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		invalid := r == utf8.RuneError && size == 1
		unwanted := isUnsafe(r) && !strings.ContainsRune(kept, r)
		if invalid || unwanted {
			safe.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		} else {
			safe.WriteString(text[:size])
		}
		text = text[size:]
	}
	return safe.String()
}

// JSON escapes, in encoded JSON, the unsafe characters that JSON itself allows raw. The value is unchanged.
func JSON(encoded []byte) []byte {
	var safe bytes.Buffer
	for _, r := range string(encoded) {
		if r >= ' ' && isUnsafe(r) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.Bytes()
}

// Table is rows of cells to be shown in aligned columns.
type Table [][]string

// Add appends a row.
func (t *Table) Add(cells ...string) { *t = append(*t, cells) }

// Write shows the table, with every cell passed through Line and an empty one as "-".
func (t Table) Write(w io.Writer) error {
	shown := func(cell string) string {
		if cell == "" {
			return "-"
		}
		return Line(cell)
	}
	widths := map[int]int{}
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], columns(shown(cell)))
		}
	}
	var out bytes.Buffer
	for _, row := range t {
		for i, cell := range row {
			out.WriteString(shown(cell))
			if i < len(row)-1 {
				out.WriteString(strings.Repeat(" ", widths[i]-columns(shown(cell))+2))
			}
		}
		out.WriteByte('\n')
	}
	_, err := out.WriteTo(w)
	return err
}

// columns returns the width of text on a terminal, where combining marks take no column and wide characters two.
func columns(text string) (n int) {
	for _, r := range text {
		kind := width.LookupRune(r).Kind()
		switch {
		case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}
