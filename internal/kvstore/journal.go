package kvstore

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/tinylib/msgp/msgp"
	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/atomicfile"
)

const (
	journalSize       = 2 << 20
	journalHeaderSize = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// journal is a file of fixed size that holds commits which Badger has not yet taken. Each is a 32-bit length, a
// CRC-32C that continues from the commit before (so leftovers never pass as current), and MessagePack keys and values in turn.
type journal struct {
	path    string
	file    *os.File
	end     int64
	crc     uint32
	pending []Op
	// unsure is set after a failed write, which may have reached the disk all the same and must not be replayed.
	unsure bool
}

func openJournal(path string) *journal {
	j := &journal{path: path}
	file, err := os.Open(path)
	if err != nil {
		return j
	}
	defer file.Close()
	for j.readCommit(file) {
	}
	return j
}

func (j *journal) readCommit(file io.ReaderAt) bool {
	var header [journalHeaderSize]byte
	if _, err := file.ReadAt(header[:], j.end); err != nil {
		return false
	}
	length := binary.BigEndian.Uint32(header[:])
	if length == 0 || length > journalSize {
		return false
	}
	payload := make([]byte, length)
	if _, err := file.ReadAt(payload, j.end+journalHeaderSize); err != nil {
		return false
	}
	crc := crc32.Update(j.crc, castagnoli, payload)
	ops, err := decodeOps(payload)
	if crc != binary.BigEndian.Uint32(header[4:]) || err != nil {
		return false
	}
	j.end, j.crc, j.pending = j.end+journalHeaderSize+int64(length), crc, append(j.pending, ops...)
	return true
}

func decodeOps(payload []byte) (ops []Op, err error) {
	for len(payload) > 0 && err == nil {
		var op Op
		if op.Key, payload, err = msgp.ReadBytesZC(payload); err != nil {
			break
		}
		if msgp.IsNil(payload) {
			payload = payload[1:]
		} else {
			op.Value, payload, err = msgp.ReadBytesZC(payload)
		}
		ops = append(ops, op)
	}
	return ops, err
}

// prepare allocates the file's blocks while there are some to be had.
func (j *journal) prepare() (err error) {
	if j.file != nil {
		return nil
	}
	if j.file, err = os.OpenFile(j.path, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	info, err := j.file.Stat()
	if err != nil || info.Size() >= journalSize {
		return err
	}
	if unix.Fallocate(int(j.file.Fd()), 0, 0, journalSize) != nil {
		_, err = j.file.WriteAt(make([]byte, journalSize-info.Size()), info.Size())
	}
	return errors.Join(err, j.file.Sync(), atomicfile.SyncDir(filepath.Dir(j.path)))
}

func (j *journal) append(ops []Op) error {
	frame := make([]byte, journalHeaderSize)
	for _, op := range ops {
		if frame = msgp.AppendBytes(frame, op.Key); op.Value == nil {
			frame = msgp.AppendNil(frame)
		} else {
			frame = msgp.AppendBytes(frame, op.Value)
		}
	}
	if j.end+int64(len(frame)) > journalSize {
		return ErrDiskFull
	}
	crc := crc32.Update(j.crc, castagnoli, frame[journalHeaderSize:])
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-journalHeaderSize))
	binary.BigEndian.PutUint32(frame[4:], crc)
	if err := j.write(frame, j.end); err != nil {
		j.unsure = true
		return err
	}
	j.end, j.crc, j.pending = j.end+int64(len(frame)), crc, append(j.pending, ops...)
	return nil
}

func (j *journal) reset() error {
	if err := j.write(make([]byte, journalHeaderSize), 0); err != nil {
		return err
	}
	j.end, j.crc, j.pending, j.unsure = 0, 0, nil, false
	return nil
}

func (j *journal) write(data []byte, at int64) error {
	if err := j.prepare(); err != nil {
		return err
	}
	if _, err := j.file.WriteAt(data, at); err != nil {
		return err
	}
	return unix.Fdatasync(int(j.file.Fd()))
}

func (j *journal) close() error {
	if j.file == nil {
		return nil
	}
	return j.file.Close()
}
