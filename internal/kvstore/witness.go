package kvstore

import (
	"encoding/binary"
	"hash/crc32"
	"os"
)

// witness remembers, outside Badger, a commit that Badger has synced. If Badger's files later hold only older
// commits, they were damaged. It is written without syncing.
type witness struct {
	path   string
	file   *os.File
	commit uint64
}

func openWitness(path string) *witness {
	w := &witness{path: path}
	if content, _ := os.ReadFile(path); len(content) == 12 && crc32.Checksum(content[:8], castagnoli) == binary.BigEndian.Uint32(content[8:]) {
		w.commit = binary.BigEndian.Uint64(content)
	}
	return w
}

func (w *witness) record(commit uint64) (err error) {
	if w.commit = commit; w.file == nil {
		if w.file, err = os.OpenFile(w.path, os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
			return err
		}
	}
	content := binary.BigEndian.AppendUint64(nil, commit)
	_, err = w.file.WriteAt(binary.BigEndian.AppendUint32(content, crc32.Checksum(content, castagnoli)), 0)
	return err
}

// probe finds out, by an ordinary write, whether the disk takes writes.
func (w *witness) probe() error { return w.record(w.commit) }

func (w *witness) forget() {
	if w.record(0) == nil {
		_ = w.file.Sync()
	}
}

func (w *witness) close() error {
	if w.file == nil {
		return nil
	}
	return w.file.Close()
}
