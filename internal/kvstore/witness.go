package kvstore

import (
	"encoding/binary"
	"hash/crc32"
	"os"
)

// witness remembers, outside Badger, a commit that Badger has synced. If Badger's files later hold only older
// commits, they were damaged. It is written without syncing: one that lags only proves less.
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

func (w *witness) prepare() {
	if w.file == nil {
		w.file, _ = os.OpenFile(w.path, os.O_WRONLY|os.O_CREATE, 0o600)
	}
}

func (w *witness) record(commit uint64) {
	if w.commit = commit; w.file != nil {
		content := binary.BigEndian.AppendUint64(nil, commit)
		_, _ = w.file.WriteAt(binary.BigEndian.AppendUint32(content, crc32.Checksum(content, castagnoli)), 0)
	}
}

func (w *witness) forget() {
	w.prepare()
	if w.record(0); w.file != nil {
		_ = w.file.Sync()
	}
}

func (w *witness) close() error {
	if w.file == nil {
		return nil
	}
	return w.file.Close()
}
