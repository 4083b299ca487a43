// Package golden pins the bytes of wire and stored formats in tests.
package golden

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// Read returns the bytes kept in testdata/NAME.hex. With JIMS_NEW_GOLDEN set, a missing file is made from fresh;
// an existing one is never rewritten, because deployed nodes depend on it.
func Read(t testing.TB, name string, fresh []byte) []byte {
	t.Helper()
	path := filepath.Join("testdata", name+".hex")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) && os.Getenv("JIMS_NEW_GOLDEN") != "" {
		text = append(hex.AppendEncode(nil, fresh), '\n')
		err = errors.Join(os.MkdirAll("testdata", 0o755), os.WriteFile(path, text, 0o644))
	}
	if err != nil {
		t.Fatal(err)
	}
	kept, err := hex.AppendDecode(nil, bytes.TrimSpace(text))
	if err != nil {
		t.Fatal(err)
	}
	return kept
}

// Check fails the test unless got is what testdata/NAME.hex holds.
func Check(t testing.TB, name string, got []byte) {
	t.Helper()
	if want := Read(t, name, got); !bytes.Equal(got, want) {
		t.Errorf("the %s format changed:\n got %x\nwant %x", name, got, want)
	}
}
