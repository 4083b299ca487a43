package identity

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// hide makes reads of a file fail with an error that says nothing about its content, until it is restored.
func hide(t *testing.T, path string) (restore func()) {
	if err := errors.Join(os.Rename(path, path+".hidden"), os.Symlink(path, path)); err != nil {
		t.Fatal(err)
	}
	return func() {
		if _, err := os.Readlink(path); err != nil {
			t.Errorf("%s was replaced", path)
		}
		if err := os.Rename(path+".hidden", path); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAKeyThatCannotBeReadJustNowIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	first, _, err := Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer hide(t, filepath.Join(dir, identityName))()
	if again, _, err := Load(dir); err != nil || again.ID() != first.ID() {
		t.Errorf("the copy was not used: %v", err)
	}
	defer hide(t, filepath.Join(dir, identityName+copySuffix))()
	if _, _, err := Load(dir); err == nil {
		t.Error("a new identity was made")
	}
}

func TestEpochsThatCannotBeReadJustNowAreLeftAlone(t *testing.T) {
	dir := t.TempDir()
	begin(t, dir)
	defer hide(t, filepath.Join(dir, epochsName))()
	if _, err := OpenEpochs(dir); err == nil {
		t.Error("they were taken for absent")
	}
}
