package buffer

import (
	"testing"
	"testing/synctest"
	"time"
)

// foresee commits an own message that is Foreseen.
func (r *rig) foresee(seq uint32) (e *Entry) {
	r.locked(func() {
		e = r.addLocked(small(seq))
		e.Flags |= Own
		r.ForeseeSent(e)
	})
	r.check(r.commit())
	return e
}

// tickAfter lets time pass, and waits for whatever the Tick commits.
func (r *rig) tickAfter(wait time.Duration) {
	r.machine.Sleep(wait)
	r.locked(r.Tick)
	synctest.Wait()
}

func (r *rig) sentAfterACrash(seq uint32) bool {
	synctest.Wait()
	return newRig(r.t, r.snapshot()).Get(small(seq).ID).Is(Sent)
}

func TestAForeseenEntryLeavesWithoutAWrite(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		e := r.foresee(2)
		if e.Is(Sent) || !r.Foreseen(e) || !r.sentAfterACrash(2) {
			t.Fatal("it should be Sent only after a crash")
		}
		before := r.lastCommit
		r.locked(func() { r.MarkSent(e) })
		r.tickAfter(foreseenFor)
		if !e.Is(Sent) || r.Foreseen(e) || r.lastCommit != before || !r.sentAfterACrash(2) {
			t.Error("it should be Sent, with no further commit")
		}
	})
}

func TestWhatWasForeseenInVainIsTakenBack(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		e := r.foresee(2)
		r.tickAfter(foreseenFor - time.Second)
		if !r.Foreseen(e) {
			t.Fatal("it was taken back early")
		}
		r.tickAfter(time.Second)
		if r.Foreseen(e) || r.sentAfterACrash(2) {
			t.Fatal("Tick did not take it back")
		}
		r.locked(func() { r.MarkSent(e) })
		r.tickAfter(time.Second)
		if !r.sentAfterACrash(2) {
			t.Error("its leaving later was not recorded")
		}
		r.foresee(3)
		if r.restart().Get(small(3).ID).Is(Sent) {
			t.Error("Close did not take it back")
		}
	})
}

func TestARemovedEntryLeavesNoForesightToItsNumber(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		e := r.foresee(2)
		r.locked(func() { r.Remove(e, Undone) })
		r.commitEach(2)
		if r.sentAfterACrash(2) {
			t.Error("the next message with that number is Sent")
		}
	})
}

func TestABurstThatLeavesInPartKeepsItsRecordSmallAndExact(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const count = 8 * maxSentRanges
		var stream *Stream
		r.locked(func() {
			for seq := uint32(2); seq <= count; seq++ {
				e := r.addLocked(small(seq))
				e.Flags |= Own
				r.ForeseeSent(e)
				stream = e.Stream
			}
			if len(r.forecasts) != 1 || len(r.forecasts[0].numbers[stream].Ranges()) != 1 {
				t.Error("the burst takes more than one range")
			}
			for seq := uint32(3); seq <= count; seq += 3 {
				r.MarkSent(stream.Get(seq))
			}
		})
		r.check(r.commit())
		r.tickAfter(foreseenFor)
		if ranges := len(stream.sent.Ranges()); ranges > maxSentRanges || len(r.forecasts) > 0 {
			t.Errorf("%d ranges and %d forecasts are left", ranges, len(r.forecasts))
		}
		for e := range newRig(t, r.snapshot()).Entries() {
			if e.Is(Sent) != (e.Seq%3 == 0) {
				t.Fatalf("message %d has the flags %b", e.Seq, e.Flags)
			}
		}
	})
}
