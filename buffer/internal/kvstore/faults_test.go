package kvstore

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/base/disk"
)

var operations = map[string]disk.Operation{
	"open": disk.Open, "read": disk.Read, "write": disk.Write, "sync": disk.Sync,
}

// Each commit is stopped at each of its steps in turn, and the files are then taken as a kill would leave them.
func TestACommitOfAnySizeIsAllOrNoneWhereverItFails(t *testing.T) {
	value := string(make([]byte, 500))
	for _, count := range []int{1, 3000, 7000} {
		for _, name := range []string{"open", "write", "sync"} {
			t.Run(fmt.Sprint(count, " ops, failing ", name), func(t *testing.T) {
				for steps := 0; !commitFailingAfter(t, count, value, operations[name], steps); steps++ {
				}
			})
		}
	}
}

func commitFailingAfter(t *testing.T, count int, value string, op disk.Operation, steps int) (succeeded bool) {
	dir := t.TempDir()
	faults := new(disk.Faults)
	store, _ := openFaulty(t, dir, faults)
	defer store.Close()
	write(t, store, set("earlier", "kept"))
	ops, all := manyOps(count, value)
	all["earlier"] = "kept"

	faults.SetAfter(op, steps, unix.EIO)
	if store.Write(ops) == nil {
		expectSound(t, "after the commit", snapshot(t, dir), all)
		return true
	}
	killed, got := open(t, snapshot(t, dir))
	defer killed.Close()
	allOrNone := len(got) == 1 || len(got) == len(all)
	if damage := killed.TakeDamage(); damage != nil || got["earlier"] != "kept" || !allOrNone {
		t.Fatalf("killed after %d steps: %v, and %d of %d keys", steps, damage, len(got), len(all))
	}
	faults.Set(op, nil)
	write(t, store, set("later", "kept"))
	want := map[string]string{"earlier": "kept", "later": "kept"}
	expectSound(t, fmt.Sprintf("refused after %d steps", steps), snapshot(t, dir), want)
	return false
}

func TestARefusedCommitThatLandedIsTakenBack(t *testing.T) {
	large, _ := manyOps(60000, "too many for the journal")
	for name, next := range map[string]func(*Store){
		"at once":           func(*Store) {},
		"by a small commit": func(s *Store) { write(t, s, set("b", "")) },
		"by a large commit": func(s *Store) { write(t, s, large...) },
		"by the upkeep":     func(s *Store) { s.Tend() },
		"by closing":        func(s *Store) { _ = s.Close() },
	} {
		dir := t.TempDir()
		faults := new(disk.Faults)
		store, _ := openFaulty(t, dir, faults)
		write(t, store, set("a", "confirmed"))
		faults.LetFailedSyncsLand()
		faults.Set(disk.Sync, unix.ENOSPC)
		if name != "at once" {
			faults.SetAfter(disk.Write, 1, unix.ENOSPC)
		}
		if store.Write([]Op{set("a", "refused")}) == nil {
			t.Fatal("a failed sync was trusted")
		}
		faults.Set(disk.Sync, nil)
		faults.Set(disk.Write, nil)
		next(store)
		killed, got := open(t, snapshot(t, dir))
		if got["a"] != "confirmed" {
			t.Errorf("%s: a is %q", name, got["a"])
		}
		_ = killed.Close()
		_ = store.Close()
	}
}

func TestAnErrorAtAnyStepOfAStartIsNeverTakenForDamage(t *testing.T) {
	for _, build := range []func(testing.TB, int) (string, map[string]string){crashed, crashedFirstRelease} {
		pristine, want := build(t, 100)
		for name, cause := range map[string]error{"open": unix.EMFILE, "read": unix.EIO, "sync": unix.EIO} {
			synctest.Test(t, func(t *testing.T) {
				for steps, struck := 0, true; struck; steps++ {
					dir := snapshot(t, pristine)
					faults := new(disk.Faults)
					when := fmt.Sprintf("%v after %d of %s", cause, steps, name)
					faults.SetAfter(operations[name], steps, cause)
					store, got, err := tryOpen(t, dir, faults)
					struck = faults.Check(operations[name]) != nil
					if err == nil {
						if damage := store.TakeDamage(); damage != nil || !maps.Equal(got, want) {
							t.Fatalf("%s: %v, and %d of %d keys", when, damage, len(got), len(want))
						}
						_ = store.Close()
					} else if !errors.Is(err, cause) {
						t.Fatalf("%s: %v", when, err)
					}
					expectSound(t, when, dir, want)
				}
			})
		}
	}
}

func TestAStartWaitsOutABriefFailureOfTheCard(t *testing.T) {
	dir, want := crashed(t, 100)
	synctest.Test(t, func(t *testing.T) {
		faults := new(disk.Faults)
		faults.Set(disk.Read, unix.EIO)
		time.AfterFunc(time.Second, func() { faults.Set(disk.Read, nil) })
		store, got := openFaulty(t, dir, faults)
		defer store.Close()
		if damage := store.TakeDamage(); damage != nil || !maps.Equal(got, want) {
			t.Errorf("%v, and %d of %d keys", damage, len(got), len(want))
		}
	})
}

func TestASectorThatNeverReadsCostsLittle(t *testing.T) {
	pristine, want := crashed(t, 3000)
	for name, offset := range map[string]int64{"index/000001.sst": 9000, "index/MANIFEST": 0, "journal": 9000} {
		synctest.Test(t, func(t *testing.T) {
			dir := snapshot(t, pristine)
			faults := new(disk.Faults)
			faults.SpoilSector(filepath.Join(dir, name), offset)
			store, got := openFaulty(t, dir, faults)
			if damage := store.TakeDamage(); damage == nil || len(got) < len(want)-150 {
				t.Errorf("%s: %v, and %d of %d keys", name, damage, len(got), len(want))
			}
			write(t, store, DamageHandled())
			_ = store.Close()
			expectSound(t, name, dir, got)
		})
	}
}

func TestDamageIsReportedUntilItHasBeenHandled(t *testing.T) {
	dir, _ := crashed(t, 100)
	if err := os.Remove(filepath.Join(dir, indexName, "000001.sst")); err != nil {
		t.Fatal(err)
	}
	for start := range 3 {
		store, _ := open(t, dir)
		if store.TakeDamage() == nil || store.TakeDamage() != nil {
			t.Errorf("start %d did not report it once", start)
		}
		_ = store.Close()
	}
}

func TestASweepReportsATableThatHasGoneBad(t *testing.T) {
	dir := t.TempDir()
	store, _ := open(t, dir)
	defer store.Close()
	ops, want := manyOps(10000, string(make([]byte, 400)))
	write(t, store, ops...)
	path := filepath.Join(dir, indexName, "000001.sst")
	content := readAll(t, path)
	content[9000] ^= 1
	writeAll(t, path, content)

	store.Tend()
	<-store.sweep.done
	store.Tend()
	if store.TakeDamage() == nil || store.needsRepair() {
		t.Fatal("it was not reported and repaired")
	}
	killed, got := open(t, snapshot(t, dir))
	defer killed.Close()
	if killed.TakeDamage() == nil || len(got) < len(want)-20 {
		t.Errorf("a restart forgets the damage, or has only %d of %d keys", len(got), len(want))
	}
}
