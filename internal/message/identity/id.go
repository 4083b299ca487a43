// Package identity holds who a node is and which network it belongs to: its key pair, the network key, and the
// epoch that tells one run of a node from every other.
package identity

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha512"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
)

// ID is a node's Ed25519 public key.
type ID [ed25519.PublicKeySize]byte

// idLength is the length of an ID as text.
const idLength = 52

// text has no case, padding or punctuation, so IDs and keys survive shells, URLs and dictation.
var text = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// ParseID reads the form that String writes.
func ParseID(s string) (ID, error) {
	raw, err := text.DecodeString(strings.ToLower(s))
	if err != nil || len(raw) != len(ID{}) || len(s) != idLength {
		return ID{}, fmt.Errorf("%q is not a node ID: one has %d letters and digits, as `jims status` shows",
			s, idLength)
	}
	return ID(raw), nil
}

func (id ID) String() string { return text.EncodeToString(id[:]) }

// Short is enough of the ID to tell nodes apart by eye.
func (id ID) Short() string { return id.String()[:8] }

// Key is the compact form that routing tables use.
func (id ID) Key() uint64 { return binary.BigEndian.Uint64(id[:]) }

// IsZero reports whether id names no node.
func (id ID) IsZero() bool { return id == ID{} }

// Verify reports whether the node signed data.
func (id ID) Verify(data, signature []byte) bool { return ed25519.Verify(id[:], data, signature) }

// AgreementKey is the X25519 form of the ID, so that knowing a node's ID is enough to encrypt to it.
func (id ID) AgreementKey() (*ecdh.PublicKey, error) {
	point, err := new(edwards25519.Point).SetBytes(id[:])
	if err != nil {
		return nil, fmt.Errorf("%s is not a node ID: check it for typing mistakes", id)
	}
	return ecdh.X25519().NewPublicKey(point.BytesMontgomery())
}

// Negative is the sign bit of the ID, which its agreement key lacks.
func (id ID) Negative() bool { return id[len(id)-1]&0x80 != 0 }

// FromAgreementKey reverses ID.AgreementKey, by the map y = (u-1)/(u+1) between the two forms of the curve.
func FromAgreementKey(key [32]byte, negative bool) (ID, error) {
	var u, one, below, above field.Element
	_, _ = u.SetBytes(key[:]) // fails only on a wrong length
	below.Subtract(&u, one.One())
	id := ID(below.Multiply(&below, above.Invert(above.Add(&u, &one))).Bytes())
	if negative {
		id[len(id)-1] |= 0x80
	}
	if _, err := new(edwards25519.Point).SetBytes(id[:]); err != nil {
		return ID{}, errors.New("the key belongs to no node ID")
	}
	return id, nil
}

// Identity is a node's private key.
type Identity struct {
	id        ID
	signing   ed25519.PrivateKey
	agreement *ecdh.PrivateKey
}

// New makes a random identity.
func New() *Identity { return FromSeed(randomSecret()) }

// FromSeed makes the identity that a secret seed stands for.
func FromSeed(seed [32]byte) *Identity {
	signing := ed25519.NewKeyFromSeed(seed[:])
	expanded := sha512.Sum512(seed[:])
	agreement, _ := ecdh.X25519().NewPrivateKey(expanded[:32]) // fails only on a wrong length
	return &Identity{id: ID(signing[ed25519.SeedSize:]), signing: signing, agreement: agreement}
}

// ID returns the public half.
func (i *Identity) ID() ID { return i.id }

// Sign signs data.
func (i *Identity) Sign(data []byte) []byte { return ed25519.Sign(i.signing, data) }

// AgreementKey is the private half of ID.AgreementKey.
func (i *Identity) AgreementKey() *ecdh.PrivateKey { return i.agreement }

// String keeps the private key out of logs.
func (i *Identity) String() string { return i.id.String() }

func randomSecret() (secret [32]byte) {
	_, _ = rand.Read(secret[:]) // documented never to fail
	return secret
}
