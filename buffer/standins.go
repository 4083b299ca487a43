package buffer

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
)

// A sync costs a page of the card however little it writes. So a small commit syncs only the journal, and puts in it a
// stand-in: the bytes that it has added to a segment. They are written to the segment too, where a rebuilt index can
// find them, but many commits share that sync. restore.go has what a start does with the stand-ins.

const (
	// maxStandIn is the most that one commit writes twice. Much more would cost the page that it saves.
	maxStandIn = 2 << 10
	// The segment is synced when its stand-ins would pass either of these.
	maxStandInBytes = 32 << 10
	maxStandIns     = 64

	// standInPrefix and a slot's number name a state record.
	standInPrefix = "stand-in/"
	// standInHeaderSize is a segment's number and an offset.
	standInHeaderSize = 8
)

// standIn is some records that follow each other in a segment.
type standIn struct {
	segment, offset uint32
	records         []byte
}

func (s standIn) encode() []byte {
	value := make([]byte, 0, standInHeaderSize+len(s.records))
	value = binary.BigEndian.AppendUint32(value, s.segment)
	value = binary.BigEndian.AppendUint32(value, s.offset)
	return append(value, s.records...)
}

func decodeStandIn(value []byte) (s standIn, ok bool) {
	if len(value) < standInHeaderSize {
		return s, false
	}
	s.segment = binary.BigEndian.Uint32(value)
	s.offset = binary.BigEndian.Uint32(value[4:])
	s.records = value[standInHeaderSize:]
	return s, true
}

func standInKey(slot string) []byte { return stateKey(standInPrefix + slot) }

// standInDraft gathers the stand-in of the next commit.
type standInDraft struct {
	standIn
	ruledOut bool // the commit must sync its segments
}

func (d *standInDraft) add(at location, record []byte) {
	if d.ruledOut || len(d.records)+len(record) > maxStandIn {
		d.ruleOut()
		return
	}
	if len(d.records) == 0 {
		d.segment, d.offset = at.segment, at.offset
	}
	d.records = append(d.records, record...)
}

func (d *standInDraft) ruleOut() { *d = standInDraft{ruledOut: true} }

// standIns is the writer's account of the stand-ins that are on disk.
type standIns struct {
	slots    []string
	bytes    int
	segments []*segment // to be synced before the slots are emptied
	// overdue is set while that should be done at the first chance. No more are made until then.
	overdue bool
}

func (s *standIns) exist() bool { return len(s.slots) > 0 }

func (s *standIns) cover(segment *segment) {
	if !slices.Contains(s.segments, segment) {
		s.segments = append(s.segments, segment)
	}
}

// extended returns the account with the stand-ins of some jobs, and the ops that store them.
// It reports false if the jobs must sync their segments instead.
func (s standIns) extended(jobs []job) (_ standIns, ops []kvstore.Op, ok bool) {
	added := 0
	for _, j := range jobs {
		if len(j.segments) == 0 {
			continue
		}
		if len(j.standIn.records) == 0 {
			return s, nil, false
		}
		slot := strconv.Itoa(len(s.slots))
		ops = append(ops, kvstore.Op{Key: standInKey(slot), Value: j.standIn.encode()})
		s.slots = append(s.slots, slot)
		s.cover(j.segments[0])
		added += len(j.standIn.records)
	}
	s.bytes += added
	fits := added <= maxStandIn && s.bytes <= maxStandInBytes && len(s.slots) <= maxStandIns
	return s, ops, fits && !s.overdue
}

// retired syncs the covered segments that are not among those just synced. It returns the account without its
// stand-ins, and the ops that delete them.
//
// If the card refuses, they stay. That fails no commit, since acknowledgements must go on while the disk is full.
func (s standIns) retired(synced []*segment) (_ standIns, ops []kvstore.Op) {
	for _, covered := range s.segments {
		if covered.deleted || slices.Contains(synced, covered) {
			continue
		}
		if covered.sync() != nil {
			s.overdue = true
			return s, nil
		}
	}
	for _, slot := range s.slots {
		ops = append(ops, kvstore.Op{Key: standInKey(slot)})
	}
	return standIns{}, ops
}
