package kvstore

import (
	"bytes"
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"

	"github.com/jims-mesh/jims/internal/base/disk"
)

// tableOverhead is added to each table's size, so that many small ones, as from many restarts, also lead to a sweep.
const tableOverhead = 32 << 10

// index is a Badger directory: tables that never change, and a manifest that lists them.
// New tables take effect together, when the manifest is replaced.
type index struct {
	card      *disk.Card
	dir       string
	exists    bool     // it has a manifest
	tables    []uint64 // as the manifest lists them
	lastTable uint64   // the highest number that a table has had, listed or not
	size      int64
	version   uint64 // the highest of any record
	commit    uint64 // the latest that it holds
	// leftovers are the files that Badger keeps only when it is opened for writing. The first release leaves some.
	leftovers []string
	damage    error
	// unsure is set while the manifest on the card may list the tables of a refused commit.
	unsure bool
}

// latest keeps the last change to each key, and puts them in the order of the keys.
func latest(ops []Op) []Op {
	order := make([]int32, len(ops))
	for i := range order {
		order[i] = int32(i)
	}
	slices.SortFunc(order, func(a, b int32) int {
		return cmp.Or(bytes.Compare(ops[a].Key, ops[b].Key), cmp.Compare(b, a))
	})
	order = slices.CompactFunc(order, func(a, b int32) bool { return bytes.Equal(ops[a].Key, ops[b].Key) })
	kept := make([]Op, len(order))
	for i, at := range order {
		kept[i] = ops[at]
	}
	return kept
}

// add puts a commit's ops, which are in the order of their keys, in new tables: all or none.
func (x *index) add(commit uint64, ops []Op) error {
	const (
		recordOverhead = 24
		fileOverhead   = 64 << 10
	)
	need := int64(fileOverhead)
	for _, op := range ops {
		need += int64(len(op.Key) + len(op.Value) + recordOverhead)
	}
	// Writing what cannot fit would only wear the card.
	if err := checkRoom(x.card.Dir, need); err != nil {
		return err
	}
	x.version++
	err := x.extend(func(put func(record) error) error {
		for _, op := range ops {
			r := record{key: op.Key, value: op.Value, version: x.version, deleted: op.Value == nil}
			if err := put(r); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		x.commit = commit
	}
	return err
}

// extend adds the records that fill puts, in the order of their keys: all or none.
func (x *index) extend(fill func(put func(record) error) error) error {
	if err := x.create(); err != nil {
		return err
	}
	batch := &tableBatch{index: x}
	err := fill(batch.put)
	if err == nil {
		err = batch.endTable()
	}
	if err == nil {
		err = x.card.Faults.SyncDir(x.dir) // the manifest must never list a table whose name is lost
	}
	if err == nil {
		err = x.list(slices.Concat(x.tables, batch.tables))
	}
	if err != nil {
		batch.discard()
		return err
	}
	x.size += batch.size
	return nil
}

// create comes before the first table, because tables without a manifest are a sign of damage.
func (x *index) create() error {
	if x.exists {
		return nil
	}
	if err := os.MkdirAll(x.dir, 0o700); err != nil {
		return err
	}
	if err := x.card.Faults.SyncDir(x.card.Dir); err != nil {
		return err
	}
	err := x.list(nil)
	x.exists = err == nil
	return err
}

// list replaces the manifest.
func (x *index) list(tables []uint64) error {
	path := filepath.Join(x.dir, badger.ManifestFilename)
	if err := x.card.Faults.WriteFile(path+".new", encodeManifest(tables)); err != nil {
		return err
	}
	if err := os.Rename(path+".new", path); err != nil {
		return err
	}
	err := x.card.Faults.SyncDir(x.dir)
	x.unsure = err != nil
	if err == nil {
		x.tables = tables
	}
	return err
}

// settle makes sure that the manifest does not list the tables of a refused commit.
func (x *index) settle() error {
	if !x.unsure {
		return nil
	}
	return x.list(x.tables)
}

// tableBatch is tables that the manifest does not yet list.
type tableBatch struct {
	index   *index
	builder *table.Builder // nil between tables
	tables  []uint64
	size    int64
}

func (b *tableBatch) put(r record) error {
	if b.builder == nil {
		b.builder = table.NewTableBuilder(tableOptions)
	}
	value := y.ValueStruct{Value: r.value}
	if r.deleted {
		value = y.ValueStruct{Meta: flagDeleted}
	}
	b.builder.Add(y.KeyWithTs(r.key, r.version), value, 0)
	if b.builder.ReachedCapacity() {
		return b.endTable()
	}
	return nil
}

func (b *tableBatch) endTable() error {
	if b.builder == nil {
		return nil
	}
	content := b.builder.Finish()
	b.closeBuilder()
	x := b.index
	x.lastTable++
	b.tables = append(b.tables, x.lastTable)
	b.size += int64(len(content)) + tableOverhead
	return x.card.Faults.WriteFile(table.NewFilename(x.lastTable, x.dir), content)
}

func (b *tableBatch) closeBuilder() {
	if b.builder != nil {
		b.builder.Close()
		b.builder = nil
	}
}

// discard deletes the tables, unless the manifest on the card may list them. Badger deletes those when it next opens.
func (b *tableBatch) discard() {
	b.closeBuilder()
	if b.index.settle() != nil {
		return
	}
	for _, id := range b.tables {
		_ = os.Remove(table.NewFilename(id, b.index.dir))
	}
}
