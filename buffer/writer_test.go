package buffer

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message"
)

func TestDataIsWrittenAgainAfterAFailedSync(t *testing.T) {
	for syncs, name := range []string{"the segment", "the journal"} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, t.TempDir())
			r.add(small(1))
			r.check(r.commit())
			r.add(large(2))
			synctest.Wait()
			r.faults.SetAfter(disk.Sync, syncs, unix.EIO)
			if err := r.commit(); !errors.Is(err, unix.EIO) {
				t.Fatalf("%s: the commit gave %v", name, err)
			}
			r.expect("while "+name+" cannot be synced", 1, 2)
			synctest.Wait()
			r.faults.Set(disk.Sync, nil)
			r.add(small(3))
			r.check(r.commit())
			synctest.Wait()
			newRig(t, r.snapshot()).expect("after "+name+" failed", 1, 2, 3)
		})
	}
}

// sendLocked sends a message whose commit syncs first the segment and then the journal.
func (r *rig) sendLocked(seq uint32, undone *[]uint32) *Commit {
	return r.sendMessageLocked(large(seq), undone)
}

// sendMessageLocked adds a message as a program's send does, and logs its undoing.
func (r *rig) sendMessageLocked(m *message.Message, undone *[]uint32) *Commit {
	e := r.addLocked(m)
	return r.CommitOrUndo(nil, func(error) {
		*undone = append(*undone, m.Seq)
		r.Remove(e, Undone)
	})
}

func TestARefusedSendHasNoEffect(t *testing.T) {
	for name, fail := range map[string]func(*disk.Faults){
		"the segment's sync":  func(f *disk.Faults) { f.Set(disk.Sync, unix.EIO) },
		"the journal's write": func(f *disk.Faults) { f.SetAfter(disk.Write, 1, unix.ENOSPC) },
		"the journal's sync":  func(f *disk.Faults) { f.SetAfter(disk.Sync, 1, unix.EIO) },
		"a sync that landed": func(f *disk.Faults) {
			f.LetFailedSyncsLand()
			f.SetAfter(disk.Sync, 1, unix.EIO)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { refuseSend(t, fail) })
		})
	}
}

func refuseSend(t *testing.T, fail func(*disk.Faults)) {
	r := newRig(t, t.TempDir())
	r.add(small(1))
	r.check(r.commit())
	synctest.Wait()
	fail(r.faults)
	var undone []uint32
	var send *Commit
	r.locked(func() {
		r.PutState("acknowledged", []byte("in the same commit"))
		send = r.sendLocked(2, &undone)
	})
	if err := send.Wait(t.Context()); err == nil || len(undone) != 1 {
		t.Fatalf("the send gave %v, and %v were undone", err, undone)
	}
	synctest.Wait()
	newRig(t, r.snapshot()).expect("killed while the card fails", 1)

	r.faults.Set(disk.Sync, nil)
	r.faults.Set(disk.Write, nil)
	r.check(r.commit())
	r = r.restart()
	r.expect("after the card has recovered", 1)
	if len(undone) != 1 || len(r.TakeState("acknowledged")) != 1 || r.damage() != "" {
		t.Errorf("%v were undone, the node says %q, or the rest of the commit is lost", undone, r.damage())
	}
}

func TestARebuildDoesNotFindARefusedSend(t *testing.T) {
	for syncs := range 2 {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, t.TempDir())
			r.add(small(1))
			r.check(r.commit())
			synctest.Wait()
			r.faults.LetFailedSyncsLand()
			r.faults.SetAfter(disk.Sync, syncs, unix.EIO)
			var send *Commit
			r.locked(func() { send = r.sendLocked(2, new([]uint32)) })
			if send.Wait(t.Context()) == nil {
				t.Fatal("the send was confirmed")
			}
			r.faults.Set(disk.Sync, nil)
			r.close()
			r.check(os.RemoveAll(r.path("index")))
			r.restart().expect("after the rebuild", 1)
		})
	}
}

func TestASendThatQueuesBehindAFailureIsNeverUndoneAndConfirmed(t *testing.T) {
	r := newRig(t, t.TempDir())
	r.add(small(1))
	r.check(r.commit())
	var undone []uint32
	var first, second *Commit
	r.locked(func() {
		r.faults.Set(disk.Sync, unix.ENOSPC)
		first = r.sendLocked(2, &undone)
		// The writer fails, and then waits for the lock. By then the card works again.
		r.awaitFailedSync()
		r.faults.Set(disk.Sync, nil)
		second = r.sendLocked(3, &undone)
	})
	if first.Wait(t.Context()) == nil || second.Wait(t.Context()) == nil || !slices.Equal(undone, []uint32{3, 2}) {
		t.Errorf("the sends gave %v and %v, and %v were undone", first.err, second.err, undone)
	}
	r.restart().expect("after a restart", 1)
}

func (r *rig) awaitFailedSync() {
	tail := &r.segments.all[r.segments.newest].tail
	for failed := false; !failed; runtime.Gosched() {
		tail.mu.Lock()
		failed = tail.rewrite
		tail.mu.Unlock()
	}
}

func TestSendsThatShareACommitShareItsFate(t *testing.T) {
	for syncs := range 4 {
		r := newRig(t, t.TempDir())
		r.add(small(1))
		r.check(r.commit())
		var undone []uint32
		var sends []*Commit
		r.faults.SetAfter(disk.Sync, syncs, unix.ENOSPC)
		r.locked(func() {
			for seq := range uint32(4) {
				for i := range 1000 {
					r.PutState(fmt.Sprint(seq, "/", i), []byte{1})
				}
				sends = append(sends, r.sendLocked(seq+2, &undone))
			}
		})
		want := []uint32{1}
		for i, send := range sends {
			if send.Wait(t.Context()) == nil {
				want = append(want, uint32(i+2))
			}
		}
		r.faults.Set(disk.Sync, nil)
		r.restart().expect(fmt.Sprintf("after %d syncs", syncs), want...)
	}
}

func TestClosingOnAFailingCardLeavesNothingOpen(t *testing.T) {
	r := newRig(t, t.TempDir())
	for seq := range uint32(10) {
		r.add(signed("t", seq+1, 4, time.Hour, 60000))
	}
	r.check(r.commit())
	r.faults.Set(disk.Write, unix.ENOSPC)
	r.locked(func() {
		for _, e := range slices.Collect(r.Entries()) {
			r.Remove(e, Evicted)
		}
	})
	r.close()
	descriptors, err := os.ReadDir("/proc/self/fd")
	r.check(err)
	for _, descriptor := range descriptors {
		path, _ := os.Readlink("/proc/self/fd/" + descriptor.Name())
		if strings.HasPrefix(path, r.options.Dir) {
			t.Errorf("%s is still open", path)
		}
	}
	r.restart().expect("after a restart", 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
}
