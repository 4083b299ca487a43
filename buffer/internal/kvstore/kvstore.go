// Package kvstore is Badger made safe for an SD card that may be full, read-only, damaged or switched off at any time.
//
// Badger writes its logs and tables through sparse memory maps, in goroutines of its own. There a full disk kills the
// process, and other errors are fatal or are retried for ever. No check for room can prevent that, since another
// program may take the room a moment later. So Badger builds the tables and reads the database, but is never opened
// for writing: a commit goes to a journal, whose blocks are allocated beforehand, and from time to time the journal is
// flushed to a table. Both are ordinary writes, whose failures are ordinary errors.
//
// Badger also drops damaged data silently, so its files are checked before it opens them, and what can be read of
// damaged ones is copied to new ones.
package kvstore

import (
	"encoding/binary"
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/base/disk"
)

// The caller's keys must not begin with a zero byte.
const (
	// commitKey holds the number of the latest commit.
	commitKey = "\x00c"
	// continuityKey is in every table and every transaction of a Badger log, so a gap in its versions shows that a
	// file is missing.
	continuityKey = "\x00t"
	// damageKey describes damage that has been repaired here, but that the caller has yet to deal with.
	damageKey = "\x00d"
)

// retryAfter spares a failing disk a new table at every commit.
const retryAfter = time.Second

// Op sets a key, or deletes it if Value is nil.
type Op struct{ Key, Value []byte }

// Store is a key-value store that is read once, when it opens, and only written after that.
// Of its methods only Room, Expect and Size are safe for concurrent use.
type Store struct {
	card     *disk.Card
	setAside func(path string) error
	index    *index
	journal  *journal
	witness  *witness
	commit   uint64 // the number of the latest
	carried  []Op   // the store's own changes, which go before the next commit's
	damage   error  // found, and not yet taken
	failedAt time.Time

	size  atomic.Int64 // of the tables
	sweep *sweep
	// The live keys take about expected + unexpected bytes. The first is what Expect was told, and the second is how
	// much more the last sweep found.
	expected   atomic.Int64
	unexpected int64
}

func (s *Store) path(name string) string { return filepath.Join(s.card.Dir, name) }

// Room reports why the disk cannot take extra bytes and still leave the reserve, if it cannot.
func (s *Store) Room(extra int64) error { return checkRoom(s.card.Dir, reserve+extra) }

// TakeDamage says, once, what has been found wrong with the files. It may be found by Open or by Tend.
// Every later Open finds it again, until DamageHandled has been written.
func (s *Store) TakeDamage() error {
	damage := s.damage
	s.damage = nil
	return damage
}

// DamageHandled belongs in the commit in which the caller makes good what damage has cost.
func DamageHandled() Op { return Op{Key: []byte(damageKey)} }

func (s *Store) noteDamage(damage error) {
	s.damage = damage
	s.carried = append(s.carried, Op{[]byte(damageKey), []byte(damage.Error())})
}

// Write puts ops on disk, all or none, however many they are. If it fails, it takes back whatever reached the disk all
// the same. Only if the disk refuses that too, until the node stops, may the next Open find the whole commit.
func (s *Store) Write(ops []Op) error {
	if err := s.index.settle(); err != nil {
		return err
	}
	err := s.journal.append(s.commit+1, s.carried, ops)
	if errors.Is(err, errJournalFull) {
		return s.flush(ops)
	}
	if err != nil {
		return err
	}
	s.committed()
	return nil
}

func (s *Store) committed() {
	s.commit++
	s.carried = nil
	s.witness.record(s.index.commit, s.commit)
}

// Tend does the upkeep that is due. Call it between writes, and about once a second.
func (s *Store) Tend() {
	s.tendSweep()
	if s.sweep != nil || time.Since(s.failedAt) < retryAfter {
		return
	}
	err := errors.Join(s.journal.settle(), s.index.settle())
	if s.journal.length() >= flushAt || s.needsRepair() {
		err = s.flush(nil)
	}
	if err != nil {
		s.failedAt = time.Now()
	} else if s.sweepIsDue() {
		s.beginSweep()
	}
}

// flush moves the journal's commits to the tables, as one more commit that also has some new ops.
func (s *Store) flush(ops []Op) error {
	s.finishSweep()
	if err := s.repair(); err != nil {
		return err
	}
	if len(ops) > 0 {
		// A refused commit in the journal would have the same number as this one, and would be replayed over it.
		if err := s.journal.settle(); err != nil {
			return err
		}
	}
	if len(ops) > 0 || len(s.carried) > 0 || s.journal.length() > 0 {
		if err := s.index.add(s.commit+1, s.unflushed(ops)); err != nil {
			return err
		}
		s.flushed()
	}
	if err := s.renewJournal(); err != nil {
		s.failedAt = time.Now() // the commit stands, and Tend tries again
	}
	return nil
}

// unflushed returns the last change to each key that the tables lack, with some new ones, in the order of the keys.
func (s *Store) unflushed(ops []Op) []Op {
	return latest(slices.Concat(s.journal.ops(), s.carried, ops, []Op{
		commitOp(s.commit + 1),
		{[]byte(continuityKey), []byte{}},
	}))
}

func (s *Store) flushed() {
	s.committed()
	s.journal.restart()
	s.size.Store(s.index.size)
}

func commitOp(commit uint64) Op {
	return Op{[]byte(commitKey), binary.BigEndian.AppendUint64(nil, commit)}
}

// commitIn returns the number that a record of commitKey holds, or 0 for any other.
func commitIn(key, value []byte) uint64 {
	if string(key) != commitKey || len(value) != 8 {
		return 0
	}
	return binary.BigEndian.Uint64(value)
}

// Close releases the files, whatever the state of the disk.
func (s *Store) Close() error {
	s.abandonSweep()
	_ = s.journal.settle() // nothing more can be done about a refused commit
	_ = s.index.settle()
	_ = s.flush(nil) // otherwise the next start does it
	return s.release()
}

func (s *Store) release() error { return errors.Join(s.journal.close(), s.witness.close()) }
