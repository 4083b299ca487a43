package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// sectorSize is the least that Linux reads from a card, and so the least that can be unreadable.
const sectorSize = 4096

// A read that the card fails is tried again after each of these, which outlast a reset of its controller.
var pauses = []time.Duration{50 * time.Millisecond, 150 * time.Millisecond, 400 * time.Millisecond, time.Second}

// ErrBadSector marks the only read error that proves damage: the card failed the same read again and again, while it
// answered others.
var ErrBadSector = errors.New("a sector of the card cannot be read")

// Card reads the files under a directory for a caller who will act on what is missing or damaged.
// Unless IsVerdict says otherwise, its errors say nothing about the files.
// It may wait for seconds, so it is not for use under a lock. It is safe for concurrent use.
type Card struct {
	// Dir holds some small files, which show whether the card answers at all.
	Dir    string
	Faults *Faults
	// worn is set by the first bad sector. The pauses are then left out, since there may be thousands more.
	worn atomic.Bool
}

// Open opens a file that exists.
func (c *Card) Open(path string, flag int) (file *os.File, err error) {
	err = c.insist(func() (err error) {
		file, err = c.Faults.OpenFile(path, flag)
		return err
	})
	return file, err
}

// Exists reports whether something has a name.
func (c *Card) Exists(path string) (bool, error) {
	err := c.insist(func() error {
		_, err := os.Lstat(path)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// ReadDir lists a directory in order. With ErrBadSector it returns what it could list.
func (c *Card) ReadDir(dir string) (files []fs.DirEntry, err error) {
	err = c.insist(func() (err error) {
		if err = c.Faults.checkPath(Open, "open", dir); err != nil {
			return err
		}
		files, err = os.ReadDir(dir)
		return err
	})
	return files, err
}

// ReadFile reads a whole file. With ErrBadSector it returns what it could read, and zeros for the rest.
func (c *Card) ReadFile(path string) ([]byte, error) {
	file, err := c.Open(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	content := make([]byte, info.Size())
	return content, c.ReadAt(file, content, 0)
}

// ReadAt fills a slice from a file, or returns io.EOF if that is too short.
// With ErrBadSector it has read what it could, and put zeros for the rest.
func (c *Card) ReadAt(file *os.File, into []byte, offset int64) error {
	_, err := c.Faults.ReadAt(file, into, offset)
	if !blamesCard(err) {
		return err
	}
	var damage error
	for len(into) > 0 {
		sector := into[:min(len(into), int(sectorSize-offset%sectorSize))]
		err := c.insist(func() error {
			_, err := c.Faults.ReadAt(file, sector, offset)
			return err
		})
		if errors.Is(err, ErrBadSector) {
			clear(sector)
			damage = err
		} else if err != nil {
			return err
		}
		into = into[len(sector):]
		offset += int64(len(sector))
	}
	return damage
}

// blamesCard is true of a failed transfer, and of the errors by which file systems report their own bad checksums.
func blamesCard(err error) bool {
	return errors.Is(err, unix.EIO) || errors.Is(err, unix.EBADMSG) || errors.Is(err, unix.EUCLEAN)
}

// insist repeats a read that the card fails. If it keeps failing while the card answers other reads, the error is
// ErrBadSector. Any other error is returned as it is.
func (c *Card) insist(read func() error) error {
	err := read()
	for _, pause := range pauses {
		if !blamesCard(err) {
			break
		}
		if c.worn.Load() && c.answers() {
			break
		}
		time.Sleep(pause)
		err = read()
	}
	if !blamesCard(err) || !c.answers() {
		return err
	}
	// The card may have come back only just now, or may be coming and going.
	err = read()
	if !blamesCard(err) || !c.answers() {
		return err
	}
	c.worn.Store(true)
	return fmt.Errorf("%w: %w", ErrBadSector, err)
}

// answers reports whether anything can be read from the card itself, rather than from the kernel's cache.
func (c *Card) answers() bool {
	files, _ := os.ReadDir(c.Dir) // a card that cannot list them does not answer
	for _, file := range files {
		if file.Type().IsRegular() && c.readsAfresh(filepath.Join(c.Dir, file.Name())) {
			return true
		}
	}
	return false
}

func (c *Card) readsAfresh(path string) bool {
	file, err := c.Faults.OpenFile(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	// Pages that are waiting to be written stay in the cache, and would prove nothing.
	_ = file.Sync()
	Uncache(file)
	_, err = c.Faults.ReadAt(file, make([]byte, 1), 0)
	return err == nil
}

// Uncache asks the kernel to forget the pages of a file that are on the card.
func Uncache(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }

// IsVerdict reports whether an error from a Card proves that what was sought is missing, cut short or unreadable.
func IsVerdict(err error) bool {
	return errors.Is(err, ErrBadSector) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF)
}
