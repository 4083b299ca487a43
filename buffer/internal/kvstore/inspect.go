package kvstore

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"

	"github.com/jims-mesh/jims/internal/base/disk"
)

const (
	tableSuffix = ".sst"
	logSuffix   = ".mem"
)

// inspect reads a Badger directory through, and notes damage that Badger would crash on or hide. It changes nothing.
func inspect(card *disk.Card, dir string) (*index, error) {
	x := &index{card: card, dir: dir}
	for _, step := range []func() error{x.inspectNames, x.inspectManifest, x.inspectTables, x.inspectLogs} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return x, nil
}

// blame keeps the first sign of damage.
func (x *index) blame(format string, args ...any) {
	if x.damage == nil {
		x.damage = fmt.Errorf(format, args...)
	}
}

// readFile returns as much of a file as still exists.
func (x *index) readFile(path string) ([]byte, error) {
	content, err := x.card.ReadFile(path)
	if disk.IsVerdict(err) {
		x.blame("%w", err)
		return content, nil
	}
	return content, err
}

// readDir returns the paths of as many files as still exist.
func (x *index) readDir() (paths []string, err error) {
	files, err := x.card.ReadDir(x.dir)
	if errors.Is(err, disk.ErrBadSector) {
		x.blame("%w", err)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, file := range files {
		paths = append(paths, filepath.Join(x.dir, file.Name()))
	}
	return paths, nil
}

func (x *index) inspectNames() error {
	paths, err := x.readDir()
	for _, path := range paths {
		name := filepath.Base(path)
		id, isTable := table.ParseFileID(name)
		switch {
		case isTable:
			x.lastTable = max(x.lastTable, id)
		case name == badger.ManifestFilename:
			x.exists = true
		case isLeftover(name):
			x.leftovers = append(x.leftovers, name)
		}
	}
	return err
}

func isLeftover(name string) bool {
	suffix := filepath.Ext(name)
	return suffix == logSuffix || suffix == ".vlog" || name == "DISCARD" || name == "KEYREGISTRY" || name == "LOCK"
}

func (x *index) inspectManifest() error {
	if !x.exists && x.lastTable == 0 {
		return nil
	}
	content, err := x.readFile(filepath.Join(x.dir, badger.ManifestFilename))
	if err != nil {
		return err
	}
	tables, sound := decodeManifest(content)
	if !sound {
		x.blame("%s is damaged", badger.ManifestFilename)
	}
	x.tables = tables
	return nil
}

func (x *index) inspectTables() error {
	for _, id := range x.tables {
		content, err := x.readFile(table.NewFilename(id, x.dir))
		if err != nil {
			return err
		}
		if !readTable(content, x.note) {
			x.blame("%s is damaged", table.IDToFilename(id))
		}
		x.size += int64(len(content)) + tableOverhead
	}
	return nil
}

func (x *index) inspectLogs() error {
	continuous := x.version
	return x.readLogs(false, func(r record) {
		x.note(r)
		if string(r.key) != continuityKey {
			return
		}
		if r.version > continuous+1 {
			x.blame("part of the index is missing")
		}
		continuous = max(continuous, r.version)
	})
}

func (x *index) note(r record) {
	x.version = max(x.version, r.version)
	x.commit = max(x.commit, commitIn(r.key, r.value))
}

// readLogs visits the records in the logs that Badger left. In each it stops at damage, unless pastDamage is set.
func (x *index) readLogs(pastDamage bool, visit func(record)) error {
	for _, name := range x.leftovers {
		if filepath.Ext(name) != logSuffix {
			continue
		}
		content, err := x.readFile(filepath.Join(x.dir, name))
		if err != nil {
			return err
		}
		readLog(content, pastDamage, visit)
	}
	return nil
}
