package gateway

import (
	"fmt"
	"io"
	"strconv"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	// longBody is a little under the size from which a body takes room in the buffer as it is read.
	longBody = message.ChunkSize - 1<<10
	// These are more than the buffer counts on top of a message's headers and body, once and for each chunk.
	messageOverhead = 2 << 10
	chunkOverhead   = 64
)

// sizedBody is an inward body that knows whether its message could ever be stored. The buffer says only that it is
// full, and a message that waited for room which cannot come would hold up all the others.
type sizedBody struct {
	source      io.Reader
	bufferLimit int64 // zero if unknown
	headers     int64
	declared    int64
	read        int64
	// beforeLong is called once, before the body is found to be long.
	beforeLong func()
}

func newSizedBody(f stomp.Frame, source io.Reader, bufferLimit int64, beforeLong func()) *sizedBody {
	b := &sizedBody{source: source, bufferLimit: bufferLimit, beforeLong: beforeLong}
	b.declared, _ = strconv.ParseInt(f.Get("content-length"), 10, 64) // text from ActiveMQ has none
	for _, h := range f.Headers {
		b.headers += int64(len(h.Name) + 2*len(h.Value)) // a reply-to grows, and an ID is copied
	}
	return b
}

// check returns mesh.ErrTooLarge if what is known of the body is too much.
func (b *sizedBody) check() error {
	size := max(b.declared, b.read)
	stored := size + size/message.ChunkSize*chunkOverhead + b.headers + messageOverhead
	switch {
	case size > message.MaxBody:
		return fmt.Errorf("%w: a message's body may take %s", mesh.ErrTooLarge, units.Size(message.MaxBody))
	case b.bufferLimit > 0 && stored > b.bufferLimit:
		return fmt.Errorf("%w: it would not fit in the whole buffer's %s, which buffer.max_size sets",
			mesh.ErrTooLarge, units.Size(b.bufferLimit))
	}
	return nil
}

func (b *sizedBody) Read(into []byte) (int, error) {
	n, err := b.source.Read(into)
	if b.read <= longBody && b.read+int64(n) > longBody {
		b.beforeLong()
	}
	b.read += int64(n)
	if tooLarge := b.check(); tooLarge != nil {
		return n, tooLarge
	}
	return n, err
}

// discard reads what is left, however much that is.
func (b *sizedBody) discard() error {
	n, err := io.Copy(io.Discard, b.source)
	b.read += n
	return err
}
