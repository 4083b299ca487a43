package broker

import "github.com/jims-mesh/jims/buffer"

// window is the messages that count against a consumer's prefetch.
type window struct {
	members         map[*buffer.Entry]struct{}
	maxMessages     int
	bytes, maxBytes int64
}

func newWindow(maxMessages int, maxBytes int64) window {
	return window{members: map[*buffer.Entry]struct{}{}, maxMessages: maxMessages, maxBytes: maxBytes}
}

func (w *window) full() bool {
	bytesFull := w.maxBytes > 0 && w.bytes >= w.maxBytes
	return bytesFull || len(w.members) >= w.maxMessages
}

func (w *window) enter(e *buffer.Entry) {
	w.members[e] = struct{}{}
	w.bytes += int64(e.BodySize)
}

func (w *window) leave(e *buffer.Entry) {
	if _, in := w.members[e]; in {
		delete(w.members, e)
		w.bytes -= int64(e.BodySize)
	}
}
