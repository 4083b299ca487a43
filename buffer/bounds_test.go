package buffer

import (
	"bytes"
	"context"
	"os"
	"testing"
	"time"
)

func TestASmallerLimitAfterARestartIsKeptToWithoutWaitingForAMessage(t *testing.T) {
	f := open(t, t.TempDir(), 64<<20)
	defer func() { f.close() }()
	for seq := range uint32(400) {
		f.offer(signed("carried", seq+1, uint8(seq%10), time.Hour, 10<<10), 0)
	}
	for seq := range uint32(20) {
		f.offer(signed("promised", seq+1, 0, time.Hour, 10<<10), Own)
	}
	// The second limit is under what was promised, so all else goes.
	for _, step := range []struct{ limit, carried int }{{430 << 10, 21}, {64 << 10, 0}} {
		f.close()
		f.options.Limit = int64(step.limit)
		f.open()
		for range 5 {
			f.Tick()
			f.commit()
		}
		promised, urgent := 0, 0
		for e := range f.Entries() {
			if e.Is(Own) {
				promised++
			} else if e.Priority == 9 {
				urgent++
			}
		}
		held := f.Usage().Messages
		if promised != 20 || urgent != step.carried || held != promised+urgent || f.segments.total > 1200<<10 {
			t.Errorf("under %d bytes it holds %d, of which %d promised and %d urgent, in files of %d bytes",
				step.limit, held, promised, urgent, f.segments.total)
		}
	}
}

func TestWhatWaitsForAFailingDiskIsBoundedAndWrittenLater(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer func() { f.close() }()
	// A directory that cannot be synced fails this commit and holds up those after it.
	if err := os.Remove(f.path(bodiesDir)); err != nil {
		t.Fatal(err)
	}
	f.changes.newBodies = true
	called := 0
	for round := range 100 {
		f.PutState("rewritten", bytes.Repeat([]byte{byte(round)}, 1000))
		commit := f.Commit(func() { called++ })
		f.options.Lock.Unlock()
		err := commit.Wait(context.Background())
		f.options.Lock.Lock()
		if err == nil || called != 0 {
			t.Fatal("the commit did not fail")
		}
	}
	copies := 0
	for _, j := range f.writer.waiting {
		copies += len(j.ops)
	}
	if copies > maxWaiting {
		t.Errorf("%d copies of one record wait", copies)
	}
	if err := os.Mkdir(f.path(bodiesDir), 0o700); err != nil {
		t.Fatal(err)
	}
	f.close()
	f.open()
	if called != 100 || !bytes.Equal(f.TakeState("rewritten")[""], bytes.Repeat([]byte{99}, 1000)) {
		t.Errorf("%d of 100 commits were completed, or the last value was not written", called)
	}
}
