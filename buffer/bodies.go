package buffer

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message"
)

const bodiesDir = "bodies"

func (s *Store) bodyPath(id message.ID) string { return s.path(bodiesDir, id.String()) }

func isNoSpace(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// Spool is a long body on its way in from a program. It lies beside the buffer, and takes room there only once it is
// published, so that an upload which never finishes evicts nothing.
type Spool struct {
	store    *Store
	file     *os.File
	reserved int64
}

// NewSpool begins a body.
func (s *Store) NewSpool() (*Spool, error) {
	if err := s.options.Faults.Check(disk.Open); err != nil {
		return nil, s.diskError(err)
	}
	file, err := os.CreateTemp(s.path(bodiesDir), "spool-")
	if err != nil {
		return nil, s.diskError(err)
	}
	return &Spool{store: s, file: file}, nil
}

// Append adds a chunk.
func (p *Spool) Append(chunk []byte) error {
	s := p.store
	size := int64(len(chunk))
	if err := s.Writable(size); err != nil {
		return err
	}
	if p.reserved+size > s.options.Limit {
		return s.tooLarge()
	}
	p.reserved += size
	spooled := s.spooled.Add(size)
	if spooled > s.options.Limit {
		return fmt.Errorf("%w: long messages that are still being sent or wait for a commit take as much as the whole "+
			"buffer; send fewer at a time, or raise buffer.max_size", ErrFull)
	}
	_, err := p.file.Write(chunk)
	return s.diskError(err)
}

// Finish puts the body on disk.
func (p *Spool) Finish() error { return p.store.diskError(errors.Join(p.file.Sync(), p.file.Close())) }

// Discard deletes the body, unless Add has taken it.
func (p *Spool) Discard() {
	p.release()
	_ = p.file.Close()
	_ = os.Remove(p.file.Name())
}

func (p *Spool) release() {
	p.store.spooled.Add(-p.reserved)
	p.reserved = 0
}

func (p *Spool) keepAs(path string) error {
	if err := os.Rename(p.file.Name(), path); err != nil {
		return err
	}
	p.release()
	return nil
}

// Body is the chunks of a long message. It stays readable after its entry is removed.
type Body struct {
	store   *Store
	message *message.Message
	file    *os.File
}

// OpenBody opens the chunks of an entry whose message is m, for writing too if the entry is Partial.
func (s *Store) OpenBody(e *Entry, m *message.Message) (*Body, error) {
	mode := os.O_RDONLY
	if e.Is(Partial) {
		mode = os.O_RDWR | os.O_CREATE
	}
	var file *os.File
	err := s.options.Faults.Check(disk.Open)
	if err == nil {
		file, err = os.OpenFile(s.bodyPath(e.ID()), mode, 0o600)
	}
	switch {
	case err == nil:
		return &Body{s, m, file}, nil
	case e.Is(Partial):
		return nil, s.diskError(err)
	case errors.Is(err, os.ErrNotExist):
		s.Quarantine(e, errors.New("the file of its body is missing"))
		return nil, err
	}
	return nil, s.unreadable(e.ID(), err)
}

// ReadChunk reads and verifies a chunk into a slice whose capacity is message.ChunkSize.
// An error means damage unless it is ErrUnreadable.
func (b *Body) ReadChunk(index int, into []byte) ([]byte, error) {
	chunk := into[:b.message.ChunkLen(index)]
	err := b.store.options.Faults.Check(disk.Read)
	if err == nil {
		_, err = b.file.ReadAt(chunk, int64(index)*message.ChunkSize)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, b.store.unreadable(b.message.ID, err)
	}
	if err != nil || !b.message.HasChunk(index, chunk) {
		return nil, fmt.Errorf("chunk %d of its body is damaged", index)
	}
	return chunk, nil
}

// WriteChunk stores a chunk that has been verified.
func (b *Body) WriteChunk(index int, chunk []byte) error {
	if err := b.store.Writable(int64(len(chunk))); err != nil {
		return err
	}
	offset := int64(index) * message.ChunkSize
	if _, err := b.file.WriteAt(chunk, offset); err != nil {
		return b.store.diskError(err)
	}
	return nil
}

// Sync puts the chunks written so far on disk. If it fails, none of them may be trusted to be there.
func (b *Body) Sync() error { return b.store.diskError(b.store.options.Faults.SyncData(b.file)) }

// Close releases the file.
func (b *Body) Close() error { return b.file.Close() }

// Complete records that a Partial entry's chunks are all written and synced. It is Pending until the next commit.
func (s *Store) Complete(e *Entry) {
	e.Flags = e.Flags&^Partial | Pending
	s.changes.newBodies = true
	s.Save(e)
}
