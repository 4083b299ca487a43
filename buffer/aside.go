package buffer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/jims-mesh/jims/internal/base/atomicfile"
)

const (
	damagedDir = "damaged"
	reportName = "report.txt"
	// These bound what is set aside. The report comes on top.
	maxDamagedBytes = 16 << 20
	maxDamagedFiles = 256
	maxReportBytes  = 256 << 10
	// droppedListed keeps the clearing of a large directory from pushing everything else out of the report.
	droppedListed = 20
	reportCutNote = "(earlier entries were dropped, to keep this report small)\n"
)

// damagedArea is the directory of what has been set aside for a person to inspect, with the report on it.
// It is bounded, and the oldest go first. Nothing depends on it, so on a failing disk it keeps what it can.
type damagedArea struct {
	// mu guards the directory, since the writer sets files aside while the store is in use. It is held for a method
	// named ...Locked.
	mu  sync.Mutex
	dir string
}

// moveIn sets a file or a directory aside.
func (a *damagedArea) moveIn(path string) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, err := os.Lstat(path); err != nil {
		return err
	}
	if err := os.MkdirAll(a.dir, 0o700); err != nil {
		return err
	}
	name, err := a.nextNameLocked(filepath.Base(path))
	if err != nil {
		return err
	}
	if err := os.Rename(path, filepath.Join(a.dir, name)); err != nil {
		return err
	}
	a.trimLocked(name)
	return nil
}

// nextNameLocked appends a number that is higher than that of any file set aside under the same name.
func (a *damagedArea) nextNameLocked(base string) (string, error) {
	files, err := os.ReadDir(a.dir)
	last := 0
	for _, file := range files {
		if digits, isNamesake := strings.CutPrefix(file.Name(), base+"."); isNamesake {
			number, _ := strconv.Atoi(digits)
			last = max(last, number)
		}
	}
	return fmt.Sprintf("%s.%d", base, last+1), err
}

// keep sets some bytes aside.
func (a *damagedArea) keep(name string, content []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	_ = os.WriteFile(filepath.Join(a.dir, name), content, 0o600)
	a.trimLocked(name)
}

// bound trims the directory at the start, since a store written by the first release may be over the bounds.
func (a *damagedArea) bound() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.trimLocked("")
}

// exhibit is a file or a directory that was set aside.
type exhibit struct {
	name  string
	since int64 // by the file system's date, which only orders them
	bytes int64
	files int
}

func (a *damagedArea) exhibitsLocked() (all []exhibit) {
	files, _ := os.ReadDir(a.dir)
	for _, file := range files {
		info, err := file.Info()
		if err != nil || file.Name() == reportName {
			continue
		}
		// Moving a file changes this time, and not the time of its last write.
		since := info.Sys().(*syscall.Stat_t).Ctim.Nano()
		e := exhibit{name: file.Name(), since: since, bytes: info.Size(), files: 1}
		if file.IsDir() {
			e.bytes, e.files = measure(filepath.Join(a.dir, e.name))
		}
		all = append(all, e)
	}
	return all
}

func measure(dir string) (bytes int64, files int) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, _ error) error {
		if info != nil {
			bytes += info.Size()
			files++
		}
		return nil
	})
	return bytes, files
}

// trimLocked brings the directory within its bounds. What has just come goes last, whatever its date.
func (a *damagedArea) trimLocked(newest string) {
	all := a.exhibitsLocked()
	age := func(e exhibit) int64 {
		if e.name == newest {
			return math.MinInt64
		}
		return -e.since
	}
	slices.SortFunc(all, func(a, b exhibit) int { return cmp.Compare(age(a), age(b)) })
	var keptBytes int64
	var keptFiles int
	var dropped []string
	for _, e := range all {
		// One that could never fit does not push the others out.
		if e.bytes <= maxDamagedBytes && e.files <= maxDamagedFiles {
			keptBytes += e.bytes
			keptFiles += e.files
			if keptBytes <= maxDamagedBytes && keptFiles <= maxDamagedFiles {
				continue
			}
		}
		if os.RemoveAll(filepath.Join(a.dir, e.name)) == nil {
			dropped = append(dropped, fmt.Sprintf("%s (%d bytes)", e.name, e.bytes))
		}
	}
	a.noteDroppedLocked(dropped)
	a.makeRoomInReportLocked(0)
}

func (a *damagedArea) noteDroppedLocked(dropped []string) {
	if len(dropped) == 0 {
		return
	}
	summary := fmt.Sprintf("dropped, to keep this directory within %d MiB and %d files:",
		maxDamagedBytes>>20, maxDamagedFiles)
	more := len(dropped) - droppedListed
	if more > 0 {
		dropped = append(dropped[:droppedListed], fmt.Sprintf("and %d more", more))
	}
	a.addEntryLocked(summary, dropped)
}

// note adds an entry to the report.
func (a *damagedArea) note(summary string, details ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.addEntryLocked(summary, details)
}

func (a *damagedArea) addEntryLocked(summary string, details []string) {
	entry := strings.Join(append([]string{summary}, details...), "\n  ") + "\n"
	if os.MkdirAll(a.dir, 0o700) != nil || !a.makeRoomInReportLocked(len(entry)) {
		return
	}
	file, err := os.OpenFile(filepath.Join(a.dir, reportName), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		_, _ = file.WriteString(entry)
		_ = file.Close()
	}
}

// makeRoomInReportLocked cuts the report to its newest half if it cannot take so many more bytes.
func (a *damagedArea) makeRoomInReportLocked(more int) bool {
	path := filepath.Join(a.dir, reportName)
	file, err := os.Open(path)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size()+int64(more) <= maxReportBytes {
		return err == nil
	}
	tail := make([]byte, min(info.Size(), maxReportBytes/2))
	if _, err := file.ReadAt(tail, info.Size()-int64(len(tail))); err != nil {
		tail = nil
	}
	_, wholeLines, _ := bytes.Cut(tail, []byte("\n"))
	return atomicfile.Write(path, append([]byte(reportCutNote), wholeLines...)) == nil
}
