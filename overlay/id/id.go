// Package id makes and reads JXTA IDs.
//
// A UUID-format ID is "urn:jxta:uuid-" and the upper-case hex of 64 bytes: the group's UUID, the thing's own UUID,
// padding, and a type byte. Trailing zeros before the type byte are left out, so the length varies. IDs of other
// formats are kept as opaque strings.
package id

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// ID is a JXTA ID in its full form, beginning "urn:jxta:".
type ID string

// NetGroup is the default peer group, and the only one that this implementation joins.
const NetGroup ID = "urn:jxta:jxta-NetGroup"

// Kind is the type byte of a UUID-format ID.
type Kind byte

// The kinds of ID. Opaque stands for named IDs and for formats other than UUID.
const (
	Opaque Kind = iota
	Codat
	Group
	Peer
	Pipe
	ModuleClass
	ModuleSpec
)

const (
	prefix       = "urn:jxta:"
	uuidPrefix   = prefix + "uuid-"
	netGroupUUID = "YabadabaNPG P2P3"
	maxLength    = 256
)

// New returns a random ID of the given kind in the net group.
func New(kind Kind) ID {
	return Derive(kind, []byte(rand.Text()))
}

// Derive returns the ID in the net group that seed stands for, so that peers can agree on one without meeting.
func Derive(kind Kind, seed []byte) ID {
	sum := sha256.Sum256(seed)
	raw := bytes.TrimRight(append([]byte(netGroupUUID), sum[:16]...), "\x00")
	return ID(fmt.Sprintf("%s%X%02X", uuidPrefix, raw, byte(kind)))
}

// OfKey returns the peer ID that belongs to a public key.
func OfKey(key ed25519.PublicKey) ID {
	return Derive(Peer, key)
}

// Parse accepts an ID with or without its "urn:jxta:" prefix.
func Parse(text string) (ID, error) {
	unique := strings.TrimPrefix(text, prefix)
	format, value, _ := strings.Cut(unique, "-")
	if format == "" || value == "" || len(unique) > maxLength || strings.ContainsFunc(unique, isForeign) {
		return "", fmt.Errorf("%.80q is not a JXTA ID, which looks like urn:jxta:uuid-5961...03", text)
	}
	if format != "uuid" {
		return ID(prefix + unique), nil
	}
	if raw, err := hex.DecodeString(value); err != nil || len(raw) < 2 || len(raw) > 64 {
		return "", fmt.Errorf("%.80q is not a JXTA ID: uuid- must be followed by 2 to 64 bytes in hex", text)
	}
	return ID(uuidPrefix + strings.ToUpper(value)), nil
}

// isForeign reports whether a character has no place in an ID.
func isForeign(r rune) bool {
	lower := r >= 'a' && r <= 'z'
	upper := r >= 'A' && r <= 'Z'
	digit := r >= '0' && r <= '9'
	return !lower && !upper && !digit && !strings.ContainsRune("-_.", r)
}

// Unique returns the ID without its prefix, as endpoint addresses hold it.
func (i ID) Unique() string {
	return strings.TrimPrefix(string(i), prefix)
}

// Kind returns what the ID names.
func (i ID) Kind() Kind {
	value, isUUID := strings.CutPrefix(string(i), uuidPrefix)
	raw, err := hex.DecodeString(value)
	if !isUUID || err != nil || len(raw) == 0 {
		return Opaque
	}
	return Kind(raw[len(raw)-1])
}
