package kvstore

import (
	"bytes"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
)

const (
	// flushAt is how much gathers in the journal before it goes to the tables.
	flushAt = 1 << 20
	// journalSize leaves the rest for acknowledgements while the disk is full.
	journalSize = flushAt + 2<<20
)

var errJournalFull = errors.New("the journal is full")

// journal is a file of fixed size that holds the commits which the tables lack, as frames from its start.
type journal struct {
	faults *disk.Faults
	path   string
	file   *os.File // nil until the disk has allowed it to be written
	// frames is a copy of the commits in the file, so that a flush does not depend on reading them back.
	frames []byte
	sum    uint32 // of the last frame
	// refused is where a frame lies whose write or sync failed. It may be on the card all the same, and must not be
	// replayed.
	refused span
	// failed is set once the card has failed a write. The file's blocks may be bad.
	failed bool
	damage error

	// As found at the start: the numbers of the first and last commit, and what follows them in the file.
	first, last uint64
	rest        []byte
}

type span struct{ offset, length int }

func readJournal(card *disk.Card, path string) (*journal, error) {
	j := &journal{faults: card.Faults, path: path}
	content, err := card.ReadFile(path)
	if errors.Is(err, disk.ErrBadSector) {
		j.damage = err
	} else if err != nil && !disk.IsVerdict(err) {
		return nil, err
	}
	j.decode(content)
	return j, nil
}

func (j *journal) decode(content []byte) {
	j.rest = content
	for j.decodeFrame() {
	}
	j.frames = bytes.Clone(content[:len(content)-len(j.rest)])
}

func (j *journal) decodeFrame() bool {
	payload, sum, ok := splitFrame(j.rest)
	if !ok || crc32.Update(j.sum, castagnoli, payload) != sum {
		return false
	}
	ops, sound := decodeOps(nil, payload)
	if !sound {
		return false
	}
	for _, op := range ops {
		j.last = max(j.last, commitIn(op.Key, op.Value))
	}
	if j.first == 0 {
		j.first = j.last
	}
	j.sum = sum
	j.rest = j.rest[frameHeaderSize+len(payload):]
	return true
}

func (j *journal) length() int { return len(j.frames) }

func (j *journal) needsRenewal() bool { return j.failed || j.damage != nil }

// ops returns the changes in the journal, the oldest first.
func (j *journal) ops() (ops []Op) {
	for rest := j.frames; len(rest) > 0; {
		payload, _, _ := splitFrame(rest) // they have been checked
		ops, _ = decodeOps(ops, payload)
		rest = rest[frameHeaderSize+len(payload):]
	}
	return ops
}

// prepare opens the file for writing.
func (j *journal) prepare() error {
	if j.file != nil {
		return nil
	}
	file, err := j.faults.OpenFile(j.path, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	if err := j.faults.SyncDir(filepath.Dir(j.path)); err != nil {
		return errors.Join(err, file.Close())
	}
	j.file = file
	j.allocate()
	disk.Uncache(file) // reading it through has left large pages, each of which a small commit would dirty whole
	return nil
}

// allocate takes the file's blocks, if there are some to be had. Without them it works until the disk is full.
func (j *journal) allocate() {
	if !errors.Is(unix.Fallocate(int(j.file.Fd()), 0, 0, journalSize), unix.EOPNOTSUPP) {
		return
	}
	info, err := j.file.Stat()
	if err == nil && info.Size() < journalSize {
		_, _ = j.file.WriteAt(make([]byte, journalSize-info.Size()), info.Size())
	}
}

// append puts a commit on the card. After a failure the next one is written whole in the same place, so nothing
// depends on the pages that a failed sync has left marked as clean.
func (j *journal) append(commit uint64, parts ...[]Op) error {
	end := len(j.frames)
	frames, sum, fits := appendFrame(j.frames, j.sum, commit, parts...)
	if !fits || len(frames) > journalSize {
		return errJournalFull
	}
	if err := j.prepare(); err != nil {
		return err
	}
	err := j.write(frames, end)
	if err != nil && !errors.Is(err, unix.EIO) {
		return err
	}
	if err == nil {
		err = j.faults.SyncData(j.file)
	}
	if err != nil {
		j.refused = span{end, len(frames) - end}
		j.failed = true
		_ = j.settle() // Tend tries again
		return err
	}
	j.frames, j.sum = frames, sum
	j.refused = span{}
	return nil
}

// write puts the last frame in the file. A small one takes only its own sectors of the card, and not a whole page. That
// write reaches the card at once, so like a sync it may have done so though it fails.
func (j *journal) write(frames []byte, from int) error {
	const small = 4 << 10
	if len(frames)-from <= small {
		return j.faults.WriteTail(j.file, frames, from)
	}
	return j.faults.WriteAt(j.file, frames[from:], int64(from))
}

// settle wipes a refused frame.
func (j *journal) settle() error {
	if j.refused.length == 0 {
		return nil
	}
	if err := j.faults.WriteAt(j.file, make([]byte, j.refused.length), int64(j.refused.offset)); err != nil {
		return err
	}
	if err := j.faults.SyncData(j.file); err != nil {
		return err
	}
	j.refused = span{}
	return nil
}

// forget drops commits that the tables have.
func (j *journal) forget() {
	j.frames, j.sum = nil, 0
	j.first, j.last = 0, 0
}

// restart empties the journal after a flush. The wipe need not reach the card, since the tables now have a later
// commit than any here. It is for the first release, which does not compare the two.
func (j *journal) restart() {
	j.forget()
	if j.damage != nil || j.prepare() != nil {
		return
	}
	disk.Uncache(j.file) // large commits have left large pages too
	_ = j.faults.WriteAt(j.file, make([]byte, frameHeaderSize), 0)
	j.allocate()
}

func (j *journal) close() error {
	if j.file == nil {
		return nil
	}
	return j.file.Close()
}
