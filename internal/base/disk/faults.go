// Package disk stands between a node and its card. It tells a sector that is gone from an error that will pass, checks
// that the node may use its files, and lets a test make one node's card fail for a while. The faults that a process
// can cause for real, such as running out of file descriptors, would strike every node in it.
package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/atomicfile"
)

// Operation is something that a store does to its card.
type Operation uint8

// The operations.
const (
	Open Operation = iota
	Read
	Write
	Sync
	operationCount
)

// Faults says which operations fail, and does the others. A nil *Faults, which is what a real node has, fails none.
// It is safe for concurrent use.
type Faults struct {
	mu         sync.Mutex
	failures   [operationCount]failure
	badSectors map[string][]int64 // by path
	syncsLand  bool
	unsynced   map[*os.File][]overwritten
}

// failure is an error that strikes once so many more operations have worked.
type failure struct {
	err   error
	after int
}

// overwritten is what the card holds where a write has yet to be synced.
type overwritten struct {
	offset int64
	bytes  []byte
}

// Set makes an operation fail with an error or, if that is nil, work again.
func (f *Faults) Set(op Operation, err error) { f.SetAfter(op, 0, err) }

// SetAfter is Set, but lets the operation work so many more times first.
func (f *Faults) SetAfter(op Operation, times int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.failures[op] = failure{err: err, after: times}
}

// SpoilSector makes every read of the sector that holds one byte of a file fail.
func (f *Faults) SpoilSector(path string, offset int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.badSectors == nil {
		f.badSectors = map[string][]int64{}
	}
	f.badSectors[path] = append(f.badSectors[path], offset/sectorSize)
}

// LetFailedSyncsLand makes data reach the card even though its sync fails. Otherwise it is lost.
// A real card may do either.
func (f *Faults) LetFailedSyncsLand() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.syncsLand = true
}

// Check returns the error with which an operation is to fail, if any.
func (f *Faults) Check(op Operation) error {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	failure := &f.failures[op]
	if failure.after > 0 {
		failure.after--
		return nil
	}
	return failure.err
}

func (f *Faults) checkPath(op Operation, verb, path string) error {
	if err := f.Check(op); err != nil {
		return &fs.PathError{Op: verb, Path: path, Err: err}
	}
	return nil
}

// OpenFile is os.OpenFile for a file that only its owner may use.
func (f *Faults) OpenFile(path string, flag int) (*os.File, error) {
	if err := f.checkPath(Open, "open", path); err != nil {
		return nil, err
	}
	return os.OpenFile(path, flag, 0o600)
}

// ReadAt is file.ReadAt.
func (f *Faults) ReadAt(file *os.File, into []byte, offset int64) (int, error) {
	if err := f.checkPath(Read, "read", file.Name()); err != nil {
		return 0, err
	}
	if f.spoilt(file.Name(), offset, offset+int64(len(into))) {
		return 0, &fs.PathError{Op: "read", Path: file.Name(), Err: unix.EIO}
	}
	return file.ReadAt(into, offset)
}

func (f *Faults) spoilt(path string, from, to int64) bool {
	if f == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(f.badSectors[path], func(sector int64) bool {
		return sector*sectorSize < to && from < (sector+1)*sectorSize
	})
}

// WriteAt is file.WriteAt, for a file that is also open for reading.
func (f *Faults) WriteAt(file *os.File, data []byte, offset int64) error {
	if f != nil {
		return f.writeRevocably(file, data, offset)
	}
	_, err := file.WriteAt(data, offset)
	return err
}

// writeRevocably remembers what it overwrites, which a failed sync puts back.
func (f *Faults) writeRevocably(file *os.File, data []byte, offset int64) error {
	if err := f.checkPath(Write, "write", file.Name()); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	before := make([]byte, len(data))
	if _, err := file.ReadAt(before, offset); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if f.unsynced == nil {
		f.unsynced = map[*os.File][]overwritten{}
	}
	f.unsynced[file] = append(f.unsynced[file], overwritten{offset, before})
	_, err := file.WriteAt(data, offset)
	return err
}

// SyncData is fdatasync. When that fails Linux marks the pages clean all the same, so a second call succeeds without
// writing them: the caller must write them again. An injected failure loses them likewise.
func (f *Faults) SyncData(file *os.File) error {
	if f != nil {
		err := f.checkPath(Sync, "sync", file.Name())
		f.endWrites(file, err != nil)
		if err != nil {
			return err
		}
	}
	if err := unix.Fdatasync(int(file.Fd())); err != nil {
		// ext4 goes on reading those blocks as zeros, even once they have been written again through the same pages.
		Uncache(file)
		return &fs.PathError{Op: "sync", Path: file.Name(), Err: err}
	}
	return nil
}

func (f *Faults) endWrites(file *os.File, failed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if failed && !f.syncsLand {
		for _, before := range slices.Backward(f.unsynced[file]) {
			_, _ = file.WriteAt(before.bytes, before.offset) // the sync fails either way
		}
	}
	delete(f.unsynced, file)
}

// SyncDir makes the names in a directory survive a power cut.
func (f *Faults) SyncDir(dir string) error {
	if err := f.checkPath(Open, "open", dir); err != nil {
		return err
	}
	if err := f.checkPath(Sync, "sync", dir); err != nil {
		return err
	}
	return atomicfile.SyncDir(dir)
}

// WriteFile makes or overwrites a file and syncs its content. It leaves no file if it fails.
func (f *Faults) WriteFile(path string, content []byte) error {
	file, err := f.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	err = f.WriteAt(file, content, 0)
	if err == nil {
		err = f.SyncData(file)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
