package identity

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestIdentitySurvivesDamageToEitherFile(t *testing.T) {
	dir := t.TempDir()
	first, source, err := Load(dir)
	if err != nil || source != Created {
		t.Fatal(source, err)
	}
	for _, name := range []string{"identity.key", "identity.key.copy", "identity.key"} {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte("garbage"), 0o600); err != nil {
			t.Fatal(err)
		}
		again, source, err := Load(dir)
		if err != nil || source != Loaded || again.ID() != first.ID() {
			t.Fatalf("after damage to %s: %v, %v, %v", name, again, source, err)
		}
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Fatalf("%s was not repaired as 0600: %v, %v", name, info, err)
		}
	}
	for _, name := range []string{"identity.key", "identity.key.copy"} {
		if err := os.Truncate(filepath.Join(dir, name), 0); err != nil {
			t.Fatal(err)
		}
	}
	if _, source, err := Load(dir); err != nil || source != Replaced {
		t.Fatalf("with both files lost: %v, %v", source, err)
	}
}

func TestNetworkKeyText(t *testing.T) {
	key := NewNetworkKey()
	line := key.Reveal()
	if got, err := ParseNetworkKey(" \t" + strings.ToUpper(line) + " \r\n"); err != nil || got != key {
		t.Fatalf("a pasted key gave %v, %v", got, err)
	}
	typo := []byte(line)
	typo[20] = 'a'
	if line[20] == 'a' {
		typo[20] = 'b'
	}
	for _, bad := range []string{"", "hunter2", line[:30], string(typo)} {
		if _, err := ParseNetworkKey(bad); err == nil || strings.Contains(err.Error(), line[8:18]) {
			t.Errorf("%q gave %v", bad, err)
		}
	}
	if shown := fmt.Sprintf("%v %+v %s", key, key, key); len(shown) != 3*8+2 {
		t.Errorf("formatting shows more than the fingerprint: %s", shown)
	}
}

func TestAgreementKeysMatch(t *testing.T) {
	node := New()
	public, err := node.ID().AgreementKey()
	if err != nil || !bytes.Equal(public.Bytes(), node.AgreementKey().PublicKey().Bytes()) {
		t.Fatalf("the converted ID is not the public half: %v", err)
	}
	if id, err := FromAgreementKey([32]byte(public.Bytes()), node.ID().Negative()); err != nil || id != node.ID() {
		t.Fatal(id, err)
	}
	if id, err := ParseID(node.ID().String()); err != nil || id != node.ID() {
		t.Fatal(id, err)
	}
}

// begin starts a run in a data directory.
func begin(t *testing.T, dir string) History {
	t.Helper()
	epochs, err := OpenEpochs(dir)
	if err != nil {
		t.Fatal(err)
	}
	return epochs.Begin()
}

func TestClonesGetDifferentEpochsAndSeeEachOtherAsForeign(t *testing.T) {
	original, clone := t.TempDir(), t.TempDir()
	shared := begin(t, original).Current()
	if err := os.CopyFS(clone, os.DirFS(original)); err != nil {
		t.Fatal(err)
	}
	a, b := begin(t, original), begin(t, clone)
	if a.Current().Start() != 2 || !a.Foreign(b.Current()) || !b.Foreign(a.Current()) || a.Foreign(shared) {
		t.Fatalf("histories %x and %x", a, b)
	}
}

func FuzzParseKeys(f *testing.F) {
	f.Add(NewNetworkKey().Reveal())
	f.Add(New().ID().String())
	f.Fuzz(func(t *testing.T, s string) {
		if key, err := ParseNetworkKey(s); err == nil && key.Reveal() != strings.ToLower(strings.TrimSpace(s)) {
			t.Fatalf("%q parsed as another key", s)
		}
		if id, err := ParseID(s); err == nil && id.String()[:idLength-1] != strings.ToLower(s)[:idLength-1] {
			t.Fatalf("%q parsed as %s", s, id)
		}
	})
}
