package buffer

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
	"github.com/jims-mesh/jims/internal/message"
)

// checkpointSize is how many changes a long job gathers before it hands them to the writer.
const checkpointSize = 512

// changes is what has changed in memory since the last commit.
type changes struct {
	ops        []kvstore.Op
	entries    map[*Entry]struct{}
	pages      map[historyPage]struct{}
	streams    []*Stream
	deferred   []*Entry
	deadBodies []message.ID
	newBodies  bool

	inUnhurried bool          // a call of Unhurried is under way
	hurried     bool          // some were made outside any
	dueAt       time.Duration // of those made inside, or zero
}

func (c *changes) count() int { return len(c.ops) + len(c.entries) + len(c.pages) + len(c.streams) }

func (c *changes) put(key, value []byte) {
	c.ops = append(c.ops, kvstore.Op{Key: key, Value: value})
	c.note()
}

func (c *changes) touchStream(stream *Stream) {
	if !stream.changed {
		stream.changed = true
		c.streams = append(c.streams, stream)
	}
	c.note()
}

func (c *changes) touchHistory(page historyPage) {
	if c.pages == nil {
		c.pages = map[historyPage]struct{}{}
	}
	c.pages[page] = struct{}{}
	c.note()
}

// Save makes an entry's state part of the next commit.
func (s *Store) Save(e *Entry) {
	if s.changes.entries == nil {
		s.changes.entries = map[*Entry]struct{}{}
	}
	s.changes.entries[e] = struct{}{}
	s.changes.note()
}

// SaveLater is Save for a change that may be lost. It is written within seconds, so that several share a sync.
func (s *Store) SaveLater(e *Entry) {
	if s.changes.inUnhurried {
		s.Save(e) // which waits longer still
		return
	}
	if !e.Is(deferred) {
		e.Flags |= deferred
		s.changes.deferred = append(s.changes.deferred, e)
	}
}

// commitDeferred commits up to limit of the changes that were put off. It drops those to messages that have meanwhile
// reached everyone, which spares a sender from rewriting all that it has just delivered.
func (s *Store) commitDeferred(limit int) {
	due := s.changes.deferred[:min(limit, len(s.changes.deferred))]
	now := s.Now()
	for _, e := range due {
		e.Flags &^= deferred
		if e.Is(Gone) {
			continue
		}
		_, spare, _ := s.options.Keeper.Appraise(now, e)
		if !spare || e.Owed() {
			s.Save(e)
			s.Checkpoint()
		}
	}
	s.changes.deferred = append([]*Entry(nil), s.changes.deferred[len(due):]...)
}

// PutState makes a named record of at most 128 KiB part of the next commit. A nil value deletes it.
func (s *Store) PutState(name string, value []byte) {
	s.changes.put(stateKey(name), value)
}

// TakeState returns, once, the records that were on disk at the start and whose names begin with a prefix, by the
// rest of their names.
func (s *Store) TakeState(prefix string) map[string][]byte {
	taken := map[string][]byte{}
	for name, value := range s.loaded {
		if rest, ok := strings.CutPrefix(name, prefix); ok {
			taken[rest] = value
			delete(s.loaded, name)
		}
	}
	return taken
}

// Commit is changes on their way to the disk.
type Commit struct {
	done chan struct{}
	err  error
}

// Done is closed when Wait would return. Commits are done in order.
func (c *Commit) Done() <-chan struct{} { return c.done }

// Wait returns when the changes are on disk. After an error they are still in memory, and are written when the
// disk allows. If ctx ends first, they may yet be written or refused.
func (c *Commit) Wait(ctx context.Context) error {
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Commit writes the changes since the last, all or none. Commits that queue up share their syncs. Once they are on
// disk the store calls then, if it is not nil.
func (s *Store) Commit(then func()) *Commit { return s.CommitOrUndo(then, nil) }

// CommitOrUndo is Commit for changes that must have no effect if their maker is told that they failed.
//
// If the disk refuses them the store calls undo, once, before Wait returns the error. What undo changes reaches the
// disk together with what it reverses, or not at all; if both do reach it later, the store still calls then.
// Undo cannot bring back an entry that was removed. Once Close has begun nothing is written, and neither is called.
func (s *Store) CommitOrUndo(then func(), undo func(cause error)) *Commit {
	s.saveIncidents()
	c := &s.changes
	var added []*Entry
	for e := range c.entries {
		if !e.Is(Gone) {
			c.put(entryKey(e.ID()), encodeEntry(e))
		}
		if undo != nil && !e.at.before(s.segments.committed) {
			added = append(added, e)
		}
	}
	for _, stream := range c.streams {
		stream.changed = false
		if stream.Len() > 0 {
			c.put(streamKey(stream.ID), encodeStream(stream))
		}
	}
	for page := range c.pages {
		c.put(numberedKey(historyTag, page.stream, page.page), s.histories[page.stream].encodePage(page.page))
	}
	s.index.Expect(int64(s.usage.Messages) * indexOverhead)
	job := job{ops: c.ops, segments: s.segments.unsynced, undo: undo, added: added}
	job.standIn = s.segments.draft.standIn
	if s.segments.created {
		job.dirs = append(job.dirs, s.segments.dir)
	}
	if c.newBodies {
		job.dirs = append(job.dirs, s.path(bodiesDir))
	}
	emptied, deadBodies := s.segments.emptied, c.deadBodies
	if len(emptied)+len(deadBodies) > 0 {
		job.then = append(job.then, func() { s.deleteFiles(emptied, deadBodies) })
	}
	if then != nil {
		job.then = append(job.then, then)
	}
	s.segments.beginNextCommit()
	s.changes = changes{deferred: c.deferred, inUnhurried: c.inUnhurried}
	s.lastCommit = s.Now()
	return s.writer.submit(job)
}

// Checkpoint commits if many changes have gathered. A long job that need not be atomic calls it at each step.
func (s *Store) Checkpoint() {
	if s.changes.count() >= checkpointSize {
		s.Commit(nil)
	}
}

// deleteFiles is called only once the commit is on disk, because until then a restart would look for the files.
func (s *Store) deleteFiles(segments []*segment, bodies []message.ID) {
	for _, emptied := range segments {
		s.segments.delete(emptied)
	}
	for _, id := range bodies {
		if s.Get(id) == nil {
			_ = os.Remove(s.bodyPath(id))
		}
	}
}
