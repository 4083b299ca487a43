package kvstore

import (
	"fmt"
	"math"
	"runtime/debug"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
)

// maxValue is the longest value that a Badger log can hold here. Values under it never went to Badger's value log, so
// that need not be read.
const maxValue = 144 << 10

// tableOptions trade Badger's speed at looking keys up, which nothing here does, for memory.
var tableOptions = table.Options{TableSize: 1 << 20, BlockSize: 4 << 10, Compression: options.None}

func readOnly(dir string) badger.Options {
	return badger.DefaultOptions(dir).
		WithReadOnly(true).
		WithBypassLockGuard(true). // the caller has locked the directory above
		WithLogger(nil).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithNumCompactors(0).
		WithNumLevelZeroTablesStall(math.MaxInt32).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead)
}

// scan visits the live keys of an index that has just been inspected, as changed by some ops in the order of their
// keys. What Badger cannot open is read without it, which takes more memory.
func (x *index) scan(changes []Op, visit visitor) error {
	if x.damage != nil || len(x.leftovers) > 0 || len(x.tables) == 0 {
		return overlay(x.salvage, changes, visit)
	}
	db, err := badger.Open(readOnly(x.dir))
	if err != nil {
		return overlay(x.salvage, changes, visit)
	}
	defer db.Close()
	return overlay(func(visit visitor) error { return scanBadger(db, visit) }, changes, visit)
}

func scanBadger(db *badger.DB, visit visitor) (err error) {
	// Badger reads through memory maps, where a failed read is a fault.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if _, isFault := cause.(interface{ Addr() uintptr }); isFault {
			err = fmt.Errorf("the card failed a read of %s", db.Opts().Dir)
		} else if cause != nil {
			panic(cause)
		}
	}()
	return db.View(func(txn *badger.Txn) error {
		keys := txn.NewIterator(badger.IteratorOptions{})
		defer keys.Close()
		for keys.Rewind(); keys.Valid(); keys.Next() {
			item := keys.Item()
			if err := item.Value(func(value []byte) error { return visit(item.Key(), value) }); err != nil {
				return err
			}
		}
		return nil
	})
}
