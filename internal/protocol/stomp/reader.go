package stomp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jims-mesh/jims/internal/base/units"
)

// The faults of a stream, after which it cannot be read further.
var (
	ErrMalformed = errors.New("malformed frame")
	ErrTooLarge  = errors.New("frame too large")
)

// Limits bound one frame.
type Limits struct {
	HeaderBytes int // the command and the headers, as sent
	Headers     int
	Body        int64
}

// Reader reads frames. Next gives a frame's head, and Read then gives its body.
type Reader struct {
	// Version is 1.2 until it is changed.
	Version Version
	// Lenient is for a peer that would send a refused frame again and again. No header then ends the stream: bytes that
	// are not text are spelt out as \xNN, and headers past the limits are left out.
	Lenient bool
	// Omitted says why, if a lenient reader has left out some of the current frame's headers.
	Omitted error

	source  *bufio.Reader
	limits  Limits
	line    []byte
	budget  int // header bytes left to the current frame
	inBody  bool
	length  int64 // from content-length, or -1
	read    int64
	failure error
}

// NewReader returns a reader that refuses frames past the limits.
func NewReader(r io.Reader, limits Limits) *Reader {
	return &Reader{Version: V12, source: bufio.NewReaderSize(r, 16<<10), limits: limits}
}

// Next skips heart-beats and whatever is left of the last body, and reads a frame's head. It returns io.EOF
// only between frames. With an error, the frame holds the headers read so far.
func (r *Reader) Next() (Frame, error) {
	if r.inBody {
		if _, err := io.Copy(io.Discard, r); err != nil {
			return Frame{}, err
		}
	}
	var f Frame
	for f.Command == "" {
		r.budget = r.limits.HeaderBytes
		if _, err := r.source.Peek(1); err != nil {
			return f, err
		}
		line, err := r.readLine()
		if err != nil {
			return f, err
		}
		f.Command = line
	}
	if strings.Trim(f.Command, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		return f, fmt.Errorf("%w: %.40q is not a STOMP command", ErrMalformed, f.Command)
	}
	if err := r.readHeaders(&f); err != nil {
		return f, err
	}
	r.length = -1
	r.read = 0
	if text, ok := f.Lookup("content-length"); ok {
		length, err := strconv.ParseUint(strings.TrimSpace(text), 10, 63)
		if err != nil {
			return f, fmt.Errorf("%w: content-length is %.40q, not a number of bytes", ErrMalformed, text)
		}
		r.length = int64(length)
		if r.length > r.limits.Body {
			return f, r.bodyTooLarge()
		}
	}
	r.inBody = true
	return f, nil
}

// SetLimits changes the limits for the frames that follow.
func (r *Reader) SetLimits(limits Limits) { r.limits = limits }

func (r *Reader) readHeaders(f *Frame) error {
	r.Omitted = nil
	if r.Lenient {
		return r.readHeadersLeniently(f)
	}
	for {
		line, err := r.readLine()
		if err != nil || line == "" {
			return err
		}
		if len(f.Headers) == r.limits.Headers {
			return fmt.Errorf("%w: it has more than %d headers", ErrTooLarge, r.limits.Headers)
		}
		name, value, found := strings.Cut(line, ":")
		switch {
		case !found || name == "":
			return fmt.Errorf("%w: header %d is not name:value; a blank line must come before the body",
				ErrMalformed, len(f.Headers)+1)
		case !utf8.ValidString(line):
			return fmt.Errorf("%w: header %.40q is not UTF-8", ErrMalformed, name)
		case escapes(r.Version, f.Command):
			plainName, nameOK := unescape(name)
			plainValue, valueOK := unescape(value)
			if !nameOK || !valueOK {
				return fmt.Errorf(`%w: header %.40q has an undefined escape; write a backslash as \\`,
					ErrMalformed, name)
			}
			name, value = plainName, plainValue
		case r.Version == V10:
			name, value = strings.TrimSpace(name), strings.TrimSpace(value) // 1.0's own examples pad them
		}
		f.Add(name, value)
	}
}

// readLine looks at bytes as they come, so that a frame which ends too soon is refused and not waited for.
func (r *Reader) readLine() (string, error) {
	r.line = r.line[:0]
	for {
		piece, err := r.buffered()
		if err != nil {
			return "", err
		}
		end := bytes.IndexByte(piece, '\n')
		if end >= 0 {
			piece = piece[:end+1]
		}
		if bytes.IndexByte(piece, 0) >= 0 {
			return "", fmt.Errorf("%w: a NUL comes before the blank line that ends the headers", ErrMalformed)
		}
		r.budget -= len(piece)
		if r.budget < 0 {
			return "", fmt.Errorf("%w: its headers pass the limit of %s", ErrTooLarge, units.Size(r.limits.HeaderBytes))
		}
		r.line = append(r.line, piece...)
		_, _ = r.source.Discard(len(piece))
		if end >= 0 {
			return string(bytes.TrimSuffix(r.line[:len(r.line)-1], []byte("\r"))), nil
		}
	}
}

// buffered returns at least one byte from within a frame, without consuming it.
func (r *Reader) buffered() ([]byte, error) {
	if _, err := r.source.Peek(1); errors.Is(err, io.EOF) {
		return nil, io.ErrUnexpectedEOF
	} else if err != nil {
		return nil, err
	}
	return r.source.Peek(r.source.Buffered())
}

// Read reads the current frame's body. It returns io.EOF only once the closing NUL has been seen.
func (r *Reader) Read(p []byte) (int, error) {
	if r.failure != nil {
		return 0, r.failure
	}
	if !r.inBody {
		return 0, io.EOF
	}
	n, err := r.readBody(p)
	if err != nil && r.inBody {
		r.failure = err
	}
	return n, err
}

func (r *Reader) readBody(p []byte) (int, error) {
	piece, err := r.buffered()
	if err != nil {
		return 0, err
	}
	if r.length >= 0 {
		if r.read == r.length && piece[0] != 0 {
			return 0, fmt.Errorf("%w: the body is longer than its content-length of %d; count bytes, not characters",
				ErrMalformed, r.length)
		}
		piece = piece[:min(int64(len(piece)), r.length-r.read)]
	} else if end := bytes.IndexByte(piece, 0); end >= 0 {
		piece = piece[:end]
	}
	if len(piece) == 0 {
		_, _ = r.source.Discard(1)
		r.inBody = false
		return 0, io.EOF
	}
	n := copy(p, piece)
	r.read += int64(n)
	if r.read > r.limits.Body {
		return 0, r.bodyTooLarge()
	}
	_, _ = r.source.Discard(n)
	return n, nil
}

// ReadBody returns the rest of the current body in one slice.
func (r *Reader) ReadBody() ([]byte, error) {
	if !r.inBody || r.length < 0 {
		return io.ReadAll(r)
	}
	body := make([]byte, r.length-r.read)
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, err
	}
	if _, err := r.Read(nil); !errors.Is(err, io.EOF) {
		return nil, err
	}
	return body, nil
}

func (r *Reader) bodyTooLarge() error {
	return fmt.Errorf("%w: its body passes the limit of %s", ErrTooLarge, units.Size(r.limits.Body))
}

func unescape(text string) (string, bool) {
	if !strings.Contains(text, `\`) {
		return text, true
	}
	var plain strings.Builder
	for {
		before, after, found := strings.Cut(text, `\`)
		plain.WriteString(before)
		if !found {
			return plain.String(), true
		}
		which := -1
		if after != "" {
			which = strings.IndexByte(`rnc\`, after[0])
		}
		if which < 0 {
			return "", false
		}
		plain.WriteByte("\r\n:\\"[which])
		text = after[1:]
	}
}
