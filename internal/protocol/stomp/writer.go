package stomp

import (
	"bufio"
	"io"
	"strings"
)

// A NUL has no escape, and 1.0 has none at all. Such characters are spelt out rather than sent, since
// a header from another node must never be able to end a line or a frame.
var (
	escape12    = strings.NewReplacer(`\`, `\\`, ":", `\c`, "\n", `\n`, "\r", `\r`, "\x00", "\ufffd")
	escape11    = strings.NewReplacer(`\`, `\\`, ":", `\c`, "\n", `\n`, "\x00", "\ufffd")
	defuseName  = strings.NewReplacer(":", `\c`, "\n", `\n`, "\r", `\r`, "\x00", "\ufffd")
	defuseValue = strings.NewReplacer("\n", `\n`, "\r", `\r`, "\x00", "\ufffd")
)

// Writer writes frames. Nothing is sure to be sent until Flush, and after an error nothing more is.
type Writer struct {
	// Version is 1.2 until it is changed.
	Version Version

	out *bufio.Writer
}

// NewWriter returns a buffered writer of frames.
func NewWriter(w io.Writer) *Writer {
	return &Writer{Version: V12, out: bufio.NewWriterSize(w, 16<<10)}
}

// Write writes a frame and its body, which may be nil. The caller adds content-length if the body may hold a NUL.
// If the body fails, the frame is left unfinished and the stream must be closed.
func (w *Writer) Write(f Frame, body io.Reader) error {
	names, values := escape12, escape12
	if !escapes(w.Version, f.Command) {
		names, values = defuseName, defuseValue
	} else if w.Version == V11 {
		names, values = escape11, escape11
	}
	// A bufio.Writer keeps its first error, so only the last write is checked.
	_, _ = w.out.WriteString(f.Command)
	for _, h := range f.Headers {
		_ = w.out.WriteByte('\n')
		_, _ = w.out.WriteString(names.Replace(strings.ToValidUTF8(h.Name, "\ufffd")))
		_ = w.out.WriteByte(':')
		_, _ = w.out.WriteString(values.Replace(strings.ToValidUTF8(h.Value, "\ufffd")))
	}
	_, _ = w.out.WriteString("\n\n")
	if body != nil {
		if _, err := io.Copy(w.out, body); err != nil {
			return err
		}
	}
	_, err := w.out.WriteString("\x00\n")
	return err
}

// Beat sends a heart-beat.
func (w *Writer) Beat() error {
	_ = w.out.WriteByte('\n')
	return w.out.Flush()
}

// Flush sends what has been written.
func (w *Writer) Flush() error { return w.out.Flush() }
