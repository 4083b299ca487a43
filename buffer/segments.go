package buffer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// location is where a message's record lies.
type location struct{ segment, offset, length uint32 }

type segment struct {
	file       *os.File
	size, live int64
}

// segments is the append-only files that hold message records. A file is deleted when nothing in it is live.
type segments struct {
	dir     string
	maxSize int64
	all     map[uint32]*segment
	newest  uint32
	sealed  bool  // the newest takes no more
	total   int64 // bytes in all
	// What the next commit must do.
	unsynced []*os.File
	created  bool
	emptied  []*os.File
}

func openSegments(dir string, limit int64) (*segments, error) {
	g := &segments{dir: dir, maxSize: min(max(limit/32, 256<<10), 64<<20), all: map[uint32]*segment{}}
	files, _ := os.ReadDir(dir)
	for _, name := range files {
		digits, isSegment := strings.CutSuffix(name.Name(), ".seg")
		id, err := strconv.ParseUint(digits, 10, 32)
		if !isSegment || err != nil {
			continue
		}
		file, err := os.OpenFile(filepath.Join(dir, name.Name()), os.O_RDWR, 0)
		if err != nil {
			g.sealed = true
			if file, err = os.Open(filepath.Join(dir, name.Name())); err != nil {
				return nil, errors.Join(err, g.close())
			}
		}
		info, err := file.Stat()
		if err != nil {
			return nil, errors.Join(err, file.Close(), g.close())
		}
		g.all[uint32(id)], g.total, g.newest = &segment{file: file, size: info.Size()}, g.total+info.Size(), max(g.newest, uint32(id))
	}
	return g, nil
}

func (g *segments) append(record []byte) (location, error) {
	active := g.all[g.newest]
	if active == nil || g.sealed || active.size >= g.maxSize {
		file, err := os.OpenFile(filepath.Join(g.dir, fmt.Sprintf("%08d.seg", g.newest+1)), os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return location{}, err
		}
		active = &segment{file: file}
		g.newest++
		g.all[g.newest], g.sealed, g.created = active, false, true
		g.dropIfEmpty(g.newest - 1)
	}
	if _, err := active.file.WriteAt(record, active.size); err != nil {
		return location{}, err
	}
	if !slices.Contains(g.unsynced, active.file) {
		g.unsynced = append(g.unsynced, active.file)
	}
	at := location{g.newest, uint32(active.size), uint32(len(record))}
	active.size += int64(len(record))
	g.total += int64(len(record))
	return at, nil
}

func (g *segments) holds(at location) bool {
	s := g.all[at.segment]
	return s != nil && int64(at.offset)+int64(at.length) <= s.size
}

// read returns a slice of the record's length even after an error, when its checksum will not match.
func (g *segments) read(at location) ([]byte, error) {
	record := make([]byte, at.length)
	_, err := g.all[at.segment].file.ReadAt(record, int64(at.offset))
	return record, err
}

func (g *segments) retain(at location) { g.all[at.segment].live += int64(at.length) }

func (g *segments) release(at location) {
	g.all[at.segment].live -= int64(at.length)
	g.dropIfEmpty(at.segment)
}

func (g *segments) dropIfEmpty(id uint32) {
	if s := g.all[id]; s != nil && s.live == 0 && id != g.newest {
		delete(g.all, id)
		g.total -= s.size
		g.emptied = append(g.emptied, s.file)
	}
}

// sparsest returns the finished segment with the least share of live bytes, if that is under a given share.
func (g *segments) sparsest(under float64) (id uint32, found bool) {
	for candidate, s := range g.all {
		if share := float64(s.live) / float64(s.size); candidate != g.newest && share < under {
			id, under, found = candidate, share, true
		}
	}
	return id, found
}

func (g *segments) close() (err error) {
	for _, s := range g.all {
		err = errors.Join(err, s.file.Close())
	}
	return err
}

// compact copies up to budget bytes out of sparse segments, while the files take a quarter more than the limit.
// Messages mostly leave in the order in which they came, so it seldom has much to do.
func (s *Store) compact(budget int64) {
	for budget > 0 {
		if len(s.moving) == 0 && !s.chooseMoves() {
			return
		}
		e := s.moving[0]
		if s.moving = s.moving[1:]; e.Is(Gone) {
			continue
		}
		record, _ := s.segments.read(e.at) // damage moves with the record, and is reported when that is next read
		to, err := s.segments.append(record)
		if err != nil {
			s.moving = nil
			return
		}
		s.segments.retain(to)
		s.segments.release(e.at)
		e.at, budget = to, budget-int64(len(record))
		s.Save(e)
	}
}

func (s *Store) chooseMoves() bool {
	// A nearly dead segment is always worth emptying: otherwise one announcement keeps megabytes for a month.
	under := 0.01
	if s.segments.total+s.bodyBytes+s.index.Size() > s.usage.Limit*5/4+s.usage.ControlBytes+2*s.segments.maxSize {
		under = 0.9
	}
	id, found := s.segments.sparsest(under)
	if !found {
		return false
	}
	for e := range s.Entries() {
		if e.at.segment == id {
			s.moving = append(s.moving, e)
		}
	}
	return len(s.moving) > 0
}

// overLimit is the cheap test that spares most additions a look at every segment.
func (s *Store) overLimit() bool {
	return s.segments.total+s.bodyBytes+s.index.Size() > s.usage.Limit*5/4
}
