package antientropy

import (
	"encoding/binary"
	"io"
)

// frameWriter gathers frames, and writes them a portion at a time.
type frameWriter struct {
	out     io.Writer
	packer  *packer // nil if the peer reads no packed frames
	portion int
	pending []byte
	count   int // of the pending frames
	scratch []byte
}

func (w *frameWriter) write(f frame) (err error) {
	w.scratch = append(w.scratch[:0], byte(f.kind))
	if f.record != nil {
		if w.scratch, err = f.record.MarshalMsg(w.scratch); err != nil {
			return err
		}
	}
	w.pending = binary.AppendUvarint(w.pending, uint64(len(w.scratch)))
	w.pending = append(w.pending, w.scratch...)
	w.count++
	if len(w.pending) >= w.portion {
		return w.flush()
	}
	return nil
}

func (w *frameWriter) flush() error {
	if len(w.pending) == 0 {
		return nil
	}
	frames := w.pending
	w.pending = w.pending[:0]
	if w.packer != nil {
		frames = w.packer.pack(frames, w.count)
	}
	w.count = 0
	_, err := w.out.Write(frames)
	return err
}
