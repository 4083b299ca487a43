package kvstore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"github.com/jims-mesh/jims/internal/base/disk"
)

func tryOpen(t testing.TB, dir string, faults *disk.Faults) (*Store, map[string]string, error) {
	got := map[string]string{}
	setAside := func(path string) error { return os.Rename(path, filepath.Join(t.TempDir(), "aside")) }
	var previous string
	store, err := Open(&disk.Card{Dir: dir, Faults: faults}, setAside, func(key, value []byte) {
		if string(key) <= previous {
			t.Errorf("%q came after %q", key, previous)
		}
		previous = string(key)
		got[previous] = string(value)
	})
	return store, got, err
}

func openFaulty(t testing.TB, dir string, faults *disk.Faults) (*Store, map[string]string) {
	t.Helper()
	store, got, err := tryOpen(t, dir, faults)
	if err != nil {
		t.Fatal(err)
	}
	return store, got
}

func open(t testing.TB, dir string) (*Store, map[string]string) {
	t.Helper()
	return openFaulty(t, dir, nil)
}

func write(t testing.TB, store *Store, ops ...Op) {
	t.Helper()
	if err := store.Write(ops); err != nil {
		t.Fatal(err)
	}
}

func set(key, value string) Op { return Op{[]byte(key), []byte(value)} }

// snapshot returns what a kill would leave.
func snapshot(t testing.TB, dir string) string {
	t.Helper()
	copied := t.TempDir()
	if err := os.CopyFS(copied, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return copied
}

// expectSound opens a directory, which must have no damage and hold exactly what is wanted.
func expectSound(t testing.TB, when, dir string, want map[string]string) {
	t.Helper()
	store, got := open(t, dir)
	defer store.Close()
	if damage := store.TakeDamage(); damage != nil || !maps.Equal(got, want) {
		t.Fatalf("%s: damage %v, or the keys differ: %d found and %d wanted", when, damage, len(got), len(want))
	}
}

// crashed returns a copy of the files of a running store that has both tables and a journal, and what it holds.
func crashed(t testing.TB, keys int) (string, map[string]string) {
	dir := t.TempDir()
	want := map[string]string{}
	store, _ := open(t, dir)
	for round := range 10 {
		var ops []Op
		for i := range keys / 10 {
			key := fmt.Sprintf("key-%d-%d", round, i)
			want[key] = fmt.Sprintf("%060d", i)
			ops = append(ops, Op{[]byte(key), []byte(want[key])})
		}
		gone := fmt.Sprintf("key-%d-1", round/2)
		delete(want, gone)
		if err := store.Write(append(ops, Op{Key: []byte(gone)})); err != nil {
			t.Fatal(err)
		}
		if round == 6 {
			_ = store.Close()
			store, _ = open(t, dir)
		}
	}
	defer store.Close()
	return snapshot(t, dir), want
}

func TestOwnReaderAgreesWithBadger(t *testing.T) {
	dir, want := crashed(t, 3000)
	expectSound(t, "after a crash", dir, want)
	x, err := inspect(&disk.Card{Dir: dir}, filepath.Join(dir, indexName))
	if err != nil {
		t.Fatal(err)
	}
	db, err := badger.Open(readOnly(x.dir))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	readers := map[string]func(visitor) error{
		"own":    x.salvage,
		"Badger": func(visit visitor) error { return scanBadger(db, visit) },
	}
	for name, read := range readers {
		got := map[string]string{}
		err := read(func(key, value []byte) error {
			if key[0] != 0 {
				got[string(key)] = string(value)
			}
			return nil
		})
		if err != nil || !maps.Equal(got, want) {
			t.Errorf("the %s reader found %d of %d keys: %v", name, len(got), len(want), err)
		}
	}
}

func TestDamageIsNoticedAndCostsLittle(t *testing.T) {
	for name, build := range map[string]func(testing.TB, int) (string, map[string]string){
		"this release":      crashed,
		"the first release": crashedFirstRelease,
	} {
		t.Run(name, func(t *testing.T) {
			pristine, want := build(t, 3000)
			damageEachFile(t, pristine, want)
		})
	}
}

func damageEachFile(t *testing.T, pristine string, want map[string]string) {
	random := rand.New(rand.NewPCG(1, 2))
	files, _ := filepath.Glob(filepath.Join(pristine, "index", "*"))
	for _, path := range append(files, filepath.Join(pristine, "journal"), filepath.Join(pristine, "witness")) {
		content, _ := os.ReadFile(path)
		used := min(len(content), 60000)
		flipped := append([]byte(nil), content...)
		flipped[random.IntN(used)] ^= 4
		for kind, damaged := range map[string][]byte{"emptied": nil, "cut": content[:used/2], "flipped": flipped} {
			name, _ := filepath.Rel(pristine, path)
			dir := snapshot(t, pristine)
			if err := os.WriteFile(filepath.Join(dir, name), damaged, 0o600); err != nil {
				t.Fatal(err)
			}
			store, got := open(t, dir)
			if store.TakeDamage() == nil && !maps.Equal(got, want) {
				t.Errorf("%s %s: %d of %d keys, and no damage reported", name, kind, len(got), len(want))
			}
			if kind == "flipped" && len(got) < len(want)-150 || kind == "cut" && len(got) < len(want)/3 {
				t.Errorf("%s %s: only %d of %d keys kept", name, kind, len(got), len(want))
			}
			write(t, store, set("after", "x"), DamageHandled())
			if err := store.Close(); err != nil {
				t.Fatalf("%s %s: %v", name, kind, err)
			}
			got["after"] = "x"
			expectSound(t, name+" "+kind+" and repaired", dir, got)
		}
	}
}

func TestJournalledCommitsAreReplayedOnce(t *testing.T) {
	dir := t.TempDir()
	store, _ := open(t, dir)
	defer store.Close()
	write(t, store, set("a", "old"), set("b", "kept"))
	journal := readAll(t, store.journal.path)
	large, want := manyOps(60000, "too many for the journal")
	write(t, store, append(large, set("a", "new"))...)
	want["a"], want["b"] = "new", "kept"

	// The power fails before the emptying of the journal has reached the card.
	cut := snapshot(t, dir)
	writeAll(t, filepath.Join(cut, "journal"), journal)
	expectSound(t, "after the cut", cut, want)
}

func TestSweepsBoundTheFilesAndACrashAtAnyPointLosesNothing(t *testing.T) {
	dir := t.TempDir()
	want := map[string]string{}
	sweeps := 0
	largest := int64(0)
	store, _ := open(t, dir)
	defer store.Close()
	for round := range 300 {
		ops := []Op{{Key: fmt.Append(nil, "once", round-7)}, {fmt.Append(nil, "once", round), []byte("x")}}
		for i := range 40 {
			ops = append(ops, Op{fmt.Append(nil, "often", (round*13+i)%300), fmt.Appendf(nil, "%02000d", round)})
		}
		for _, op := range ops {
			want[string(op.Key)] = string(op.Value)
			if op.Value == nil {
				delete(want, string(op.Key))
			}
		}
		if err := store.Write(ops); err != nil {
			t.Fatal(err)
		}
		largest = max(largest, store.Size())
		if store.sweep == nil {
			store.Tend()
			continue
		}
		// This write came after the snapshot. The copy is what a crash leaves just as the swap begins.
		<-store.sweep.done
		store.Tend()
		sweeps++
		crashed := snapshot(t, dir)
		index := filepath.Join(crashed, indexName)
		if err := errors.Join(os.Rename(index, index+".swept"), os.Mkdir(index, 0o700)); err != nil {
			t.Fatal(err)
		}
		expectSound(t, fmt.Sprint("after sweep ", sweeps), crashed, want)
	}
	if sweeps < 2 || largest > 2*SweepSlack {
		t.Errorf("%d sweeps, and the tables reached %d bytes", sweeps, largest)
	}
}

func FuzzStoredFiles(f *testing.F) {
	for _, build := range []func(testing.TB, int) (string, map[string]string){crashed, crashedFirstRelease} {
		dir, _ := build(f, 20)
		paths, _ := filepath.Glob(filepath.Join(dir, indexName, "*"))
		for _, path := range append(paths, filepath.Join(dir, "journal")) {
			content := readAll(f, path)
			f.Add(content[:min(len(content), 2000)])
		}
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		check := func(r record) {
			if len(r.key) == 0 {
				t.Fatal("a record without a key")
			}
		}
		readTable(content, check)
		readLog(content, true, check)
		if len(content) >= 4 {
			readBlock(content, check)
		}
		j := new(journal)
		j.decode(content)
		decoded, _ := decodeOps(nil, content)
		salvaged, _ := salvagePieces(content, 0)
		for _, op := range slices.Concat(j.ops(), decoded, salvaged) {
			check(record{key: op.Key})
		}
		if tables, sound := decodeManifest(content); sound {
			again, _ := decodeManifest(encodeManifest(tables))
			if !slices.Equal(tables, again) {
				t.Fatalf("the tables %v read back as %v", tables, again)
			}
		}
	})
}

func FuzzFramesReadBack(f *testing.F) {
	f.Add([]byte("key"), []byte("value"), uint8(200))
	f.Fuzz(func(t *testing.T, key, value []byte, count uint8) {
		op := Op{append([]byte{'k'}, key...), append([]byte{}, value...)}
		ops := slices.Repeat([]Op{op, {Key: op.Key}}, int(count))
		frame, _, fits := appendFrame(nil, 0, 7, ops)
		if !fits {
			return
		}
		j := new(journal)
		j.decode(frame)
		if got := j.ops(); j.last != 7 || !reflect.DeepEqual(got, append(ops, commitOp(7))) {
			t.Fatalf("commit %d, with %d ops of %d", j.last, len(got), len(ops))
		}
	})
}

func readAll(t testing.TB, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func writeAll(t testing.TB, path string, content []byte) {
	t.Helper()
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
}

func manyOps(count int, value string) (ops []Op, contents map[string]string) {
	contents = map[string]string{}
	for i := range count {
		key := fmt.Sprintf("many-%09d", i)
		ops = append(ops, set(key, value))
		contents[key] = value
	}
	return ops, contents
}
