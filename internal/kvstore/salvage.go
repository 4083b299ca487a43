package kvstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// inspect reports damage that Badger would crash on or hide.
func (s *Store) inspect() error {
	var latest, version uint64
	inLogs, gap := false, false
	note := func(r record) {
		if string(r.key) == continuityKey {
			gap = gap || inLogs && r.version > version+1
			version = max(version, r.version)
		}
		if string(r.key) == commitKey && len(r.value) == 8 {
			latest = max(latest, binary.BigEndian.Uint64(r.value))
		}
	}
	tables, err := liveTables(s.readable())
	if err != nil {
		return err
	}
	for _, path := range tables {
		if content, _ := os.ReadFile(path); !readTable(content, note) {
			return fmt.Errorf("%s is damaged or missing", filepath.Base(path))
		}
	}
	inLogs = true
	for _, path := range filesEnding(s.readable(), ".mem") {
		content, _ := os.ReadFile(path)
		readLog(content, false, note)
	}
	if gap {
		return errors.New("part of the index is missing")
	}
	if latest < s.witness.commit {
		return fmt.Errorf("the index ends at commit %d of %d", latest, s.witness.commit)
	}
	return nil
}

// liveTables lists the tables in the manifest. Others are left over from an interrupted merge.
func liveTables(dir string) (paths []string, err error) {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) && len(filesEnding(dir, ".sst")) == 0 {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, 0, smallDevice(dir))
	if err != nil {
		return nil, fmt.Errorf("%s is damaged", badger.ManifestFilename)
	}
	for id := range manifest.Tables {
		paths = append(paths, table.NewFilename(id, dir))
	}
	return paths, nil
}

func filesEnding(dir, suffix string) (paths []string) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if filepath.Ext(file.Name()) == suffix {
			paths = append(paths, filepath.Join(dir, file.Name()))
		}
	}
	return paths
}

// salvage reads Badger's files without opening or changing them. In damaged ones it looks past the damage.
func salvage(dir string, damaged bool) map[string][]byte {
	contents, versions := map[string][]byte{}, map[string]uint64{}
	keep := func(r record) {
		key := string(r.key)
		if r.version < versions[key] {
			return
		}
		if versions[key] = r.version; r.deleted {
			delete(contents, key)
		} else {
			contents[key] = bytes.Clone(r.value)
		}
	}
	tables, _ := liveTables(dir)
	if damaged {
		tables = filesEnding(dir, ".sst")
	}
	for _, path := range tables {
		content, _ := os.ReadFile(path)
		readTable(content, keep)
	}
	for _, path := range filesEnding(dir, ".mem") {
		content, _ := os.ReadFile(path)
		readLog(content, damaged, keep)
	}
	return contents
}
