package identity

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
)

const (
	networkKeyPrefix = "jims1-"
	checksumSize     = 3
)

// NetworkKey is the secret that the nodes of one network share.
type NetworkKey struct{ secret [32]byte }

// NewNetworkKey makes a random key.
func NewNetworkKey() NetworkKey { return NetworkKey{randomSecret()} }

// ParseNetworkKey reads the form that Reveal writes, with any space around it. Its errors never quote the key.
func ParseNetworkKey(s string) (NetworkKey, error) {
	secret, err := decodeSecret(networkKeyPrefix, s)
	if err != nil {
		return NetworkKey{}, fmt.Errorf("not a network key: %w; copy the whole line that `jims keygen` printed", err)
	}
	return NetworkKey{secret}, nil
}

// Reveal returns the key as one line of text.
func (k NetworkKey) Reveal() string { return encodeSecret(networkKeyPrefix, k.secret) }

// Derive returns an independent key for one purpose.
func (k NetworkKey) Derive(purpose string) []byte {
	mac := hmac.New(sha256.New, k.secret[:])
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// String is a fingerprint that is safe to show: nodes with the same one share a key.
func (k NetworkKey) String() string { return text.EncodeToString(k.Derive("jims fingerprint")[:5]) }

func checksum(secret []byte) []byte {
	sum := sha256.Sum256(secret)
	return sum[:checksumSize]
}

func encodeSecret(prefix string, secret [32]byte) string {
	return prefix + text.EncodeToString(append(secret[:], checksum(secret[:])...))
}

func decodeSecret(prefix, s string) (secret [32]byte, err error) {
	body, ok := strings.CutPrefix(strings.ToLower(strings.TrimSpace(s)), prefix)
	if !ok {
		return secret, fmt.Errorf("it does not begin with %q", prefix)
	}
	if want := text.EncodedLen(len(secret) + checksumSize); len(body) != want {
		return secret, fmt.Errorf("it has %d characters instead of %d", len(prefix)+len(body), len(prefix)+want)
	}
	raw, err := text.DecodeString(body)
	if err != nil || len(raw) != len(secret)+checksumSize ||
		!bytes.Equal(raw[len(secret):], checksum(raw[:len(secret)])) {
		return secret, errors.New("a character in it is wrong")
	}
	return [32]byte(raw), nil
}
