package buffer

import (
	"errors"
	"slices"
	"sync"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
	"github.com/jims-mesh/jims/internal/base/wake"
)

// maxWaiting is how many commits may wait separately for a failing disk. More are merged, since it may fail for months.
const maxWaiting = 64

var errStopping = errors.New("the node is stopping")

// job is one commit. Its segments and directories are synced before the index points at them, unless a
// stand-in takes the place of that.
type job struct {
	segments []*segment
	standIn  standIn // has no records if the segments must be synced
	dirs     []string
	ops      []kvstore.Op
	then     []func()
	undo     func(cause error)
	added    []*Entry // whose records are new, if there is an undo
}

// merge makes one commit of several, with only the last change to each key. It cannot be undone.
func merge(jobs []job) (all job) {
	all.segments, all.dirs = toSync(jobs)
	for _, j := range jobs {
		all.ops = append(all.ops, j.ops...)
		all.then = append(all.then, j.then...)
	}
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

// toSync lists each segment and directory of some jobs once.
func toSync(jobs []job) (segments []*segment, dirs []string) {
	for _, j := range jobs {
		for _, s := range j.segments {
			if !slices.Contains(segments, s) {
				segments = append(segments, s)
			}
		}
		dirs = append(dirs, j.dirs...)
	}
	slices.Sort(dirs)
	return segments, slices.Compact(dirs)
}

// writer puts commits on disk in order. Those that have queued up go together, all or none, because they share a
// Commit and so are all told the same.
type writer struct {
	store    *Store
	wake     chan struct{}
	stopped  chan struct{}
	waiting  []job    // taken from the queue and not yet on disk; only run touches it
	standIns standIns // likewise

	// mu guards the fields below. It is held for a method named ...Locked.
	mu      sync.Mutex
	queued  []job
	commit  *Commit // shared by the queued jobs
	err     error   // why some are still waiting
	closing bool
	closed  bool // the last jobs have been taken
}

func startWriter(store *Store, found standIns) *writer {
	w := &writer{store: store, wake: make(chan struct{}, 1), stopped: make(chan struct{}), commit: newCommit()}
	w.standIns = found
	go w.run()
	return w
}

func newCommit() *Commit { return &Commit{done: make(chan struct{})} }

func (c *Commit) finish(err error) {
	c.err = err
	close(c.done)
}

func (w *writer) submit(j job) *Commit {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.closed {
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
	for {
		<-w.wake
		commit, last := w.takeQueued()
		if err := w.write(last); err != nil {
			w.refuse(commit, err)
		} else {
			w.confirm(commit)
		}
		if last {
			return
		}
		w.store.index.Tend()
		if damage := w.store.index.TakeDamage(); damage != nil {
			w.mend(damage)
		}
	}
}

func (w *writer) mend(damage error) {
	w.store.options.Lock.Lock()
	defer w.store.options.Lock.Unlock()
	w.store.mendIndex(damage)
}

// takeQueued begins a round, and returns the Commit of the jobs that join it. After the last round none is accepted.
func (w *writer) takeQueued() (commit *Commit, last bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	commit = w.drainQueueLocked()
	if w.closing {
		w.closed = true
		w.commit.finish(errStopping)
	}
	return commit, w.closing
}

// drainQueueLocked moves the queued jobs to those that wait, and returns their Commit.
func (w *writer) drainQueueLocked() *Commit {
	commit := w.commit
	w.waiting = append(w.waiting, w.queued...)
	w.queued = nil
	w.commit = newCommit()
	return commit
}

func (w *writer) write(last bool) error {
	// Older releases do not read stand-ins, so a store that is closed has none.
	mustRetire := last && w.standIns.exist()
	if len(w.waiting) == 0 && !mustRetire {
		return nil
	}
	segments, dirs := toSync(w.waiting)
	standIns, standInOps, err := w.secure(segments, last)
	if err != nil {
		return err
	}
	for _, dir := range dirs {
		if err := w.store.options.Faults.SyncDir(dir); err != nil {
			return err
		}
	}
	mark := w.store.clock.Mark()
	encoded, _ := mark.MarshalMsg(nil)
	ops := []kvstore.Op{{Key: []byte{clockTag}, Value: encoded}}
	for _, j := range w.waiting {
		ops = append(ops, j.ops...)
	}
	if err := w.store.index.Write(append(ops, standInOps...)); err != nil {
		return err
	}
	w.standIns = standIns
	return nil
}

// secure makes sure that the waiting jobs' records will outlast a power cut, by stand-ins or by syncing their segments.
// It returns the ops that the commit must include, and the stand-ins that there are once it is on disk.
func (w *writer) secure(segments []*segment, last bool) (standIns, []kvstore.Op, error) {
	extended, ops, ok := w.standIns.extended(w.waiting)
	// After a failure only a sync of the segments shows that the card works again, and wipes what was refused.
	failing := len(segments) > 0 && w.failure() != nil
	if ok && !last && !failing {
		return extended, ops, nil
	}
	for _, s := range segments {
		if err := s.sync(); err != nil {
			return standIns{}, nil, err
		}
	}
	remaining, ops := w.standIns.retired(segments)
	return remaining, ops, nil
}

func (w *writer) setFailure(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err = err
}

func (w *writer) confirm(commit *Commit) {
	w.store.options.Lock.Lock()
	for _, j := range w.waiting {
		for _, then := range j.then {
			then()
		}
	}
	w.setFailure(nil)
	w.store.options.Lock.Unlock()
	w.waiting = nil
	commit.finish(nil)
}

// refuse fails a round. The jobs that have queued up since fail with it, because they may build on it: it would not do
// to undo them and then tell their makers that they were written.
func (w *writer) refuse(commit *Commit, failure error) {
	w.store.options.Lock.Lock()
	w.setFailure(failure)
	cause := w.store.diskError(failure)
	refused := append([]*Commit{commit}, w.takeLatecomers()...)
	undone := w.undoWaiting(cause)
	if undone {
		w.store.Commit(nil)
		refused = append(refused, w.takeLatecomers()...)
	}
	w.store.options.Lock.Unlock()
	if undone || len(w.waiting) > maxWaiting {
		w.waiting = []job{merge(w.waiting)}
	}
	for _, commit := range refused {
		commit.finish(cause)
	}
}

// takeLatecomers adds the queued jobs to the round, and returns their Commit if there are any.
func (w *writer) takeLatecomers() []*Commit {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.queued) == 0 {
		return nil
	}
	return []*Commit{w.drainQueueLocked()}
}

// undoWaiting takes back whatever can be undone of the commits that are not on disk, the latest first.
func (w *writer) undoWaiting(cause error) (undone bool) {
	for _, j := range slices.Backward(w.waiting) {
		if j.undo == nil {
			continue
		}
		j.undo(cause)
		undone = true
		for _, e := range j.added {
			if e.Is(Gone) {
				w.store.segments.spoil(e.at)
			}
		}
	}
	return undone
}
