package kvstore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func open(t testing.TB, dir string) (*Store, map[string]string) {
	t.Helper()
	got := map[string]string{}
	setAside := func(path string) error { return os.Rename(path, filepath.Join(t.TempDir(), "aside")) }
	store, err := Open(dir, setAside, func(key, value []byte) { got[string(key)] = string(value) })
	if err != nil {
		t.Fatal(err)
	}
	return store, got
}

// crashed returns a copy of the files of a running store that has both tables and a log, and what it holds.
func crashed(t testing.TB, keys int) (string, map[string]string) {
	dir, want := t.TempDir(), map[string]string{}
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
	copied := t.TempDir()
	if err := os.CopyFS(copied, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return copied, want
}

func TestOwnReaderAgreesWithBadger(t *testing.T) {
	dir, want := crashed(t, 3000)
	salvaged := map[string]string{}
	for key, value := range salvage(filepath.Join(dir, "index"), false) {
		salvaged[key] = string(value)
	}
	delete(salvaged, commitKey)
	delete(salvaged, continuityKey)
	store, got := open(t, dir)
	defer store.Close()
	if store.Damage != nil || !maps.Equal(got, want) || !maps.Equal(salvaged, want) {
		t.Fatalf("damage %v; Badger has %d keys and the reader %d, of %d", store.Damage, len(got), len(salvaged), len(want))
	}
}

func TestDamageIsNoticedAndCostsLittle(t *testing.T) {
	pristine, want := crashed(t, 3000)
	random := rand.New(rand.NewPCG(1, 2))
	files, _ := filepath.Glob(filepath.Join(pristine, "index", "*"))
	for _, path := range append(files, filepath.Join(pristine, "journal"), filepath.Join(pristine, "witness")) {
		content, _ := os.ReadFile(path)
		used := min(len(content), 60000)
		flipped := append([]byte(nil), content...)
		flipped[random.IntN(used)] ^= 4
		for kind, damaged := range map[string][]byte{"emptied": nil, "cut": content[:used/2], "flipped": flipped} {
			name, _ := filepath.Rel(pristine, path)
			dir := t.TempDir()
			if err := os.CopyFS(dir, os.DirFS(pristine)); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(filepath.Join(dir, name), damaged, 0o600); err != nil {
				t.Fatal(err)
			}
			store, got := open(t, dir)
			if store.Damage == nil && !maps.Equal(got, want) {
				t.Errorf("%s %s: %d of %d keys, and no damage reported", name, kind, len(got), len(want))
			}
			if kind == "flipped" && len(got) < len(want)-150 || kind == "cut" && len(got) < len(want)/3 {
				t.Errorf("%s %s: only %d of %d keys kept", name, kind, len(got), len(want))
			}
			if err := store.Write([]Op{{[]byte("after"), []byte("x")}}); err != nil || store.Close() != nil {
				t.Fatalf("%s %s: %v", name, kind, err)
			}
			store, again := open(t, dir)
			if _ = store.Close(); store.Damage != nil || len(again) != len(got)+1 {
				t.Errorf("%s %s: the repair did not last: %v", name, kind, store.Damage)
			}
		}
	}
}

func TestJournalledCommitsAreReplayedOnce(t *testing.T) {
	dir := t.TempDir()
	store, _ := open(t, dir)
	if err := store.journal.append([]Op{{[]byte("a"), []byte("old")}, {[]byte("b"), []byte("kept")}}); err != nil {
		t.Fatal(err)
	}
	_ = store.Close()
	store, _ = open(t, dir)
	large := []Op{{[]byte("a"), []byte("new")}}
	for i := range 5000 {
		large = append(large, Op{fmt.Append(nil, "n", i), []byte("too many for one transaction")})
	}
	if err := store.Write(large); err != nil || store.Behind() {
		t.Fatal(err)
	}
	_ = store.Close()
	store, got := open(t, dir)
	if _ = store.Close(); got["a"] != "new" || got["b"] != "kept" || len(got) != 5002 {
		t.Fatalf("a=%q b=%q, %d keys", got["a"], got["b"], len(got))
	}
}

func TestSweepsBoundTheFilesAndACrashAtAnyPointLosesNothing(t *testing.T) {
	dir, want, sweeps, largest := t.TempDir(), map[string]string{}, 0, int64(0)
	store, _ := open(t, dir)
	defer store.Close()
	for round := range 150 {
		ops := []Op{{Key: fmt.Append(nil, "once", round-7)}, {fmt.Append(nil, "once", round), []byte("x")}}
		for i := range 40 {
			ops = append(ops, Op{fmt.Append(nil, "often", (round*13+i)%300), fmt.Appendf(nil, "%02000d", round)})
		}
		for _, op := range ops {
			if want[string(op.Key)] = string(op.Value); op.Value == nil {
				delete(want, string(op.Key))
			}
		}
		if err := store.Write(ops); err != nil {
			t.Fatal(err)
		}
		if largest = max(largest, store.Size()); store.sweep == nil {
			store.Tend()
			continue
		}
		// This write came after the snapshot. The copy is what a crash leaves just as the swap begins.
		<-store.sweep.done
		store.Tend()
		sweeps++
		crashed := t.TempDir()
		if err := errors.Join(os.CopyFS(crashed, os.DirFS(dir)), os.Rename(crashed+"/index", crashed+"/index.swept"), os.Mkdir(crashed+"/index", 0o700)); err != nil {
			t.Fatal(err)
		}
		reopened, got := open(t, crashed)
		if _ = reopened.Close(); reopened.Damage != nil || !maps.Equal(got, want) {
			t.Fatalf("after sweep %d: %v, and %d of %d keys", sweeps, reopened.Damage, len(got), len(want))
		}
	}
	if sweeps < 2 || largest > 2*sweepSlack {
		t.Errorf("%d sweeps, and the tables reached %d bytes", sweeps, largest)
	}
}

func FuzzStoredFiles(f *testing.F) {
	dir, _ := crashed(f, 20)
	for _, path := range append(filesEnding(filepath.Join(dir, "index"), ".sst"), filesEnding(filepath.Join(dir, "index"), ".mem")...) {
		content, _ := os.ReadFile(path)
		f.Add(content[:min(len(content), 2000)])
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
		_, _ = decodeOps(content)
	})
}

func TestAJournalWriteThatFailedYetLandedUndoesNoLaterCommit(t *testing.T) {
	dir := t.TempDir()
	store, _ := open(t, dir)
	old := []Op{{[]byte("a"), []byte("old")}}
	_ = store.journal.close()
	failed, card := store.journal.append(old), openJournal(store.journal.path)
	if err := card.append(old); err != nil || failed == nil {
		t.Fatal(err, failed)
	}
	store.journal.file = card.file
	if err := store.Write([]Op{{[]byte("a"), []byte("new")}}); err != nil || store.Close() != nil {
		t.Fatal(err)
	}
	store, got := open(t, dir)
	if _ = store.Close(); got["a"] != "new" {
		t.Errorf("a=%q", got["a"])
	}
}
