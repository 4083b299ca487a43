package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

func recordsIn(id uint32, s *segment) iter.Seq2[location, []byte] {
	scan := &recordScan{card: new(disk.Card), id: id, segment: s}
	return scan.records
}

// addLong stores a message whose body has a file of its own.
func (r *rig) addLong(seq uint32) {
	chunk := bytes.Repeat([]byte{7}, message.ChunkSize)
	m := &message.Message{Header: message.Header{
		Kind: message.KindTopic, Name: "t", Seq: seq, TTL: 3600_000, Size: 2 * message.ChunkSize,
	}}
	m.Body = message.AppendChunkHash(message.AppendChunkHash(nil, chunk), chunk)
	message.NewSigner(identity.FromSeed([32]byte{1})).Sign(m)
	r.check(os.WriteFile(r.bodyPath(m.ID), bytes.Repeat(chunk, 2), 0o600))
	r.locked(func() {
		e, err := r.Add(Addition{Message: m, Deadline: r.Now() + time.Hour})
		r.check(err)
		r.Complete(e)
	})
}

func TestAnErrorAtAnyStepOfAStartCostsNothing(t *testing.T) {
	harms := map[string]func(r *rig){
		"sound": func(*rig) {},
		"without its stream's record": func(r *rig) {
			r.locked(func() { r.changes.put(streamKey(small(1).ID.Stream), nil) })
		},
		"without its entries": func(r *rig) {
			r.locked(func() {
				for e := range r.Entries() {
					r.changes.put(entryKey(e.ID()), []byte("spoilt"))
				}
			})
		},
	}
	failures := map[disk.Operation]error{disk.Open: unix.EMFILE, disk.Read: unix.EIO}
	for name, harm := range harms {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, t.TempDir())
			r.add(small(1), small(2))
			r.addLong(3)
			r.check(r.commit())
			harm(r)
			r.check(r.commit())
			for op, cause := range failures {
				for steps, struck := 0, true; struck; steps++ {
					dir := r.snapshot()
					faults := new(disk.Faults)
					faults.SetAfter(op, steps, cause)
					first, err := tryRig(t, dir, faults)
					struck = faults.Check(op) != nil
					if err == nil {
						first.close()
					} else if !errors.Is(err, cause) {
						t.Fatal(err)
					}
					second := newRig(t, dir)
					second.expect(fmt.Sprintf("%s, with %v after %d steps", name, cause, steps), 1, 2, 3)
					if damage := second.damage(); (damage != "") != (name == "without its entries") {
						t.Fatalf("%s, with %v after %d steps: the node says %q", name, cause, steps, damage)
					}
					second.close()
				}
			}
		})
	}
}

func TestARebuildPassesOverASectorThatNeverReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, t.TempDir())
		for seq := range uint32(4) {
			r.add(signed("t", seq+1, 4, time.Hour, 10000))
		}
		r.close()
		r.check(os.RemoveAll(r.path("index")))
		r.faults.SpoilSector(r.path(segmentsDir, "00000001.seg"), 15000)
		again, err := tryRig(t, r.options.Dir, r.faults)
		r.check(err)
		again.expect("after the rebuild", 1, 3, 4)
	})
}

func TestCompactionMovesNothingThatItCouldNotRead(t *testing.T) {
	r := newRig(t, t.TempDir())
	r.add(small(1))
	for seq := range uint32(10) {
		e := r.add(signed("t", seq+2, 4, time.Hour, 60000))
		r.locked(func() { r.Remove(e, Evicted) })
	}
	r.check(r.commit())
	first := r.path(segmentsDir, "00000001.seg")

	r.faults.Set(disk.Read, unix.ENOMEM)
	r.locked(r.Tick)
	r.faults.Set(disk.Read, nil)
	r.expect("after the failure", 1)

	r.machine.Sleep(restAfterFailure)
	r.locked(r.Tick)
	r.check(r.commit())
	if _, err := os.Stat(first); err == nil {
		t.Errorf("%s was never emptied", filepath.Base(first))
	}
	r.restart().expect("after the move", 1)
}
