package buffer

import (
	"maps"
	"slices"
)

// restoreRecords gives back to the segments what a power cut may have taken, from the stand-ins. It does so in memory,
// so it works on any disk. The first commit that the card allows writes the records and drops the stand-ins.
//
// It restores only a record that an entry places exactly there. A stand-in may be stale, since an older release keeps
// it while writing other records in its place.
func (l *loader) restoreRecords() {
	values := l.TakeState(standInPrefix)
	if len(values) == 0 {
		return
	}
	l.standIns.slots = slices.Sorted(maps.Keys(values))
	l.standIns.overdue = true
	bySegment := map[uint32][]standIn{}
	for _, value := range values {
		found, ok := decodeStandIn(value)
		if ok && l.segments.all[found.segment] != nil {
			bySegment[found.segment] = append(bySegment[found.segment], found)
		}
	}
	for e := range l.Entries() {
		for _, candidate := range bySegment[e.at.segment] {
			if record := candidate.recordOf(e); record != nil {
				// What the file seems to hold proves nothing: after a kill it may be only in the kernel's cache.
				segment := l.segments.all[e.at.segment]
				segment.restore(record, int64(e.at.offset))
				l.standIns.cover(segment)
			}
		}
	}
}

// recordOf returns the record of an entry in the same segment, or nil if the stand-in does not have it.
func (s standIn) recordOf(e *Entry) []byte {
	from := int64(e.at.offset) - int64(s.offset)
	to := from + int64(e.at.length)
	if from < 0 || to > int64(len(s.records)) {
		return nil
	}
	record := s.records[from:to]
	m, _, err := decodeRecord(record)
	if err != nil || m.ID != e.ID() {
		return nil
	}
	return record
}

// holds reports whether a record is within its file, or has been restored.
func (g *segments) holds(at location) bool {
	s := g.all[at.segment]
	if s == nil {
		return false
	}
	return int64(at.offset)+int64(at.length) <= s.size || s.tail.restored[int64(at.offset)] != nil
}

// growOverRestored makes new records go after the restored ones. It comes last in a start, since the search for damage
// needs the sizes of the files themselves.
func (g *segments) growOverRestored() {
	for _, s := range g.all {
		before := s.size
		for offset, record := range s.tail.restored {
			s.size = max(s.size, offset+int64(len(record)))
		}
		g.total += s.size - before
	}
}
