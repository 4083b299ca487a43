package gateway

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// ActiveMQ keeps a TextMessage in Java's modified UTF-8, and its STOMP passes those bytes through unconverted. There a
// character beyond U+FFFF is two surrogates of three bytes each, and a JMS program cannot read the usual four.

const (
	surrogatePairSize = 6
	// textBuffer is how many bytes are read ahead of the character at hand.
	textBuffer = 512
)

// recoder rewrites a stream one character at a time.
type recoder struct {
	source *bufio.Reader
	// step appends the first character of some text, and says how many bytes that used.
	step func(out, text []byte) ([]byte, int)
	done bytes.Buffer
}

func toJavaText(text io.Reader) io.Reader {
	return &recoder{source: bufio.NewReaderSize(text, textBuffer), step: func(out, text []byte) ([]byte, int) {
		r, size := utf8.DecodeRune(text)
		if size < utf8.UTFMax {
			return append(out, text[:size]...), size
		}
		high, low := utf16.EncodeRune(r)
		for _, half := range []rune{high, low} {
			out = append(out, 0xed, 0x80|byte(half>>6)&0x3f, 0x80|byte(half)&0x3f)
		}
		return out, size
	}}
}

func fromJavaText(text io.Reader) io.Reader {
	return &recoder{source: bufio.NewReaderSize(text, textBuffer), step: func(out, text []byte) ([]byte, int) {
		if len(text) >= 2 && text[0] == 0xc0 && text[1] == 0x80 { // Java's NUL
			return append(out, 0), 2
		}
		if len(text) >= surrogatePairSize && text[0] == 0xed && text[3] == 0xed {
			half := func(b []byte) rune { return 0xd000 | rune(b[1]&0x3f)<<6 | rune(b[2]&0x3f) }
			r := utf16.DecodeRune(half(text), half(text[3:]))
			if r != utf8.RuneError {
				return utf8.AppendRune(out, r), surrogatePairSize
			}
		}
		return append(out, text[0]), 1
	}}
}

func (r *recoder) Read(into []byte) (int, error) {
	for r.done.Len() < len(into) {
		text, err := r.source.Peek(surrogatePairSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if len(text) == 0 {
			break
		}
		r.done.Grow(surrogatePairSize)
		out, used := r.step(r.done.AvailableBuffer(), text)
		r.done.Write(out)
		_, _ = r.source.Discard(used)
	}
	return r.done.Read(into)
}
