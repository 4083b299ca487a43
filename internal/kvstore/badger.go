package kvstore

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/atomicfile"
)

// maxValue is the longest value. Keeping under it leaves Badger's value log empty.
const maxValue = 144 << 10

const (
	memTableSize = 1 << 20
	// reserve is the free space that Badger needs to flush its tables and begin its next log.
	reserve = 8 << 20
	// tableOverhead makes many small tables, one from each restart, worth a sweep too.
	tableOverhead = 32 << 10
)

// smallDevice trades Badger's throughput on large data for a few MiB of memory and address space.
func smallDevice(dir string) badger.Options {
	return badger.DefaultOptions(dir).
		WithLogger(nil).WithMetricsEnabled(false).
		WithSyncWrites(true).WithDetectConflicts(false).
		WithMemTableSize(memTableSize).WithNumMemtables(1).
		WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32).
		WithBaseTableSize(512 << 10).
		WithCompression(options.None).WithBlockCacheSize(0).WithBloomFalsePositive(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithValueThreshold(maxValue + 1).WithValueLogFileSize(1 << 20)
}

func openBadger(dir string) (db *badger.DB, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// These hold nothing of ours, yet any of them, damaged or cut short, stops Badger from opening.
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		name := file.Name()
		info, err := file.Info()
		emptyLog := strings.HasSuffix(name, ".mem") && err == nil && info.Size() <= logHeaderSize
		if emptyLog || strings.HasSuffix(name, ".vlog") || name == "DISCARD" || name == "KEYREGISTRY" || name == "LOCK" {
			if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
				return nil, err
			}
		}
	}
	defer func() {
		if cause := recover(); cause != nil {
			db, err = nil, fmt.Errorf("opening the index: %v", cause)
		}
	}()
	return badger.Open(smallDevice(dir))
}

// blamesFiles tells damage from a fault of the machine, which new files would not cure.
// Badger flattens some errors to text, so the text is all there is to go by.
func blamesFiles(err error) bool {
	for _, errno := range []unix.Errno{unix.EACCES, unix.EPERM, unix.EROFS, unix.ENOSPC, unix.EDQUOT, unix.ENOMEM, unix.EMFILE, unix.EWOULDBLOCK} {
		if strings.Contains(err.Error(), errno.Error()) {
			return false
		}
	}
	return !errors.Is(err, fs.ErrPermission)
}

func (s *Store) openDB() (err error) {
	if s.db, err = openBadger(s.index); err == nil {
		s.logs = nil
		s.allocateLogs()
	}
	return err
}

// closeDB leaves Badger on a full disk as a crash would leave it, since closing it writes.
func (s *Store) closeDB() (err error) {
	if s.db != nil && checkRoom(s.dir, reserve/2) == nil {
		err = s.db.Close()
	}
	s.db = nil
	return err
}

func scan(txn *badger.Txn, visit func(key, value []byte) error) error {
	keys := txn.NewIterator(badger.IteratorOptions{})
	defer keys.Close()
	for keys.Rewind(); keys.Valid(); keys.Next() {
		item := keys.Item()
		if err := item.Value(func(value []byte) error { return visit(item.Key(), value) }); err != nil {
			return err
		}
	}
	return nil
}

func apply(txn *badger.Txn, op Op) error {
	if op.Value == nil {
		return txn.Delete(op.Key)
	}
	return txn.Set(op.Key, op.Value)
}

func (s *Store) update(ops []Op) error {
	defer s.allocateLogs()
	err := s.db.Update(func(txn *badger.Txn) error {
		for _, op := range ops {
			if err := apply(txn, op); err != nil {
				return err
			}
		}
		return txn.Set([]byte(continuityKey), nil)
	})
	if s.sweep != nil && err == nil {
		s.sweep.since = append(s.sweep.since, ops...)
	}
	return err
}

func (s *Store) updateInParts(ops []Op) error {
	for len(ops) > 0 {
		count, size := 0, 0
		for count < len(ops) && count < 1000 && (count == 0 || size+len(ops[count].Value) < partSize) {
			size += len(ops[count].Key) + len(ops[count].Value)
			count++
		}
		if err := s.Room(0); err != nil {
			return err
		}
		if err := s.update(ops[:count]); err != nil {
			return err
		}
		ops = ops[count:]
	}
	return nil
}

// allocateLogs gives each new write-ahead log its blocks, so that a disk that fills between the check for room and
// the write cannot fault it, and makes its name durable, which Badger leaves to chance.
func (s *Store) allocateLogs() {
	files, _ := os.ReadDir(s.index)
	present, grown := map[string]bool{}, false
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), ".mem") {
			continue
		}
		if present[file.Name()] = true; s.logs[file.Name()] {
			continue
		}
		if log, err := os.OpenFile(filepath.Join(s.index, file.Name()), os.O_WRONLY, 0); err == nil {
			_ = unix.Fallocate(int(log.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, memTableSize*5/4) // not on every file system
			_ = log.Close()
		}
		grown = true
	}
	if s.logs = present; grown {
		_ = atomicfile.SyncDir(s.index)
		s.size.Store(tablesSize(files))
	}
}

func tablesSize(files []fs.DirEntry) (size int64) {
	for _, file := range files {
		if info, err := file.Info(); err == nil && strings.HasSuffix(file.Name(), ".sst") {
			size += info.Size() + tableOverhead
		}
	}
	return size
}
