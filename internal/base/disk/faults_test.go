package disk

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAnInjectedFailedSyncLosesTheDataUnlessItLands(t *testing.T) {
	for lands, want := range map[bool]string{false: "synced\x00\x00", true: "synclost"} {
		faults, path := new(Faults), filepath.Join(t.TempDir(), "file")
		if lands {
			faults.LetFailedSyncsLand()
		}
		if err := faults.WriteFile(path, []byte("synced")); err != nil {
			t.Fatal(err)
		}
		file, err := faults.OpenFile(path, os.O_RDWR)
		if err != nil {
			t.Fatal(err)
		}
		faults.Set(Sync, unix.EIO)
		failure := errors.Join(faults.WriteAt(file, []byte("lost"), 4), faults.SyncData(file))
		faults.Set(Sync, nil)
		retry := errors.Join(faults.SyncData(file), file.Close())
		got, _ := os.ReadFile(path)
		if !errors.Is(failure, unix.EIO) || retry != nil || string(got) != want {
			t.Errorf("the syncs gave %v and %v, and left %q; want %q", failure, retry, got, want)
		}
	}
}
