package buffer

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
)

// rig is a store on a card that can be made to fail. Its methods take the lock themselves.
type rig struct {
	*Store
	t       *testing.T
	faults  *disk.Faults
	machine *clock.Fake
	close   func()
}

func tryRig(t *testing.T, dir string, faults *disk.Faults) (r *rig, err error) {
	r = &rig{t: t, faults: faults, machine: clock.NewFake()}
	r.Store, err = Open(Options{
		Dir: dir, Limit: 8 << 20, Time: r.machine, Health: health.NewBoard(slog.New(slog.DiscardHandler)),
		Lock: new(sync.Mutex), Keeper: owner{}, Faults: faults,
	})
	if err != nil {
		return nil, err
	}
	r.close = sync.OnceFunc(func() { r.check(r.Close()) })
	t.Cleanup(r.close)
	return r, nil
}

func newRig(t *testing.T, dir string) *rig {
	t.Helper()
	r, err := tryRig(t, dir, new(disk.Faults))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) locked(do func()) {
	r.options.Lock.Lock()
	defer r.options.Lock.Unlock()
	do()
}

func small(seq uint32) *message.Message { return signed("t", seq, 4, time.Hour, 100) }

// large returns a message that is too long for a stand-in.
func large(seq uint32) *message.Message { return signed("t", seq, 4, time.Hour, maxStandIn) }

func (r *rig) addLocked(m *message.Message) *Entry {
	e, err := r.Add(Addition{Message: m, Deadline: r.Now() + m.Lifetime()})
	r.check(err)
	return e
}

// add returns the entry of the last message.
func (r *rig) add(messages ...*message.Message) (last *Entry) {
	r.locked(func() {
		for _, m := range messages {
			last = r.addLocked(m)
		}
	})
	return last
}

func (r *rig) commit() error {
	var commit *Commit
	r.locked(func() { commit = r.Commit(nil) })
	return commit.Wait(context.Background())
}

// snapshot returns a copy of the files as a kill would leave them.
func (r *rig) snapshot() string {
	dir := r.t.TempDir()
	r.check(os.CopyFS(dir, os.DirFS(r.options.Dir)))
	return dir
}

func (r *rig) restart() *rig {
	r.close()
	return newRig(r.t, r.options.Dir)
}

// expect requires exactly these messages, each whole and readable.
func (r *rig) expect(when string, want ...uint32) {
	r.t.Helper()
	var got []uint32
	r.locked(func() {
		for _, e := range slices.Collect(r.Entries()) {
			if _, err := r.Read(e); err != nil || e.Is(Partial) {
				r.t.Errorf("%s: message %d is not whole: %v", when, e.Seq, err)
			}
			got = append(got, e.Seq)
		}
	})
	if !slices.Equal(got, want) {
		r.t.Fatalf("%s: the store has %v, want %v", when, got, want)
	}
}

// damage returns what the node says about damage, if anything.
func (r *rig) damage() string {
	for _, problem := range r.options.Health.Problems() {
		if problem.Code == health.StoreDamaged {
			return problem.Cause
		}
	}
	return ""
}
