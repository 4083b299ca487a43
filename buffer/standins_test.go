package buffer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

// A powerCut is what becomes of the end of a segment that was not synced.
type powerCut func(unsynced []byte) []byte

var powerCuts = map[string]powerCut{
	"lost":      func([]byte) []byte { return nil },
	"cut short": func(unsynced []byte) []byte { return unsynced[:len(unsynced)/2] },
	"zeroed":    func(unsynced []byte) []byte { return make([]byte, len(unsynced)) },
	"garbled":   func(unsynced []byte) []byte { return slices.Repeat([]byte{0xa5}, len(unsynced)) },
	"kept":      func(unsynced []byte) []byte { return unsynced },
}

// afterCut returns a copy of the files as a power cut would leave them. It is for use under synctest.
func (r *rig) afterCut(cut powerCut) string {
	synctest.Wait()
	dir := r.snapshot()
	for _, s := range r.segments.all {
		if s.tail.bytes == nil {
			continue
		}
		path := filepath.Join(dir, segmentsDir, filepath.Base(s.file.Name()))
		content, err := os.ReadFile(path)
		r.check(err)
		synced := s.tail.offset
		r.check(os.WriteFile(path, slices.Concat(content[:synced], cut(content[synced:])), 0o600))
	}
	return dir
}

// commitEach commits small messages one at a time.
func (r *rig) commitEach(seqs ...uint32) {
	r.t.Helper()
	for _, seq := range seqs {
		r.add(small(seq))
		r.check(r.commit())
	}
	synctest.Wait()
}

func (r *rig) unsyncedBytes() (count int) {
	synctest.Wait()
	for _, s := range r.segments.all {
		if s.tail.bytes != nil {
			count += s.tail.bytes.Len()
		}
	}
	return count
}

func (r *rig) expectSound(when string, want ...uint32) {
	r.t.Helper()
	r.expect(when, want...)
	if damage := r.damage(); damage != "" {
		r.t.Fatalf("%s: the node says %q", when, damage)
	}
}

// startRefusing starts on a card that takes no write.
func startRefusing(t *testing.T, dir string, cause error) *rig {
	faults := new(disk.Faults)
	faults.Set(disk.Write, cause)
	r, err := tryRig(t, dir, faults)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// withRig runs a test in virtual time, on a store with message 1 in a synced segment.
func withRig(t *testing.T, test func(t *testing.T, r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, t.TempDir())
		r.commitEach(1)
		test(t, r)
	})
}

func TestAStandInKeepsItsBytes(t *testing.T) {
	value := standIn{segment: 1, offset: 2, records: []byte("records")}.encode()
	golden.Check(t, "standin", append(standInKey("3"), value...))
}

func TestASmallCommitTakesOneSyncAndOutlastsAPowerCut(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.faults.SetAfter(disk.Sync, 3, unix.EIO)
		r.commitEach(2, 3, 4)
		for name, cut := range powerCuts {
			again := newRig(t, r.afterCut(cut))
			again.expectSound(name, 1, 2, 3, 4)
			if again.writer.standIns.exist() {
				t.Errorf("%s: the start left stand-ins", name)
			}
			again.commitEach(5)
			newRig(t, again.afterCut(cut)).expectSound(name+" twice", 1, 2, 3, 4, 5)
		}
		r.faults.Set(disk.Sync, nil)
	})
}

func TestStandInsAreBounded(t *testing.T) {
	for _, size := range []int{0, 1500} {
		withRig(t, func(t *testing.T, r *rig) {
			for seq := range uint32(2 * maxStandIns) {
				r.add(signed("t", seq+2, 4, time.Hour, size))
				r.check(r.commit())
				if r.unsyncedBytes() > maxStandInBytes || len(r.writer.standIns.slots) > maxStandIns {
					t.Fatalf("%d bytes in %d stand-ins", r.unsyncedBytes(), len(r.writer.standIns.slots))
				}
			}
			r.add(large(1000))
			r.check(r.commit())
			if r.unsyncedBytes() > 0 || r.writer.standIns.exist() {
				t.Error("a large commit did not sync its segment")
			}
		})
	}
}

func TestAClosedStoreNeedsNoStandIns(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.commitEach(2, 3)
		r.close()
		again := startRefusing(t, r.afterCut(powerCuts["lost"]), unix.EROFS)
		again.expectSound("after a cut", 1, 2, 3)
		if again.writer.standIns.exist() {
			t.Error("stand-ins were left")
		}
	})
}

func TestRestoredRecordsAreReadOnADiskThatRefusesWrites(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.commitEach(2, 3)
		r.locked(func() { r.changes.put(streamKey(small(1).ID.Stream), nil) })
		r.locked(func() { r.Remove(r.Get(small(1).ID), Consumed) }) // so the route must come from a stand-in
		r.check(r.commit())
		again := startRefusing(t, r.afterCut(powerCuts["lost"]), unix.EROFS)
		again.expectSound("while it refuses", 2, 3)
		synctest.Wait()
		newRig(t, again.snapshot()).expectSound("after another cut", 2, 3)

		again.faults.Set(disk.Write, nil)
		again.commitEach(4)
		newRig(t, again.afterCut(powerCuts["lost"])).expectSound("after it has recovered", 2, 3, 4)
	})
}

func TestAcknowledgementsGoOnWhileRestoredRecordsCannotBeWritten(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.commitEach(2, 3)
		again := startRefusing(t, r.afterCut(powerCuts["lost"]), unix.ENOSPC)
		synctest.Wait()
		// On a full disk the journal takes writes, and a segment does not.
		segment := again.segments.all[1]
		readOnly, err := os.Open(segment.file.Name())
		r.check(errors.Join(err, segment.file.Close()))
		segment.file = readOnly
		again.faults.Set(disk.Write, nil)

		again.locked(func() { again.Remove(again.Get(small(2).ID), Consumed) })
		again.check(again.commit())
		again.restart().expectSound("after a restart", 1, 3)
	})
}

func TestAStaleStandInLeavesTheSegmentAlone(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		at := r.add(small(2)).at
		// An older release has lost message 9 in a power cut, kept its stand-in, and put message 2 in its place.
		stale := encodeRecord(nil, small(9).Envelope, 1, time.Hour)
		stale = append(stale, stale...)
		r.check(r.commit())
		r = r.restart()
		r.locked(func() {
			r.PutState(standInPrefix+"0", standIn{at.segment, at.offset, stale}.encode())
			r.PutState(standInPrefix+"1", standIn{at.segment + 1, 0, stale}.encode())
			r.PutState(standInPrefix+"2", []byte("short"))
		})
		r.close()
		path := r.path(segmentsDir, "00000001.seg")
		before, err := os.ReadFile(path)
		r.check(err)
		r = r.restart()
		r.expectSound("after the upgrade", 1, 2)
		after, err := os.ReadFile(path)
		if err != nil || !slices.Equal(before, after) || r.writer.standIns.exist() {
			t.Errorf("the segment has changed, or the stand-ins are left: %v", err)
		}
	})
}

func TestAKillAndALostIndexCostNoSmallMessage(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.commitEach(2, 3)
		dir := r.snapshot()
		r.check(errors.Join(os.RemoveAll(filepath.Join(dir, "index")), os.Remove(filepath.Join(dir, "journal"))))
		newRig(t, dir).expect("after the rebuild", 1, 2, 3)
	})
}

func TestARefusedSmallSendNeverComesBack(t *testing.T) {
	for _, lands := range []bool{false, true} {
		withRig(t, func(t *testing.T, r *rig) {
			r.commitEach(2)
			if lands {
				r.faults.LetFailedSyncsLand()
			}
			r.faults.Set(disk.Sync, unix.EIO)
			var send *Commit
			r.locked(func() { send = r.sendMessageLocked(small(3), new([]uint32)) })
			if send.Wait(t.Context()) == nil {
				t.Fatal("the send was confirmed")
			}
			newRig(t, r.afterCut(powerCuts["lost"])).expectSound("cut while the card fails", 1, 2)

			r.faults.Set(disk.Sync, nil)
			r.commitEach(4)
			dir := r.afterCut(powerCuts["lost"])
			r.check(errors.Join(os.RemoveAll(filepath.Join(dir, "index")), os.Remove(filepath.Join(dir, "journal"))))
			newRig(t, dir).expect("after a rebuild", 1, 2, 4)
		})
	}
}

func TestWhatWasConfirmedOutlastsRandomPowerCuts(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) { cutAtRandom(t, r, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func cutAtRandom(t *testing.T, r *rig, random *rand.Rand) {
	sizes := []int{0, 50, 50, 50, 300, 300, 1500, 1500, 60000}
	cuts := []string{"lost", "cut short", "zeroed", "garbled", "kept"}
	held := []uint32{1}
	for seq := uint32(2); seq < 150; seq++ {
		if random.IntN(12) == 0 {
			r.faults.SetAfter(disk.Sync, random.IntN(2), unix.EIO)
		}
		m := signed("t", seq, 4, time.Hour, sizes[random.IntN(len(sizes))])
		var send *Commit
		r.locked(func() { send = r.sendMessageLocked(m, new([]uint32)) })
		if send.Wait(t.Context()) == nil {
			held = append(held, seq)
		}
		synctest.Wait()
		r.faults.Set(disk.Sync, nil)

		if len(held) > 5 {
			// Message 1 stays, so compaction has to move it.
			gone := 1 + random.IntN(2)
			r.locked(func() {
				r.Remove(r.Get(small(held[gone]).ID), Consumed)
				r.Tick()
			})
			held = slices.Delete(held, gone, gone+1)
			r.check(r.commit())
		}
		if random.IntN(20) == 0 {
			name := cuts[random.IntN(len(cuts))]
			dir := r.afterCut(powerCuts[name])
			r.close()
			r = newRig(t, dir)
			r.expectSound(fmt.Sprintf("%s after message %d", name, seq), held...)
		}
	}
	r.restart().expectSound("at the end", held...)
}
