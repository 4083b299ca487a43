// Package kvstore is Badger made safe for an SD card that may be full, read-only, damaged or switched off at any moment.
//
// Badger writes through sparse memory maps, so a full disk kills the process. It is therefore touched only while the
// disk has room; otherwise changes go to a journal whose blocks are already allocated. Badger also drops damaged data
// silently, so its files are checked before it opens them, and what can be read of damaged ones is copied to new ones.
package kvstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"

	"github.com/jims-mesh/jims/internal/atomicfile"
)

// The caller's keys must not begin with a zero byte.
const (
	commitKey = "\x00c" // the number of the latest commit
	// continuityKey is set by every Badger transaction, so a gap in its versions shows that a file is missing.
	continuityKey = "\x00t"
)

// Op sets a key, or deletes it if Value is nil.
type Op struct{ Key, Value []byte }

// Store is a key-value store that is read once, when it opens, and only written after that.
// Of its methods only Room, Expect and Size are safe for concurrent use.
type Store struct {
	dir      string
	index    string // Badger's directory
	setAside func(path string) error
	db       *badger.DB // nil while the disk has not allowed it to open
	journal  *journal
	witness  *witness
	commit   uint64
	logs     map[string]bool // write-ahead logs whose blocks are allocated
	size     atomic.Int64    // of Badger's tables
	sweep    *sweep
	// The live keys take about expected and unexpected bytes together; the second is what the last sweep found.
	expected   atomic.Int64
	unexpected int64
	// Damage says what was wrong with the files when they were opened, if anything.
	Damage error
}

// Open visits every key in dir in order; the bytes are valid only during the call. Damaged files are handed to
// setAside, which must move them.
func Open(dir string, setAside func(path string) error, visit func(key, value []byte)) (*Store, error) {
	s := &Store{dir: dir, index: filepath.Join(dir, "index"), setAside: setAside, journal: openJournal(filepath.Join(dir, "journal")), witness: openWitness(filepath.Join(dir, "witness"))}
	s.finishRebuild()
	_ = s.adoptSwept() // attach tries again
	_ = os.RemoveAll(s.index + ".building")
	s.Damage = s.inspect()
	each := func(key, value []byte) {
		if string(key) == commitKey && len(value) == 8 {
			s.commit = binary.BigEndian.Uint64(value)
		} else if string(key) != continuityKey {
			visit(key, value)
		}
	}
	if s.Room(0) == nil && s.attach(s.Damage) == nil {
		if err := s.db.View(func(txn *badger.Txn) error {
			return scan(txn, func(key, value []byte) error { each(key, value); return nil })
		}); err != nil {
			return nil, errors.Join(fmt.Errorf("reading the index: %w", err), s.Close())
		}
		return s, nil
	}
	contents := salvage(s.readable(), s.Damage != nil)
	for _, op := range s.journal.pending {
		if contents[string(op.Key)] = op.Value; op.Value == nil {
			delete(contents, string(op.Key))
		}
	}
	for _, key := range slices.Sorted(maps.Keys(contents)) {
		each([]byte(key), contents[key])
	}
	return s, nil
}

// Room reports why the disk cannot take extra bytes and still leave the reserve, if it cannot.
func (s *Store) Room(extra int64) error { return checkRoom(s.dir, reserve+extra) }

// Behind reports whether changes are waiting in the journal for the disk to have room.
func (s *Store) Behind() bool { return s.db == nil || len(s.journal.pending) > 0 }

// Write puts ops on disk, all or none. Only a set larger than both a Badger transaction and the journal may be
// cut short by a crash.
func (s *Store) Write(ops []Op) error {
	ops = append(slices.Clip(ops), Op{[]byte(commitKey), binary.BigEndian.AppendUint64(nil, s.commit+1)})
	err := s.CatchUp()
	if err == nil {
		// A file system that has stopped after an error does not say so, and would fault a write through a map.
		err = s.witness.probe()
	}
	if err == nil {
		if err = s.update(ops); errors.Is(err, badger.ErrTxnTooBig) {
			if err = s.journal.append(ops); err == nil {
				_ = s.CatchUp() // they are safe in the journal either way
			} else {
				err = s.updateInParts(ops)
			}
		}
	}
	if err != nil && s.journal.append(ops) != nil {
		return err
	}
	s.commit++
	if !s.Behind() {
		_ = s.witness.record(s.commit) // one that lags only proves less
	}
	return nil
}

// CatchUp moves what is in the journal to Badger, if the disk now allows.
func (s *Store) CatchUp() error {
	if err := s.Room(0); err != nil {
		return err
	}
	if s.db == nil {
		return s.attach(s.inspect())
	}
	return s.replayJournal()
}

func (s *Store) replayJournal() error {
	if len(s.journal.pending) == 0 && !s.journal.unsure {
		return nil
	}
	if err := s.witness.probe(); err != nil {
		return err
	}
	if err := s.updateInParts(s.journal.pending); err != nil {
		return err
	}
	return s.journal.reset()
}

// attach opens Badger, on new files if the old ones are damaged.
func (s *Store) attach(damage error) (err error) {
	if err := s.witness.probe(); err != nil {
		return err
	}
	if err := s.adoptSwept(); err != nil {
		return err
	}
	if damage == nil {
		if damage = s.openDB(); damage != nil && !blamesFiles(damage) {
			return damage
		}
	}
	if damage != nil {
		s.Damage = damage
		if err = s.rebuild(); err != nil {
			return err
		}
		if err = s.openDB(); err != nil {
			return err
		}
	}
	if err = s.journal.prepare(); err == nil {
		err = s.replayJournal()
	}
	if err != nil {
		err = errors.Join(err, s.closeDB())
	}
	return err
}

// rebuild copies what can be read to new files, and only then sets the old ones aside.
func (s *Store) rebuild() error {
	built := s.index + ".built"
	var ops []Op
	for key, value := range salvage(s.index, true) {
		ops = append(ops, Op{[]byte(key), value})
	}
	fresh, err := s.beginCopy()
	if err != nil {
		return err
	}
	if err := errors.Join(fresh.updateInParts(ops), fresh.closeDB()); err != nil {
		return err
	}
	if err := os.Rename(fresh.index, built); err != nil {
		return err
	}
	s.finishRebuild()
	if _, err := os.Stat(built); err == nil {
		return errors.New("the damaged index could not be set aside")
	}
	return nil
}

// finishRebuild swaps in a rebuilt index; a power cut may have come between the steps.
func (s *Store) finishRebuild() {
	built := s.index + ".built"
	if _, err := os.Stat(built); err != nil {
		return
	}
	if _, err := os.Stat(s.index); err == nil && s.setAside(s.index) != nil {
		return
	}
	s.witness.forget()
	if os.Rename(built, s.index) == nil {
		_ = atomicfile.SyncDir(s.dir)
	}
}

// Close releases the files.
func (s *Store) Close() error {
	s.abandonSweep()
	var err error
	if s.db != nil && s.witness.probe() == nil {
		err = s.closeDB()
	}
	return errors.Join(err, s.journal.close(), s.witness.close())
}
