package antientropy

import (
	"bytes"
	"encoding/binary"
	"io"
	"sync"
	"time"

	"github.com/klauspost/compress/flate"
)

// A packed frame is other frames, deflated. Each is compressed by itself, with the end of those before as its
// dictionary, so a contact keeps a few KiB between frames and borrows the megabyte that compressing takes.

const (
	dictionarySize = 4 << 10
	// packFrom is the fewest bytes that are worth compressing.
	packFrom = 512
	// maxUnpacked bounds what one packed frame holds.
	maxUnpacked = maxFrame + mostPortion + 2*binary.MaxVarintLen32
	// A portion that does not shrink by 1/leastSaving goes as it is. So do the next few, four times as many each time
	// up to maxSkipped, since photos and sealed bodies come in long runs.
	leastSaving = 32
	maxSkipped  = 32
	longFrame   = 512
	packLevel   = 5
)

var (
	deflaters = sync.Pool{New: func() any {
		w, _ := flate.NewWriter(nil, packLevel) // fails only on a wrong level
		return w
	}}
	inflaters = sync.Pool{New: func() any { return flate.NewReader(nil) }}
)

// dictionary is the end of what has been packed.
type dictionary []byte

func (d *dictionary) add(frames []byte) {
	frames = frames[max(0, len(frames)-dictionarySize):]
	kept := (*d)[max(0, len(*d)+len(frames)-dictionarySize):]
	*d = append(append((*d)[:0], kept...), frames...)
}

type packer struct {
	// timeFor estimates how long the link takes over some bytes.
	timeFor       func(bytes int) time.Duration
	dictionary    dictionary
	deflated      bytes.Buffer
	toSkip, skips int
}

// pack returns a packed frame in the place of some frames, or the frames themselves if that would save little.
func (p *packer) pack(frames []byte, count int) []byte {
	if len(frames) < packFrom || len(frames) > maxUnpacked {
		return frames
	}
	if p.toSkip > 0 {
		p.toSkip--
		return frames
	}
	started := time.Now()
	p.deflate(frames)
	size := 1 + p.deflated.Len()
	saved := len(frames) - size - binary.MaxVarintLen32
	shrinks := size <= maxFrame && saved >= len(frames)/leastSaving
	// Short messages take far longer to store than to compress. Long ones can leave a fast link waiting for the
	// processor.
	slowsDown := len(frames)/count >= longFrame && time.Since(started) > p.timeFor(saved)
	if shrinks && !slowsDown {
		p.skips = 0
	} else {
		p.toSkip = p.skips
		p.skips = min(4*p.skips+1, maxSkipped)
	}
	if !shrinks {
		return frames
	}
	p.dictionary.add(frames)
	packed := append(binary.AppendUvarint(frames[:0], uint64(size)), byte(packedFrame))
	return append(packed, p.deflated.Bytes()...)
}

func (p *packer) deflate(frames []byte) {
	w := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	p.deflated.Reset()
	w.ResetDict(&p.deflated, p.dictionary)
	_, _ = w.Write(frames) // a bytes.Buffer takes everything
	_ = w.Close()
}

type unpacker struct {
	dictionary dictionary
	inflated   bytes.Buffer
}

// unpack returns the frames in a packed one. They hold until the next call.
func (u *unpacker) unpack(content []byte) ([]byte, error) {
	r := inflaters.Get().(io.Reader)
	defer inflaters.Put(r)
	if err := r.(flate.Resetter).Reset(bytes.NewReader(content), u.dictionary); err != nil {
		return nil, err
	}
	u.inflated.Reset()
	size, err := u.inflated.ReadFrom(io.LimitReader(r, maxUnpacked+1))
	if err != nil || size > maxUnpacked {
		return nil, protocolError("a packed frame is damaged or too large")
	}
	u.dictionary.add(u.inflated.Bytes())
	return u.inflated.Bytes(), nil
}
