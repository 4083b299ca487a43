package buffer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/base/disk"
)

// A segment's size is the store's limit divided by segmentsInLimit, within these bounds.
const (
	segmentsInLimit = 32
	minSegmentSize  = 256 << 10
	maxSegmentSize  = 64 << 20
)

// location is where a message's record lies.
type location struct{ segment, offset, length uint32 }

type segment struct {
	file       *os.File
	faults     *disk.Faults
	size, live int64
	tail       unsynced
	restsUntil time.Duration
	deleted    bool // only the writer touches it
}

// segments is the append-only files that hold message records. A file is deleted when nothing in it is live.
type segments struct {
	card    *disk.Card
	dir     string
	maxSize int64
	all     map[uint32]*segment
	newest  uint32
	sealed  bool  // the newest takes no more
	total   int64 // bytes in all
	// unopened are the files, or their directory, that a bad sector kept from opening.
	unopened []string
	// dying are emptied, and are deleted when that is on disk.
	dying map[*segment]struct{}
	// What the next commit must do.
	unsynced []*segment
	draft    standInDraft
	created  bool
	emptied  []*segment
	// committed is where the records end that earlier commits have covered.
	committed location
}

func openSegments(card *disk.Card, limit int64) (*segments, error) {
	g := &segments{
		card:    card,
		dir:     filepath.Join(card.Dir, segmentsDir),
		maxSize: min(max(limit/segmentsInLimit, minSegmentSize), maxSegmentSize),
		all:     map[uint32]*segment{},
		dying:   map[*segment]struct{}{},
	}
	files, err := card.ReadDir(g.dir)
	if errors.Is(err, disk.ErrBadSector) {
		g.unopened = append(g.unopened, g.dir)
		return g, nil
	}
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		digits, isSegment := strings.CutSuffix(file.Name(), ".seg")
		id, err := strconv.ParseUint(digits, 10, 32)
		if !isSegment || err != nil {
			continue
		}
		if err := g.open(uint32(id), filepath.Join(g.dir, file.Name())); err != nil {
			return nil, errors.Join(err, g.close())
		}
	}
	return g, nil
}

func (g *segments) open(id uint32, path string) error {
	g.newest = max(g.newest, id)
	file, err := g.card.Faults.OpenFile(path, os.O_RDWR)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		g.sealed = true // the disk may be read-only
		file, err = g.card.Open(path, os.O_RDONLY)
	}
	if errors.Is(err, disk.ErrBadSector) {
		g.unopened = append(g.unopened, path)
		return nil
	}
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	g.all[id] = &segment{file: file, faults: g.card.Faults, size: info.Size()}
	g.total += info.Size()
	return nil
}

func (g *segments) append(record []byte) (location, error) {
	active := g.all[g.newest]
	if active == nil || g.sealed || active.size >= g.maxSize {
		if err := g.begin(); err != nil {
			return location{}, err
		}
		active = g.all[g.newest]
	}
	if err := active.write(record); err != nil {
		return location{}, err
	}
	g.markUnsynced(active)
	at := location{g.newest, uint32(active.size), uint32(len(record))}
	g.draft.add(at, record)
	active.size += int64(len(record))
	g.total += int64(len(record))
	return at, nil
}

// begin makes a new segment. It never takes over a file, which could only be one that the start failed to see.
func (g *segments) begin() error {
	path := filepath.Join(g.dir, fmt.Sprintf("%08d.seg", g.newest+1))
	file, err := g.card.Faults.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	g.newest++
	g.dropIfEmpty(g.newest - 1)
	if err != nil {
		return g.begin()
	}
	g.all[g.newest] = &segment{file: file, faults: g.card.Faults}
	g.sealed = false
	g.created = true
	g.draft.ruleOut() // a stand-in covers one segment, whose file is known to exist
	return nil
}

func (g *segments) markUnsynced(s *segment) {
	if !slices.Contains(g.unsynced, s) {
		g.unsynced = append(g.unsynced, s)
	}
}

// beginNextCommit notes that a commit has taken over everything so far.
func (g *segments) beginNextCommit() {
	g.committed = g.end()
	g.unsynced = nil
	g.draft = standInDraft{}
	g.emptied = nil
	g.created = false
}

// end returns a place after every record so far, and not after any to come.
func (g *segments) end() location {
	end := location{segment: g.newest}
	if active := g.all[g.newest]; active != nil {
		end.offset = uint32(active.size)
	}
	return end
}

func (at location) before(other location) bool {
	if at.segment != other.segment {
		return at.segment < other.segment
	}
	return at.offset < other.offset
}

// spoil keeps a dead record from being found again when a damaged index is rebuilt. The next commit syncs that.
func (g *segments) spoil(at location) {
	if s := g.all[at.segment]; s != nil {
		s.spoil(int64(at.offset))
		g.markUnsynced(s)
		g.draft.ruleOut()
	}
}

// read returns a slice of the record's length even after an error, which says nothing of whether it is damaged.
func (g *segments) read(at location) ([]byte, error) {
	record := make([]byte, at.length)
	s := g.all[at.segment]
	if s.tail.read(record, int64(at.offset)) {
		return record, s.faults.Check(disk.Read)
	}
	_, err := s.faults.ReadAt(s.file, record, int64(at.offset))
	return record, err
}

func (g *segments) retain(at location) { g.all[at.segment].live += int64(at.length) }

func (g *segments) release(at location) {
	g.all[at.segment].live -= int64(at.length)
	g.dropIfEmpty(at.segment)
}

func (g *segments) dropIfEmpty(id uint32) {
	s := g.all[id]
	if s != nil && s.live == 0 && id != g.newest {
		delete(g.all, id)
		g.total -= s.size
		g.emptied = append(g.emptied, s)
		g.dying[s] = struct{}{}
	}
}

func (g *segments) delete(emptied *segment) {
	delete(g.dying, emptied)
	emptied.deleted = true
	_ = emptied.file.Close()
	_ = os.Remove(emptied.file.Name()) // otherwise the next start does
}

// sparsest returns the finished segment with the least share of live bytes, if that is under a given share.
func (g *segments) sparsest(now time.Duration, under float64) (id uint32, found bool) {
	for candidate, s := range g.all {
		share := float64(s.live) / float64(s.size)
		if candidate != g.newest && share < under && now >= s.restsUntil {
			id, found = candidate, true
			under = share
		}
	}
	return id, found
}

func (g *segments) close() (err error) {
	for _, s := range g.all {
		err = errors.Join(err, s.file.Close())
	}
	for s := range g.dying {
		err = errors.Join(err, s.file.Close())
	}
	return err
}
