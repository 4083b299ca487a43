package disk

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// leastWrite is the sector of an SD card.
	leastWrite = 512
	// memoryAlignment suits any device.
	memoryAlignment = 4096
)

// WriteTail writes the end of a file's content, from an offset on, and fills its last sector with zeros.
//
// It goes round Linux's cache, which writes nothing smaller than a page of 4 KiB. Where the device or the file system
// does not allow that, it is an ordinary write. Either way a sync must follow.
func (f *Faults) WriteTail(file *os.File, content []byte, from int) error {
	offset := from / leastWrite * leastWrite
	sectors := aligned((len(content) - offset + leastWrite - 1) / leastWrite * leastWrite)
	copy(sectors, content[offset:])
	if f == nil {
		if err := writeUncached(file, sectors, int64(offset)); !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	return f.WriteAt(file, sectors, int64(offset))
}

func aligned(size int) []byte {
	space := make([]byte, size+memoryAlignment)
	skip := -uintptr(unsafe.Pointer(&space[0])) % memoryAlignment
	return space[skip:][:size]
}

func writeUncached(file *os.File, sectors []byte, offset int64) error {
	flags, err := unix.FcntlInt(file.Fd(), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, flags|unix.O_DIRECT); err != nil {
		return err
	}
	_, writeErr := file.WriteAt(sectors, offset)
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETFL, flags)
	return errors.Join(writeErr, err)
}
