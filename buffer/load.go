package buffer

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/clock"
	"github.com/jims-mesh/jims/internal/kvstore"
	"github.com/jims-mesh/jims/internal/message"
)

const segmentsDir = "segments"

// loader gathers what reading the index finds.
type loader struct {
	*Store
	mark       clock.Mark
	unreadable int
	lost       []message.ID // their records are not where the index says
}

func (s *Store) load() (err error) {
	if s.segments, err = openSegments(s.path(segmentsDir), s.options.Limit); err != nil {
		return err
	}
	l := &loader{Store: s}
	if s.index, err = kvstore.Open(s.options.Dir, s.setAside, l.visit); err != nil {
		return errors.Join(err, s.segments.close())
	}
	l.countIn()
	l.reportDamage()
	// After damage the mark may be older than the messages, and the clock must not run back past them.
	if int64(s.lastArrival) > l.mark.Elapsed+int64(clockSlack) {
		l.mark = clock.Mark{Elapsed: int64(s.lastArrival)}
	}
	s.clock, s.lastArrival = clock.Resume(s.options.Time, l.mark), max(s.lastArrival, time.Duration(l.mark.Elapsed))
	s.writer = startWriter(s)
	for id := range s.segments.all {
		s.segments.dropIfEmpty(id)
	}
	bodies, _ := os.ReadDir(s.path(bodiesDir))
	for _, file := range bodies {
		if id, err := message.ParseID(file.Name()); err != nil || s.Get(id) == nil {
			_ = os.Remove(s.path(bodiesDir, file.Name()))
		}
	}
	return nil
}

// clockSlack allows for arrivals being numbered a nanosecond apart on a coarser clock.
const clockSlack = 1e9

func (l *loader) visit(key, value []byte) {
	var err error
	switch stream, number, numbered := splitKey(key); {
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
		}
		if held == nil || err != nil {
			l.changes.put(bytes.Clone(key), nil)
		}
	}
	if err != nil {
		l.unreadable++
	}
}

// visitEntry runs before the stream's own record is read, since keys come in order.
func (l *loader) visitEntry(id message.ID, value []byte) error {
	e, err := decodeEntry(value)
	if err != nil || !l.segments.holds(e.at) {
		l.changes.put(entryKey(id), nil)
		if err == nil {
			l.lost = append(l.lost, id)
			l.segments.newest, l.segments.sealed = max(l.segments.newest, e.at.segment), true
		}
		return err
	}
	if e.Stream, e.Seq = l.streams[id.Stream], id.Seq; e.Stream == nil {
		e.Stream = &Stream{ID: id.Stream}
		l.streams[id.Stream] = e.Stream
	}
	e.Stream.insert(e)
	return nil
}

func (l *loader) countIn() {
	for id, stream := range l.streams {
		if stream.Kind == 0 {
			l.findRoute(stream)
		}
		if stream.Len() == 0 {
			delete(l.streams, id)
		}
		for e := range stream.Entries() {
			l.segments.retain(e.at)
			l.account(e, +1)
			l.lastArrival = max(l.lastArrival, e.Arrived)
		}
	}
}

// findRoute takes a stream's route from one of its messages, when its own record is lost.
func (l *loader) findRoute(stream *Stream) {
	for _, e := range slices.Collect(stream.Entries()) {
		record, _ := l.segments.read(e.at)
		if m, _, err := decodeRecord(record); err == nil && m.ID == e.ID() {
			stream.Route = m.Route()
			for e := range stream.Entries() {
				l.MarkSent(e) // for all that is known
			}
			return
		}
		stream.remove(e)
		l.lost = append(l.lost, e.ID())
		l.changes.put(entryKey(e.ID()), nil)
	}
}
