package kvstore

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
)

func openWritable(t testing.TB, dir string) *badger.DB {
	options := readOnly(filepath.Join(dir, indexName)).WithReadOnly(false).WithBypassLockGuard(false)
	options = options.WithMemTableSize(1 << 20).WithValueThreshold(maxValue + 1).WithValueLogFileSize(1 << 20)
	db, err := badger.Open(options)
	if err != nil {
		t.Fatal(err)
	}
	return db
}

// crashedFirstRelease is crashed for a store that Badger wrote itself, which has a table and a log.
func crashedFirstRelease(t testing.TB, keys int) (string, map[string]string) {
	const rounds = 10
	dir := t.TempDir()
	want := map[string]string{}
	db := openWritable(t, dir)
	for round := range uint64(rounds) {
		ops := []Op{commitOp(round + 1), set(continuityKey, "")}
		for i := range keys / rounds {
			key := fmt.Sprintf("key-%d-%d", round, i)
			want[key] = fmt.Sprintf("%060d", i)
			ops = append(ops, set(key, want[key]))
		}
		gone := fmt.Sprintf("key-%d-1", round/2)
		delete(want, gone)
		updateBadger(t, db, append(ops, Op{Key: []byte(gone)}))
		if round == 6 {
			_ = db.Close()
			db = openWritable(t, dir)
		}
	}
	defer db.Close()
	writeAll(t, filepath.Join(dir, "witness"), appendTestimony(nil, rounds))
	writeAll(t, filepath.Join(dir, "journal"), make([]byte, 2<<20))
	return snapshot(t, dir), want
}

func updateBadger(t testing.TB, db *badger.DB, ops []Op) {
	err := db.Update(func(txn *badger.Txn) (err error) {
		for _, op := range ops {
			if op.Value == nil {
				err = txn.Delete(op.Key)
			} else {
				err = txn.Set(op.Key, op.Value)
			}
			if err != nil {
				break
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestAStoreOfTheFirstReleaseOpensWholeWhereverItsConversionStops(t *testing.T) {
	pristine, want := crashedFirstRelease(t, 300)
	payload := appendOp(appendOp(nil, set("journalled", "while the disk was full")), commitOp(11))
	frame := binary.BigEndian.AppendUint32(nil, uint32(len(payload)))
	frame = binary.BigEndian.AppendUint32(frame, crc32.Checksum(payload, castagnoli))
	writeAll(t, filepath.Join(pristine, "journal"), append(frame, payload...))
	want["journalled"] = "while the disk was full"

	for writes := 0; ; writes++ {
		dir := snapshot(t, pristine)
		faults := new(disk.Faults)
		faults.SetAfter(disk.Write, writes, unix.ENOSPC)
		store, got := openFaulty(t, dir, faults)
		if damage := store.TakeDamage(); damage != nil || len(got) != len(want) {
			t.Fatalf("with room for %d writes: %v, and %d of %d keys", writes, damage, len(got), len(want))
		}
		finished := faults.Check(disk.Write) == nil
		_ = store.Close()
		expectSound(t, fmt.Sprintf("after %d writes", writes), dir, want)
		if _, err := os.Stat(filepath.Join(dir, indexName, "DISCARD")); err == nil {
			t.Fatal("Badger's working files are still there")
		}
		if finished {
			return
		}
	}
}
