package buffer

import (
	"bytes"
	"sync"
)

// unsynced is a copy of the end of a segment that is not yet known to be on the card. After a failed sync Linux marks
// those pages clean and may drop them, so only this can be trusted, and it must be written again.
type unsynced struct {
	// mu guards the rest, since the writer syncs while the store is in use. It is held for a method named ...Locked.
	mu      sync.Mutex
	offset  int64
	bytes   *bytes.Buffer // nil while there are none
	rewrite bool          // a sync has failed
	// restored has the records that the start took from stand-ins, by offset. They lie before the rest.
	restored map[int64][]byte
}

var tailBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// write appends a record to the file.
func (s *segment) write(record []byte) error {
	tail := &s.tail
	tail.mu.Lock()
	defer tail.mu.Unlock()
	if err := s.faults.WriteAt(s.file, record, s.size); err != nil {
		return err
	}
	if tail.bytes == nil {
		tail.offset = s.size
		tail.bytes = tailBuffers.Get().(*bytes.Buffer)
	}
	tail.bytes.Write(record)
	return nil
}

// restore makes a record readable at once, and has the next sync write it.
func (s *segment) restore(record []byte, offset int64) {
	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	if s.tail.restored == nil {
		s.tail.restored = map[int64][]byte{}
	}
	s.tail.restored[offset] = record
}

// fromLocked returns the copy from the start of a record on, or nil if that is synced.
func (u *unsynced) fromLocked(offset int64) []byte {
	if u.bytes == nil || offset < u.offset {
		return nil
	}
	return u.bytes.Bytes()[offset-u.offset:]
}

// read copies a record, if it is not yet synced.
func (u *unsynced) read(record []byte, offset int64) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if restored := u.restored[offset]; restored != nil {
		return copy(record, restored) > 0
	}
	return copy(record, u.fromLocked(offset)) > 0
}

// spoil overwrites the magic of a record, as far as the card allows.
func (s *segment) spoil(offset int64) {
	s.tail.mu.Lock()
	defer s.tail.mu.Unlock()
	zeros := make([]byte, len(recordMagic))
	copy(s.tail.fromLocked(offset), zeros)
	_ = s.faults.WriteAt(s.file, zeros, offset)
}

// sync puts all that has been written on the card. Only the writer calls it.
func (s *segment) sync() error {
	length, err := s.beginSync()
	if err != nil {
		return err
	}
	err = s.faults.SyncData(s.file)

	tail := &s.tail
	tail.mu.Lock()
	defer tail.mu.Unlock()
	tail.rewrite = err != nil
	if err != nil {
		return err
	}
	tail.restored = nil
	if length == 0 {
		return nil
	}
	tail.offset += int64(len(tail.bytes.Next(length)))
	if tail.bytes.Len() == 0 {
		tail.bytes.Reset()
		tailBuffers.Put(tail.bytes)
		tail.bytes = nil
	}
	return nil
}

// beginSync writes the restored records. It returns how many other bytes the sync will cover, having written them
// again if the last one failed.
func (s *segment) beginSync() (length int, err error) {
	tail := &s.tail
	tail.mu.Lock()
	defer tail.mu.Unlock()
	for offset, record := range tail.restored {
		if err := s.faults.WriteAt(s.file, record, offset); err != nil {
			return 0, err
		}
	}
	if tail.bytes == nil {
		return 0, nil
	}
	if !tail.rewrite {
		return tail.bytes.Len(), nil
	}
	// Cutting the file short gives it new blocks and new pages. ext4 can lose what is written again to the old ones.
	if err := s.file.Truncate(tail.offset); err != nil {
		return 0, err
	}
	return tail.bytes.Len(), s.faults.WriteAt(s.file, tail.bytes.Bytes(), tail.offset)
}
