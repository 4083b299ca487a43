package kvstore

import (
	"encoding/binary"
	"hash/crc32"
	"os"

	"github.com/jims-mesh/jims/internal/base/disk"
)

// testimonySize is a 64-bit number and its CRC-32C.
const testimonySize = 12

// witness remembers the latest commit in the tables, and the latest of all. If the other files later hold only older
// ones, they were damaged. It is written without syncing, since one that lags merely detects less damage.
// In a store written by the first release it has only the first number.
type witness struct {
	path            string
	file            *os.File
	flushed, latest uint64 // as they were at the start
}

func readWitness(card *disk.Card, path string) (*witness, error) {
	content, err := card.ReadFile(path)
	if err != nil && !disk.IsVerdict(err) {
		return nil, err
	}
	second := content[min(len(content), testimonySize):]
	return &witness{path: path, flushed: decodeTestimony(content), latest: decodeTestimony(second)}, nil
}

func decodeTestimony(content []byte) uint64 {
	if len(content) < testimonySize {
		return 0
	}
	if crc32.Checksum(content[:8], castagnoli) != binary.BigEndian.Uint32(content[8:]) {
		return 0
	}
	return binary.BigEndian.Uint64(content)
}

func appendTestimony(content []byte, commit uint64) []byte {
	content = binary.BigEndian.AppendUint64(content, commit)
	return binary.BigEndian.AppendUint32(content, crc32.Checksum(content[len(content)-8:], castagnoli))
}

func (w *witness) record(flushed, latest uint64) {
	if w.file == nil {
		file, err := os.OpenFile(w.path, os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return
		}
		w.file = file
	}
	content := make([]byte, 0, 2*testimonySize)
	_, _ = w.file.WriteAt(appendTestimony(appendTestimony(content, flushed), latest), 0)
}

func (w *witness) close() error {
	if w.file == nil {
		return nil
	}
	return w.file.Close()
}
