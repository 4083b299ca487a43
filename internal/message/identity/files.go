package identity

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/jims-mesh/jims/internal/base/atomicfile"
	"github.com/jims-mesh/jims/internal/base/disk"
)

const identityPrefix = "jims1-identity-"

// The files in a data directory.
const (
	identityName   = "identity.key"
	networkKeyName = "network.key"
	copySuffix     = ".copy"
	epochsName     = "epochs"
)

// Source says where a key came from.
type Source int

// The ways in which a key is found.
const (
	Loaded   Source = iota // read from its file or the file's copy
	Created                // there was none
	Replaced               // the file and its copy were both damaged, and are set aside
)

// Load returns the identity kept in dir, making one at the first start.
func Load(dir string) (*Identity, Source, error) {
	seed, source, err := loadSecret(filepath.Join(dir, identityName), identityPrefix)
	if err != nil {
		return nil, source, err
	}
	return FromSeed(seed), source, nil
}

// OwnNetworkKeyPath is where a node that was given no network key keeps the one it made.
func OwnNetworkKeyPath(dir string) string { return filepath.Join(dir, networkKeyName) }

// LoadOwnNetworkKey returns the network key kept in dir, making one if there is none.
func LoadOwnNetworkKey(dir string) (NetworkKey, Source, error) {
	secret, source, err := loadSecret(OwnNetworkKeyPath(dir), networkKeyPrefix)
	return NetworkKey{secret}, source, err
}

// loadSecret keeps a secret in two files, and repairs either from the other: one bad block must not rename a node.
func loadSecret(path, prefix string) (secret [32]byte, source Source, err error) {
	var stale, damaged []string
	var unread error
	found := false
	card := disk.Card{Dir: filepath.Dir(path)}
	for _, name := range []string{path, path + copySuffix} {
		content, err := card.ReadFile(name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			stale = append(stale, name)
			continue
		case errors.Is(err, fs.ErrPermission):
			return secret, source, fmt.Errorf("%w; run as the user who owns the data directory", err)
		case err != nil && !disk.IsVerdict(err):
			unread = err // it may be sound, so it is left alone
			continue
		}
		candidate, err := decodeSecret(prefix, string(content))
		switch {
		case err != nil:
			stale = append(stale, name)
			damaged = append(damaged, name)
		case !found:
			secret = candidate
			found = true
			_ = os.Chmod(name, 0o600) // a restored backup may have lost its modes; a read-only disk cannot be helped
		case candidate != secret:
			stale = append(stale, name)
		}
	}
	if !found && unread != nil {
		return secret, source, fmt.Errorf("cannot read the node's key: %w", unread)
	}
	if !found {
		secret = randomSecret()
		source = Created
		if len(damaged) > 0 {
			source = Replaced
		}
	}
	for _, name := range damaged {
		_ = os.Rename(name, name+".damaged")
	}
	for _, name := range stale {
		if err := atomicfile.Write(name, []byte(encodeSecret(prefix, secret)+"\n")); err != nil && !found {
			return secret, source, fmt.Errorf("cannot save a new key: %w; choose a writable data directory", err)
		}
	}
	return secret, source, nil
}

// Files names what a node keeps in its data directory for its identity and, if it makes its own, its network key.
// They are only ever read or replaced.
func Files(ownNetworkKey bool) []string {
	names := []string{identityName, identityName + copySuffix, epochsName}
	if ownNetworkKey {
		names = append(names, networkKeyName, networkKeyName+copySuffix)
	}
	return names
}
