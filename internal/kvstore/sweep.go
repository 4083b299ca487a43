package kvstore

import (
	"bytes"
	"context"
	"errors"
	"os"

	"github.com/dgraph-io/badger/v4"

	"github.com/jims-mesh/jims/internal/atomicfile"
)

// Badger's own compaction is off. It takes 4 MiB of scratch space for each of a dozen tables at once, which is much
// on a small device, and it wakes forty times a second. Nothing here reads after the start, so unmerged tables
// cost only space, and a sweep wins that back by copying the live keys to new files.

const (
	// sweepSlack is the dead bytes that are never worth a sweep.
	sweepSlack = 3 << 20
	// maxOpsBehind is how far writes may run ahead of a sweep before they wait for it.
	maxOpsBehind = 20000
	partSize     = 100 << 10
)

// sweep is a copy of the index that is being made while writes go on.
type sweep struct {
	fresh    *Store
	cancel   context.CancelFunc
	done     chan struct{}
	err      error
	expected int64
	since    []Op // written after the copy's snapshot
}

// Expect says roughly how many bytes the bulk of the live keys take. It is safe for concurrent use.
func (s *Store) Expect(bytes int64) { s.expected.Store(bytes) }

// Size returns the bytes in Badger's tables. It is safe for concurrent use.
func (s *Store) Size() int64 { return s.size.Load() }

// Tend begins a sweep if one is due, and finishes one whose copy is made. Call it between writes.
func (s *Store) Tend() {
	if s.sweep == nil {
		live := s.expected.Load() + s.unexpected
		if !s.Behind() && s.Size() > live*3/2+sweepSlack && s.Room(live) == nil && s.witness.probe() == nil {
			s.beginSweep()
		}
		return
	}
	if len(s.sweep.since) > maxOpsBehind {
		<-s.sweep.done
	}
	select {
	case <-s.sweep.done:
		s.finishSweep()
	default:
	}
}

// beginCopy opens an empty index beside the real one.
func (s *Store) beginCopy() (fresh *Store, err error) {
	fresh = &Store{dir: s.dir, index: s.index + ".building"}
	if err = os.RemoveAll(fresh.index); err == nil {
		err = fresh.openDB()
	}
	return fresh, err
}

func (s *Store) beginSweep() {
	fresh, err := s.beginCopy()
	if err != nil {
		s.unexpected += sweepSlack // so that it is not tried again at once
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	w, snapshot := &sweep{fresh: fresh, cancel: cancel, done: make(chan struct{}), expected: s.expected.Load()}, s.db.NewTransaction(false)
	s.sweep = w
	go func() {
		defer close(w.done)
		defer snapshot.Discard()
		w.err = copyKeys(ctx, snapshot, fresh)
	}()
}

func copyKeys(ctx context.Context, from *badger.Txn, to *Store) error {
	var part []Op
	size := 0
	err := scan(from, func(key, value []byte) error {
		part, size = append(part, Op{bytes.Clone(key), append([]byte{}, value...)}), size+len(key)+len(value)
		if size < partSize {
			return nil
		}
		err := errors.Join(ctx.Err(), to.updateInParts(part))
		part, size = nil, 0
		return err
	})
	return errors.Join(err, to.updateInParts(part))
}

// finishSweep brings the copy up to date and swaps it in. From the moment that it is renamed it is the index.
func (s *Store) finishSweep() {
	w := s.sweep
	err := errors.Join(w.err, s.Room(0))
	if err == nil {
		err = w.fresh.updateInParts(w.since)
	}
	if err != nil || w.fresh.closeDB() != nil || os.Rename(w.fresh.index, s.index+".swept") != nil {
		s.abandonSweep()
		s.unexpected += sweepSlack
		return
	}
	w.cancel()
	s.sweep = nil
	_ = s.closeDB()
	if s.attach(nil) == nil { // otherwise writes go to the journal until it can be done
		s.unexpected = max(0, s.Size()-max(w.expected, s.expected.Load()))
	}
}

func (s *Store) abandonSweep() {
	if w := s.sweep; w != nil {
		s.sweep = nil
		w.cancel()
		<-w.done
		_ = w.fresh.closeDB()
		_ = os.RemoveAll(w.fresh.index)
	}
}

// adoptSwept puts a finished copy in the index's place; a power cut may have come between the steps.
func (s *Store) adoptSwept() error {
	swept := s.index + ".swept"
	if _, err := os.Stat(swept); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	// The copy's name must last before the old files begin to go.
	if err := atomicfile.SyncDir(s.dir); err != nil {
		return err
	}
	if err := os.RemoveAll(s.index); err != nil {
		return err
	}
	if err := os.Rename(swept, s.index); err != nil {
		return err
	}
	return atomicfile.SyncDir(s.dir)
}

// readable returns the directory to read when nothing can be changed.
func (s *Store) readable() string {
	if _, err := os.Stat(s.index + ".swept"); err == nil {
		return s.index + ".swept"
	}
	return s.index
}
