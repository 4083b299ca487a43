package kvstore

import (
	"bytes"
	"errors"
	"maps"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4/table"
)

// newest holds the newest record of each key, even if that is a deletion.
type newest map[string]record

func (n newest) keep(r record) {
	if r.version >= n[string(r.key)].version {
		n[string(r.key)] = record{value: bytes.Clone(r.value), version: r.version, deleted: r.deleted}
	}
}

// each visits the records in the order of their keys.
func (n newest) each(visit func(record) error) error {
	for _, key := range slices.Sorted(maps.Keys(n)) {
		r := n[key]
		r.key = []byte(key)
		if err := visit(r); err != nil {
			return err
		}
	}
	return nil
}

// salvage visits the live keys without Badger's help. In a damaged index it looks past the damage.
func (x *index) salvage(visit visitor) error {
	damaged := x.damage != nil
	paths, err := x.tablePaths()
	if err != nil {
		return err
	}
	records := newest{}
	for _, path := range paths {
		content, err := x.readFile(path)
		if err != nil {
			return err
		}
		if !readTable(content, records.keep) {
			x.blame("%s is damaged", filepath.Base(path))
		}
	}
	if err := x.readLogs(damaged, records.keep); err != nil {
		return err
	}
	if !damaged && x.damage != nil {
		return errors.Join(errReadsDiffer, x.damage)
	}
	return records.each(func(r record) error {
		if r.deleted {
			return nil
		}
		return visit(r.key, r.value)
	})
}

var errReadsDiffer = errors.New("the index was sound a moment ago")

// tablePaths does not trust the manifest of a damaged index.
func (x *index) tablePaths() (paths []string, err error) {
	if x.damage != nil {
		paths, err = x.readDir()
		return slices.DeleteFunc(paths, func(path string) bool { return filepath.Ext(path) != tableSuffix }), err
	}
	for _, id := range x.tables {
		paths = append(paths, table.NewFilename(id, x.dir))
	}
	return paths, nil
}
