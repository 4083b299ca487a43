package kvstore

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// reserve is the free space that is kept for flushing the journal and for copying the index.
const reserve = 8 << 20

// Why a disk takes no more.
var (
	ErrDiskFull = errors.New("the disk is full")
	errReadOnly = errors.New("the disk is read-only")
)

func checkRoom(dir string, need int64) error {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return fmt.Errorf("the disk cannot be examined: %w", err)
	}
	if disk.Flags&unix.ST_RDONLY != 0 {
		return errReadOnly
	}
	const spareInodes = 16
	if disk.Files > 0 && disk.Ffree < spareInodes {
		return fmt.Errorf("%w (it has no room for more files)", ErrDiskFull)
	}
	free := disk.Bavail * uint64(disk.Bsize)
	if free < uint64(need) {
		return fmt.Errorf("%w (%d KiB free, %d KiB needed)", ErrDiskFull, free>>10, need>>10)
	}
	return nil
}
