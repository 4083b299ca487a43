package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// Use is what a node does with a file.
type Use uint32

// The uses. A directory must always be writable.
const (
	Reading Use = unix.R_OK
	Writing Use = unix.R_OK | unix.W_OK
)

// maxDepth stops a loop of symbolic links. It is deeper than any data directory.
const maxDepth = 8

// CheckAccess fails, with the remedy, if this process lacks permission to use the data directory or one of the named
// things in it, or anything under those. What is missing, or on a read-only disk, is no fault of permissions.
// Other things in the directory, such as lost+found, are none of the node's business.
func CheckAccess(dataDir string, uses map[string]Use) error {
	if err := checkTree(dataDir, Writing, 0); err != nil {
		return withRemedy(err, dataDir)
	}
	for _, name := range slices.Sorted(maps.Keys(uses)) {
		if err := checkTree(filepath.Join(dataDir, name), uses[name], maxDepth); err != nil {
			return withRemedy(err, dataDir)
		}
	}
	return nil
}

// checkTree returns only refusals. Whoever uses a file deals with its other errors.
func checkTree(path string, use Use, depth int) *fs.PathError {
	info, err := os.Stat(path)
	isDir := err == nil && info.IsDir()
	if isDir {
		err = access(path, unix.R_OK|unix.W_OK|unix.X_OK)
	} else if err == nil {
		err = access(path, uint32(use))
	}
	if errors.Is(err, fs.ErrPermission) {
		return &fs.PathError{Op: "cannot use", Path: path, Err: fs.ErrPermission}
	}
	if !isDir || depth == 0 {
		return nil
	}
	files, _ := os.ReadDir(path)
	for _, file := range files {
		if refusal := checkTree(filepath.Join(path, file.Name()), use, depth-1); refusal != nil {
			return refusal
		}
	}
	return nil
}

func access(path string, mode uint32) error {
	err := unix.Faccessat(unix.AT_FDCWD, path, mode, unix.AT_EACCESS)
	if errors.Is(err, unix.EROFS) {
		return unix.Faccessat(unix.AT_FDCWD, path, mode&^unix.W_OK, unix.AT_EACCESS)
	}
	return err
}

func withRemedy(refusal *fs.PathError, dataDir string) error {
	self := os.Geteuid()
	owner, known := ownerOf(refusal.Path)
	switch {
	case !known:
		return fmt.Errorf("%w; let %s enter the directories above it, or choose another with --data-dir",
			refusal, userName(self))
	case owner == self:
		return fmt.Errorf("%w; run `chmod -R u+rwX %s`", refusal, dataDir)
	}
	return fmt.Errorf("%w: it belongs to %s, and this node runs as %s; run `sudo chown -R %[3]s %s`",
		refusal, userName(owner), userName(self), dataDir)
}

// CheckOwner fails if this process is root and a directory is another user's. Root could use it, but would leave
// files there that lock that user's node out.
func CheckOwner(dir, dataDir string) error {
	owner, known := ownerOf(dir)
	if os.Geteuid() != 0 || !known || owner == 0 || givesFilesTo(dir, owner) {
		return nil
	}
	return fmt.Errorf("%s belongs to %s, who cannot use the files that root makes there; "+
		"before the node next runs as %[2]s, run `chown -R %[2]s %s`",
		dir, userName(owner), dataDir)
}

// givesFilesTo is true on a file system such as FAT, where all files have one owner whoever makes them.
func givesFilesTo(dir string, owner int) bool {
	probe, err := os.CreateTemp(dir, "owner")
	if err != nil {
		return errors.Is(err, unix.EROFS) // where root can leave nothing
	}
	defer os.Remove(probe.Name())
	defer probe.Close()
	maker, known := ownerOf(probe.Name())
	return known && maker == owner
}

func ownerOf(path string) (uid int, known bool) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, false
	}
	return int(info.Sys().(*syscall.Stat_t).Uid), true
}

func userName(uid int) string {
	if found, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		return found.Username
	}
	return strconv.Itoa(uid)
}
