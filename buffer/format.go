package buffer

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/atomicfile"
	"github.com/jims-mesh/jims/internal/base/disk"
)

const formatName = "FORMAT"

// formatVersion is raised when older code could no longer use a store safely.
const formatVersion = 1

// errNewerFormat reports a store written by a later release.
var errNewerFormat = errors.New("the store was written by a newer JIMS")

// formatLine carries a checksum, so that a flipped bit is not taken for a newer version.
func formatLine(version int) string {
	text := fmt.Sprintf("jims store %d", version)
	return fmt.Sprintf("%s %08x\n", text, crc32.Checksum([]byte(text), castagnoli))
}

// CheckFormat fails if this release must not touch the store in dir, or cannot tell. It changes nothing.
func CheckFormat(dir string) error {
	_, err := readFormat(dir)
	return err
}

// readFormat reports whether the store already says that it has this release's format.
func readFormat(dir string) (current bool, err error) {
	card := disk.Card{Dir: dir}
	content, err := card.ReadFile(filepath.Join(dir, formatName))
	// Whoever makes the directory says what is wrong with a path that is not one.
	if err != nil && !disk.IsVerdict(err) && !errors.Is(err, unix.ENOTDIR) {
		return false, fmt.Errorf("cannot read the store's format: %w", err)
	}
	var version int
	_, _ = fmt.Sscanf(string(content), "jims store %d", &version)
	if version > formatVersion && string(content) == formatLine(version) {
		return false, fmt.Errorf("%w: %s has format %d and this release reads %d; "+
			"install the newer release, or choose another data directory", errNewerFormat, dir, version, formatVersion)
	}
	return string(content) == formatLine(formatVersion), nil
}

// claimDir prepares a store's directory and locks it. The lock is the kernel's, so it cannot go stale.
func claimDir(dir string) (*os.File, error) {
	current, err := readFormat(dir)
	if err != nil {
		return nil, err
	}
	for _, sub := range []string{segmentsDir, bodiesDir} {
		if err := os.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return nil, fmt.Errorf("cannot make the store: %w; choose a writable data directory", err)
		}
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("another node is using %s; stop it, or give this one its own --data-dir", dir)
	} else if err != nil {
		err = fmt.Errorf("cannot lock %s: %w", dir, err)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	if !current {
		// A disk that refuses these is reported when a message comes.
		_ = atomicfile.Write(filepath.Join(dir, formatName), []byte(formatLine(formatVersion)))
		_ = atomicfile.SyncDir(filepath.Dir(dir))
	}
	return lock, nil
}

// releaseDir gives up the lock that claimDir took. Closing it would not be enough while a child process that is just
// being started still has a copy of the descriptor.
func releaseDir(lock *os.File) error {
	return errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_UN), lock.Close())
}
