package stompd

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// headers reads a frame's values and keeps the first fault. Where a method takes several names, they are spellings
// of one header.
type headers struct {
	stomp.Frame
	fault error
}

func (h *headers) fail(format string, args ...any) {
	h.fault = cmp.Or(h.fault, invalid(format, args...))
}

func (h *headers) required(name string) string {
	value := h.Get(name)
	if value == "" {
		h.fail("%s needs the header %q", h.Command, name)
	}
	return value
}

func (h *headers) identifier(name string) string {
	value := h.required(name)
	if len(value) > maxIDLength {
		h.fail("%s may have %d bytes", name, maxIDLength)
	}
	return value
}

func (h *headers) word(fallback string, allowed []string, names ...string) string {
	value := cmp.Or(strings.ToLower(strings.TrimSpace(h.Get(names...))), fallback)
	if !slices.Contains(allowed, value) {
		h.fail("%s is %.40q; it must be one of %s", names[0], value, strings.Join(allowed, ", "))
	}
	return value
}

func (h *headers) boolean(fallback bool, names ...string) bool {
	return h.word(strconv.FormatBool(fallback), []string{"true", "false"}, names...) == "true"
}

func (h *headers) number(fallback, most int64, names ...string) int64 {
	text := strings.TrimSpace(h.Get(names...))
	if text == "" {
		return fallback
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 || n > most {
		h.fail("%s is %.40q; it must be a whole number from 0 to %d", names[0], text, most)
		return fallback
	}
	return n
}

func (h *headers) milliseconds(name string) time.Duration {
	count := h.number(0, math.MaxInt64, name)
	return time.Duration(min(count, message.MaxTTL.Milliseconds())) * time.Millisecond
}
