package buffer

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message"
)

const segmentsDir = "segments"

// loader gathers what reading the index finds. It acts only on what is proven: any other error ends the start, before
// anything has been committed or deleted.
type loader struct {
	*Store
	card       *disk.Card
	mark       clock.Mark
	unreadable int
	lost       []message.ID // their records are not where the index says
	standIns   standIns
}

func (s *Store) load() (err error) {
	s.damaged.dir = s.path(damagedDir)
	l := &loader{Store: s, card: &disk.Card{Dir: s.options.Dir, Faults: s.options.Faults}}
	if s.segments, err = openSegments(l.card, s.options.Limit); err != nil {
		return err
	}
	if s.index, err = kvstore.Open(l.card, s.setAside, l.visit); err != nil {
		return errors.Join(err, s.segments.close())
	}
	l.restoreRecords()
	l.dropUnheld()
	err = l.countIn()
	if err == nil {
		err = l.reportDamage()
	}
	if err != nil {
		return errors.Join(err, s.index.Close(), s.segments.close())
	}
	s.segments.growOverRestored()
	s.segments.committed = s.segments.end()
	// After damage the mark may be older than the messages, and the clock must not run back past them.
	if int64(s.lastArrival) > l.mark.Elapsed+int64(clockSlack) {
		l.mark = clock.Mark{Elapsed: int64(s.lastArrival)}
	}
	s.clock = clock.Resume(s.options.Time, l.mark)
	s.lastArrival = max(s.lastArrival, time.Duration(l.mark.Elapsed))
	s.writer = startWriter(s, l.standIns)
	for id := range s.segments.all {
		s.segments.dropIfEmpty(id)
	}
	s.removeStrayBodies()
	return nil
}

// removeStrayBodies deletes the files of long bodies that no entry refers to, such as unfinished uploads.
func (s *Store) removeStrayBodies() {
	bodies, _ := os.ReadDir(s.path(bodiesDir))
	for _, file := range bodies {
		id, err := message.ParseID(file.Name())
		if err != nil || s.Get(id) == nil {
			_ = os.Remove(s.path(bodiesDir, file.Name()))
		}
	}
}

// clockSlack allows for arrivals being numbered a nanosecond apart on a coarser clock.
const clockSlack = time.Second

func (l *loader) visit(key, value []byte) {
	var err error
	stream, number, numbered := splitKey(key)
	switch {
	case key[0] == clockTag:
		_, err = l.mark.UnmarshalMsg(value)
	case key[0] == stateTag:
		l.loaded[string(key[1:])] = bytes.Clone(value)
	case key[0] == entryTag && numbered:
		err = l.visitEntry(message.ID{Stream: stream, Seq: number}, value)
	case key[0] == historyTag && numbered:
		err = l.historyOf(stream).decodePage(value)
	case key[0] == streamTag && len(key) == 1+len(stream):
		held := l.streams[message.StreamID(key[1:])]
		if held != nil {
			err = held.decode(value)
		} else {
			l.changes.put(bytes.Clone(key), nil)
		}
	}
	if err != nil {
		l.unreadable++
		l.changes.put(bytes.Clone(key), nil) // or it would be reported at every start
	}
}

// visitEntry runs before the stream's own record is read, since keys come in order.
func (l *loader) visitEntry(id message.ID, value []byte) error {
	e, err := decodeEntry(value)
	if err != nil {
		return err
	}
	e.Stream, e.Seq = l.streams[id.Stream], id.Seq
	if e.Stream == nil {
		e.Stream = &Stream{ID: id.Stream}
		l.streams[id.Stream] = e.Stream
	}
	e.Stream.insert(e)
	return nil
}

// dropUnheld drops the entries whose records are not in the segments.
func (l *loader) dropUnheld() {
	var unheld []*Entry
	for e := range l.Entries() {
		if !l.segments.holds(e.at) {
			unheld = append(unheld, e)
		}
	}
	for _, e := range unheld {
		e.Stream.remove(e)
		l.lose(e.ID())
		l.segments.newest = max(l.segments.newest, e.at.segment)
		l.segments.sealed = true
	}
}

func (l *loader) lose(id message.ID) {
	l.lost = append(l.lost, id)
	l.changes.put(entryKey(id), nil)
}

// countIn adds the loaded entries to the store's usage, and drops the streams that are left with none.
func (l *loader) countIn() error {
	for id, stream := range l.streams {
		if stream.Kind == 0 {
			if err := l.findRoute(stream); err != nil {
				return err
			}
		}
		if stream.Len() == 0 {
			delete(l.streams, id)
			l.changes.put(streamKey(id), nil)
		}
		for e := range stream.Entries() {
			l.segments.retain(e.at)
			l.account(e, +1)
			l.lastArrival = max(l.lastArrival, e.Arrived)
		}
	}
	return nil
}

// readRecord is segments.read with the patience that a start needs.
func (l *loader) readRecord(at location) ([]byte, error) {
	record := make([]byte, at.length)
	segment := l.segments.all[at.segment]
	if segment.tail.read(record, int64(at.offset)) {
		return record, nil
	}
	return record, l.card.ReadAt(segment.file, record, int64(at.offset))
}

// findRoute takes a stream's route from one of its messages, when its own record is lost.
func (l *loader) findRoute(stream *Stream) error {
	for _, e := range slices.Collect(stream.Entries()) {
		record, err := l.readRecord(e.at)
		if err != nil && !disk.IsVerdict(err) {
			return err
		}
		m, _, err := decodeRecord(record)
		if err == nil && m.ID == e.ID() {
			stream.Route = m.Route()
			for e := range stream.Entries() {
				l.MarkSent(e) // the lost record said which had left, so any may have
			}
			break
		}
		stream.remove(e)
		l.lose(e.ID())
	}
	return nil
}
