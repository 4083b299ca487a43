package buffer

import (
	"errors"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/atomicfile"
	"github.com/jims-mesh/jims/internal/disk"
	"github.com/jims-mesh/jims/internal/kvstore"
	"github.com/jims-mesh/jims/internal/wake"
)

// opsPerWrite fits in one Badger transaction.
const opsPerWrite = 1100

// maxWaiting commits may wait apart for a failing disk. Then they are merged, since it may fail for months.
const maxWaiting = 64

// job is one commit. Its files and directories are synced before the index points at them.
type job struct {
	files []*os.File
	dirs  []string
	ops   []kvstore.Op
	then  []func()
	undo  func(cause error) // nil once it has been called
}

// merge makes one commit of several, with only the last change to each key.
func merge(jobs []job) (all job) {
	for _, j := range jobs {
		all.files = append(all.files, j.files...)
		all.dirs = append(all.dirs, j.dirs...)
		all.ops = append(all.ops, j.ops...)
		all.then = append(all.then, j.then...)
	}
	slices.Sort(all.dirs)
	all.files, all.dirs = slices.Compact(all.files), slices.Compact(all.dirs)
	seen := map[string]bool{}
	slices.Reverse(all.ops)
	all.ops = slices.DeleteFunc(all.ops, func(op kvstore.Op) bool {
		superseded := seen[string(op.Key)]
		seen[string(op.Key)] = true
		return superseded
	})
	slices.Reverse(all.ops)
	return all
}

// writer puts commits on disk in order, as many at a time as have queued up.
type writer struct {
	store   *Store
	wake    chan struct{}
	stopped chan struct{}
	waiting []job // taken from the queue and not yet on disk; only run touches it

	mu      sync.Mutex
	queued  []job
	commit  *Commit // shared by the queued jobs
	err     error   // why some are still waiting
	closing bool
}

func startWriter(store *Store) *writer {
	w := &writer{store: store, wake: make(chan struct{}, 1), stopped: make(chan struct{}), commit: &Commit{done: make(chan struct{})}}
	go w.run()
	return w
}

func (w *writer) submit(j job) *Commit {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.commit.err == nil {
		w.queued = append(w.queued, j)
		w.nudge()
	}
	return w.commit
}

// nudge also makes the writer try again after a failure.
func (w *writer) nudge() { wake.Up(w.wake) }

func (w *writer) failure() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.err
}

func (w *writer) stop() {
	w.mu.Lock()
	w.closing = true
	w.mu.Unlock()
	w.nudge()
	<-w.stopped
}

func (w *writer) run() {
	defer close(w.stopped)
	for closing := false; !closing; {
		<-w.wake
		w.mu.Lock()
		commit := w.commit
		w.waiting, w.queued, closing = append(w.waiting, w.queued...), nil, w.closing
		if w.commit = (&Commit{done: make(chan struct{})}); closing {
			w.commit.err = errors.New("the node is stopping")
			close(w.commit.done)
		}
		w.mu.Unlock()

		written, err := w.write(w.waiting)
		w.store.options.Lock.Lock()
		for _, j := range w.waiting[:written] {
			for _, then := range j.then {
				then()
			}
		}
		w.waiting = slices.Clone(w.waiting[written:])
		w.mu.Lock()
		w.err = err
		w.mu.Unlock()
		commit.err = w.store.diskError(err)
		if err != nil {
			w.undoUnwritten(commit.err)
		}
		w.store.options.Lock.Unlock()
		if len(w.waiting) > maxWaiting {
			w.waiting = []job{merge(w.waiting)}
		}
		if close(commit.done); !closing {
			w.store.index.Tend()
		}
	}
}

// undoUnwritten takes back whatever can be undone of the commits that are not on disk, the latest first. Those that
// have not been tried go too, since they may build on the one that failed.
func (w *writer) undoUnwritten(cause error) {
	w.takeQueued()
	undone := false
	for _, j := range slices.Backward(w.waiting) {
		if j.undo != nil {
			j.undo(cause)
			undone = true
		}
	}
	if undone {
		w.store.Commit(nil)
		w.takeQueued()
		w.waiting = []job{merge(w.waiting)}
	}
}

func (w *writer) takeQueued() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = append(w.waiting, w.queued...)
	w.queued = nil
}

// write returns how many of the jobs are on disk.
func (w *writer) write(jobs []job) (written int, err error) {
	index := w.store.index
	if len(jobs) == 0 && index.Behind() {
		_ = index.CatchUp() // nothing is waiting on it, and it is tried again each second
	}
	if err := w.store.options.Faults.Check(disk.Sync); err != nil && len(jobs) > 0 {
		return 0, err
	}
	if err := syncFiles(jobs); err != nil {
		return 0, err
	}
	for written < len(jobs) {
		mark := w.store.clock.Mark()
		encoded, _ := mark.MarshalMsg(nil)
		ops, next := []kvstore.Op{{Key: []byte{clockTag}, Value: encoded}}, written
		for next < len(jobs) && (next == written || len(ops)+len(jobs[next].ops) <= opsPerWrite) {
			ops, next = append(ops, jobs[next].ops...), next+1
		}
		if err := index.Write(ops); err != nil {
			return written, err
		}
		written = next
	}
	return written, nil
}

func syncFiles(jobs []job) error {
	var files []*os.File
	var dirs []string
	for _, j := range jobs {
		files, dirs = append(files, j.files...), append(dirs, j.dirs...)
	}
	for _, file := range slices.Compact(files) {
		if err := unix.Fdatasync(int(file.Fd())); err != nil {
			return err
		}
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		if err := atomicfile.SyncDir(dir); err != nil {
			return err
		}
	}
	return nil
}
