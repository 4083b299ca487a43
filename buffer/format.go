package buffer

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/atomicfile"
)

// formatVersion is raised when older code could no longer use a store safely.
const formatVersion = 1

// errNewerFormat reports a store written by a later release.
var errNewerFormat = errors.New("the store was written by a newer JIMS")

// formatLine carries a checksum, so that a flipped bit is not taken for a newer version.
func formatLine(version int) string {
	text := fmt.Sprintf("jims store %d", version)
	return fmt.Sprintf("%s %08x\n", text, crc32.Checksum([]byte(text), castagnoli))
}

// CheckFormat fails if this release must not touch the store in dir. It changes nothing.
func CheckFormat(dir string) error {
	content, _ := os.ReadFile(filepath.Join(dir, "FORMAT"))
	var version int
	_, _ = fmt.Sscanf(string(content), "jims store %d", &version)
	if version > formatVersion && string(content) == formatLine(version) {
		return fmt.Errorf("%w: %s has format %d and this release reads %d; install the newer release, or choose another data directory",
			errNewerFormat, dir, version, formatVersion)
	}
	return nil
}

// claimDir prepares a store's directory and locks it. The lock is the kernel's, so it cannot go stale.
func claimDir(dir string) (*os.File, error) {
	if err := CheckFormat(dir); err != nil {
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
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another node is using %s; stop it, or give this one its own --data-dir", dir), lock.Close())
	}
	path := filepath.Join(dir, "FORMAT")
	if content, _ := os.ReadFile(path); string(content) != formatLine(formatVersion) {
		_ = atomicfile.Write(path, []byte(formatLine(formatVersion))) // a disk that refuses this is reported when a message comes
		_ = atomicfile.SyncDir(filepath.Dir(dir))
	}
	return lock, nil
}
