// Package buffer is a node's bounded store: the messages that it holds, the history by which it recognises those it
// once held, and small named records of other state.
//
// Badger keeps the index and the history. Message bytes go to append-only segment files, and bodies longer than a
// chunk to a file each, so that they are written once and never mapped into memory. docs/formats.md has the layout.
//
// A change takes effect in memory at once and reaches the disk with the next [Store.Commit]. [Options.Lock] has the
// rule for locking.
//
// Its exported names take types from internal packages: they are for the node package, and not for other modules.
package buffer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// Why a message cannot be stored.
var (
	ErrFull = errors.New("buffer full")
	ErrDisk = errors.New("cannot write to the disk")
)

// Options says where a store lives and how large it may grow.
type Options struct {
	Dir string
	// Limit bounds the bytes of topic and queue messages, with their signatures and index entries.
	Limit  int64
	Time   clock.Source
	Health *health.Board
	// Lock guards the store with its streams and entries. It is held for every use of them, and whenever the store
	// calls the Keeper, the Warden or a function given to a commit. There are two kinds of exception:
	//
	//   - Open, Store.Close and Commit.Wait take it, or wait for something that does, so it must be free.
	//   - Store.Now, Store.Writable, Store.NewSpool, Commit.Done and the methods of Spool and Body do not need it.
	Lock   sync.Locker
	Keeper Keeper
	// Warden may be nil, and then a message goes at its deadline whoever is owed it.
	Warden Warden
	// Faults is nil except in tests.
	Faults *disk.Faults
}

// Keeper is the store's owner, which knows what each message is for.
type Keeper interface {
	// Appraise weighs an entry for eviction. One that the node has promised to keep is not evictable.
	// Spare entries go before all others.
	Appraise(now time.Duration, e *Entry) (scale float32, spare, evictable bool)
	// Removed reports that an entry has left the store.
	Removed(e *Entry, why Reason)
}

// Store is an open buffer.
type Store struct {
	options  Options
	dirLock  *os.File
	clock    *clock.Clock
	index    *kvstore.Store
	segments *segments
	writer   *writer
	damaged  damagedArea
	planner  *evict.Planner[message.ID]

	streams   map[message.StreamID]*Stream
	histories map[message.StreamID]*history
	loaded    map[string][]byte // state records not yet taken
	usage     Usage
	bodyBytes int64
	spooled   atomic.Int64 // bytes in the spools

	changes      changes
	forecasts    []forecast // the oldest first
	record       []byte     // space for the one being added
	lastArrival  time.Duration
	lastCommit   time.Duration
	lastDeferred time.Duration
	lastPrune    time.Duration
	pruneAbove   int // how many histories call for pruning before its time
	historyFull  bool
	nextExpiry   time.Duration
	nextShed     time.Duration
	moving       []*Entry // being copied out of a sparse segment
}

// Usage is how much a store holds.
type Usage struct {
	Messages     int
	Bytes, Limit int64
	ControlBytes int64
}

// Open opens or creates the store in a directory. Whatever is damaged is set aside and reported to the health board.
func Open(options Options) (*Store, error) {
	s := &Store{
		options:   options,
		usage:     Usage{Limit: options.Limit},
		streams:   map[message.StreamID]*Stream{},
		histories: map[message.StreamID]*history{},
		loaded:    map[string][]byte{},
	}
	s.planner = evict.NewPlanner(evictable{s})
	var err error
	if s.dirLock, err = claimDir(options.Dir); err != nil {
		return nil, err
	}
	if err = s.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the store in %s: %w", options.Dir, err), releaseDir(s.dirLock))
	}
	options.Lock.Lock()
	s.restoreIncidents()
	first := s.Commit(nil)
	options.Lock.Unlock()
	// A disk that refuses is on the health board, and what is held can still be read.
	_ = first.Wait(context.Background())
	return s, nil
}

// Close writes what is outstanding and releases the files.
func (s *Store) Close() error {
	s.options.Lock.Lock()
	s.endForecasts(s.Now())
	s.commitDeferred(len(s.changes.deferred))
	s.Commit(nil)
	s.options.Lock.Unlock()
	s.writer.stop()
	s.options.Lock.Lock()
	defer s.options.Lock.Unlock()
	return errors.Join(s.index.Close(), s.segments.close(), releaseDir(s.dirLock))
}

func (s *Store) path(parts ...string) string {
	return filepath.Join(s.options.Dir, filepath.Join(parts...))
}

// Now returns the node's time, on which deadlines are set.
func (s *Store) Now() time.Duration { return s.clock.Now() }

// Fresh returns a time that is after the arrival of every entry so far, and not after that of any to come.
func (s *Store) Fresh() time.Duration { return max(s.Now(), s.lastArrival+1) }

// Usage returns how much the store holds.
func (s *Store) Usage() Usage { return s.usage }

// Stream returns a stream of which some message is held, or nil.
func (s *Store) Stream(id message.StreamID) *Stream { return s.streams[id] }

// Streams yields every stream of which some message is held.
func (s *Store) Streams() iter.Seq[*Stream] { return maps.Values(s.streams) }

// Entries yields every entry. None may be added or removed meanwhile.
func (s *Store) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for _, stream := range s.streams {
			for _, page := range stream.pages {
				for _, e := range page.entries {
					if !yield(e) {
						return
					}
				}
			}
		}
	}
}

// Get returns a message's entry, or nil.
func (s *Store) Get(id message.ID) *Entry { return s.streams[id.Stream].Get(id.Seq) }

// Writable reports why the disk cannot take so many more bytes, if it cannot.
func (s *Store) Writable(size int64) error {
	err := s.index.Room(size + intakeMargin)
	if err == nil {
		err = s.writer.failure()
	}
	return s.diskError(err)
}

// intakeMargin stops new messages before the index runs short, so that acknowledgements can still free space.
const intakeMargin = 1 << 20

// diskErrorShownFor keeps the problem on the health board from one Tick to the next, which raises it again if it lasts.
const diskErrorShownFor = 3 * time.Second

func (s *Store) diskError(err error) error {
	if err == nil {
		return nil
	}
	const remedy = "free some space or repair the card; the node takes messages again by itself"
	code := health.DiskFailing
	if errors.Is(err, kvstore.ErrDiskFull) || isNoSpace(err) {
		code = health.DiskLow
	}
	s.options.Health.RaiseFor(diskErrorShownFor, code, "new messages are refused: "+err.Error(), remedy)
	return fmt.Errorf("%w: %w; %s", ErrDisk, err, remedy)
}

// Addition is a message to store.
type Addition struct {
	Message  *message.Message
	Deadline time.Duration
	Copy     routing.Copy
	Flags    Flags
	// Spool holds a chunked body. Without it such an entry is Partial, and its chunks come through OpenBody.
	Spool *Spool
}

// Add stores a message for which there is room. The entry is Pending until its owner says otherwise.
func (s *Store) Add(a Addition) (*Entry, error) {
	s.lastArrival = s.Fresh()
	s.record = encodeRecord(s.record, a.Message.Envelope, s.lastArrival, a.Deadline)
	at, err := s.segments.append(s.record)
	if err == nil && a.Spool != nil {
		err = a.Spool.keepAs(s.bodyPath(a.Message.ID))
		s.changes.newBodies = true
	}
	if err != nil {
		return nil, s.diskError(err)
	}
	e := s.newEntry(a.Message, at, s.lastArrival, a.Deadline)
	e.Copy = a.Copy
	e.Flags |= a.Flags | Pending
	if e.Is(chunked) && a.Spool == nil {
		e.Flags |= Partial
	}
	s.insert(e)
	s.Save(e)
	if s.overLimit() {
		s.compact(compactPerByteAdded * e.Size())
	}
	return e, nil
}

func (s *Store) insert(e *Entry) {
	e.Stream.insert(e)
	s.segments.retain(e.at)
	s.account(e, +1)
	s.nextExpiry = min(s.nextExpiry, e.due())
}

func (s *Store) account(e *Entry, sign int) {
	bytes := int64(sign) * e.Size()
	if e.Stream.Kind.IsControl() {
		s.usage.ControlBytes += bytes
		return
	}
	s.usage.Messages += sign
	s.usage.Bytes += bytes
	if e.Is(chunked) {
		s.bodyBytes += int64(sign) * int64(e.BodySize)
	}
}

// Remove deletes an entry, and remembers its fate if it must not be taken again.
func (s *Store) Remove(e *Entry, why Reason) {
	if e.Is(Gone) {
		return
	}
	s.unforesee(e)
	e.Flags |= Gone
	fate := why.fate(e)
	if e.Lapsed() && e.Is(Own) {
		fate = cmp.Or(s.Fate(e.ID()), fate) // it was settled when its lifetime ended
	}
	if fate != NoFate {
		s.recordFate(e, fate)
	}
	s.account(e, -1)
	s.segments.release(e.at)
	if e.Is(chunked) {
		s.changes.deadBodies = append(s.changes.deadBodies, e.ID())
	}
	s.changes.put(entryKey(e.ID()), nil)
	e.Stream.remove(e)
	if e.Stream.Len() == 0 {
		delete(s.streams, e.Stream.ID)
		s.changes.put(streamKey(e.Stream.ID), nil)
	}
	s.options.Keeper.Removed(e, why)
}
