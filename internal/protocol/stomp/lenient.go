package stomp

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/jims-mesh/jims/internal/base/units"
)

// vitalHeaders are those needed to get past a MESSAGE and to answer it. Each is kept up to maxVitalLine bytes,
// wherever it stands.
var vitalHeaders = []string{"content-length", "destination", "subscription", "ack", MessageID}

const maxVitalLine = 4 << 10

// readHeadersLeniently reads to the end of a frame's head, whatever it holds.
func (r *Reader) readHeadersLeniently(f *Frame) error {
	for {
		line, whole, err := r.readLineUpTo(max(r.budget, maxVitalLine))
		if err != nil {
			return err
		}
		if whole && line == "" {
			return nil
		}
		name, value, _ := strings.Cut(line, ":")
		name, value = r.salvage(f.Command, name), r.salvage(f.Command, value)
		if whole {
			r.budget = max(r.budget-len(line)-1, -1)
		} else {
			r.budget = -1
		}
		if r.budget < 0 || len(f.Headers) >= r.limits.Headers {
			if r.Omitted == nil {
				r.Omitted = fmt.Errorf("%w: its headers pass the limit of %d, or of %s in all",
					ErrTooLarge, r.limits.Headers, units.Size(r.limits.HeaderBytes))
			}
			if !whole || !slices.Contains(vitalHeaders, name) {
				continue
			}
			if _, repeated := f.Lookup(name); repeated {
				continue
			}
		}
		if name != "" {
			f.Add(name, value)
		}
	}
}

// readLineUpTo consumes a line of any length, and returns it if it has no more than most bytes.
func (r *Reader) readLineUpTo(most int) (line string, whole bool, err error) {
	r.line = r.line[:0]
	whole = true
	for {
		piece, err := r.buffered()
		if err != nil {
			return "", false, err
		}
		text, rest, ended := bytes.Cut(piece, []byte("\n"))
		whole = whole && len(r.line)+len(text) <= most
		if whole {
			r.line = append(r.line, text...)
		}
		_, _ = r.source.Discard(len(piece) - len(rest))
		if ended {
			return string(bytes.TrimSuffix(r.line, []byte("\r"))), whole, nil
		}
	}
}

// salvage spells out each byte that is not text, so that values which differ still do.
func (r *Reader) salvage(command, text string) string {
	if plain, ok := unescape(text); ok && escapes(r.Version, command) {
		text = plain
	}
	if utf8.ValidString(text) && !strings.Contains(text, "\x00") {
		return text
	}
	var spelt strings.Builder
	for text != "" {
		c, size := utf8.DecodeRuneInString(text)
		invalid := c == utf8.RuneError && size == 1
		if c == 0 || invalid {
			fmt.Fprintf(&spelt, `\x%02x`, text[0])
		} else {
			spelt.WriteString(text[:size])
		}
		text = text[size:]
	}
	return spelt.String()
}
