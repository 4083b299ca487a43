package buffer

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message"
)

// recoverRecords takes back every sound record that has neither an entry nor a fate, and counts the messages.
func (l *loader) recoverRecords() (count int, err error) {
	var verifier message.Verifier
	for _, id := range slices.Sorted(maps.Keys(l.segments.all)) {
		scan := &recordScan{card: l.card, id: id, segment: l.segments.all[id]}
		for at, record := range scan.records {
			m, content, err := decodeRecord(record)
			if err != nil || l.Get(m.ID) != nil || l.Fate(m.ID) != NoFate || verifier.Verify(m) != nil {
				continue
			}
			if err := l.takeBack(m, at, time.Duration(content.Arrived), time.Duration(content.Deadline)); err != nil {
				return 0, err
			}
			if !m.Kind.IsControl() {
				count++
			}
		}
		if scan.err != nil {
			return 0, scan.err
		}
	}
	return count, nil
}

func (l *loader) takeBack(m *message.Message, at location, arrived, deadline time.Duration) error {
	whole, err := l.bodyIsWhole(m)
	if err != nil {
		return err
	}
	e := l.newEntry(m, at, arrived, deadline)
	e.Flags |= Recovered
	if !whole {
		e.Flags |= Partial
	}
	l.insert(e)
	l.Save(e)
	// The damage may have taken a stand-in, and left the record only in the kernel's cache.
	l.standIns.cover(l.segments.all[at.segment])
	l.standIns.overdue = true
	l.lastArrival = max(l.lastArrival, e.Arrived)
	return nil
}

func (l *loader) bodyIsWhole(m *message.Message) (bool, error) {
	if !m.Chunked() {
		return true, nil
	}
	file, err := l.card.Open(l.bodyPath(m.ID), os.O_RDONLY)
	if err != nil {
		return false, unlessVerdict(err)
	}
	defer file.Close()
	space := make([]byte, message.ChunkSize)
	for index := range m.Chunks() {
		chunk := space[:m.ChunkLen(index)]
		if err := l.card.ReadAt(file, chunk, int64(index)*message.ChunkSize); err != nil {
			return false, unlessVerdict(err)
		}
		if !m.HasChunk(index, chunk) {
			return false, nil
		}
	}
	return true, nil
}

// unlessVerdict drops an error that proves a file damaged or missing, and returns one that leaves the question open.
func unlessVerdict(err error) error {
	if disk.IsVerdict(err) {
		return nil
	}
	return err
}

// recordScan searches a segment.
type recordScan struct {
	card    *disk.Card
	id      uint32
	segment *segment
	err     error // why it stopped early
}

// records yields whatever looks like a record, wherever it begins. It passes over bad sectors.
func (r *recordScan) records(yield func(location, []byte) bool) {
	const step = 1 << 20
	size := r.segment.size
	space := make([]byte, min(size, step+message.MaxEnvelope+2*recordOverhead))
	for base := int64(0); base < size; base += step {
		window := space[:min(int64(len(space)), size-base)]
		err := r.card.ReadAt(r.segment.file, window, base)
		if err != nil && !errors.Is(err, disk.ErrBadSector) {
			r.err = err
			return
		}
		for at := 0; ; at++ {
			found := bytes.Index(window[at:], []byte(recordMagic))
			at += found
			if found < 0 || at >= step {
				break
			}
			length := recordLength(window[at:])
			if length == 0 || at+length > len(window) {
				continue
			}
			if !yield(location{r.id, uint32(base) + uint32(at), uint32(length)}, window[at:at+length]) {
				return
			}
		}
	}
}
