package beacon

import (
	"bytes"
	"crypto/cipher"
	"crypto/rand"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	magic   = "jims"
	version = 1
	// headerSize covers the magic and the version, which are authenticated but readable.
	headerSize = len(magic) + 1
	// maxPacket fits the smallest MTU that IPv6 or a tunnel would allow.
	maxPacket = 1200
)

var (
	errNotBeacon = errors.New("not a beacon")
	errOtherKey  = errors.New("a beacon under another network key")
	errNewer     = errors.New("a beacon of a newer version")
)

func newCipher(key identity.NetworkKey) cipher.AEAD {
	aead, _ := chacha20poly1305.New(key.Derive("jims beacon")) // fails only on a wrong length
	return aead
}

func seal(aead cipher.AEAD, b *wire.Beacon) []byte {
	content, _ := b.MarshalMsg(nil) // its fields always encode
	packet := append(append(make([]byte, 0, 256), magic...), version)
	nonce := make([]byte, aead.NonceSize())
	_, _ = rand.Read(nonce) // documented never to fail
	return aead.Seal(append(packet, nonce...), nonce, content, bytes.Clone(packet))
}

// IsBeacon reports whether a packet begins as a beacon does.
func IsBeacon(packet []byte) bool { return bytes.HasPrefix(packet, []byte(magic)) }

// roomIn returns how many bytes the lists of a bulletin may have, if the beacon is to fit a packet.
func roomIn(b *wire.Beacon) int {
	// The counter, the interval, another link's ports and the bulletin's keys may take so much.
	const toCome = 40
	content, _ := b.MarshalMsg(nil) // its fields always encode
	return maxPacket - headerSize - chacha20poly1305.NonceSize - chacha20poly1305.Overhead - len(content) - toCome
}

// open returns a beacon and which of the ciphers it was sealed with.
func open(ciphers []cipher.AEAD, packet []byte) (b wire.Beacon, key int, err error) {
	const contentAt = headerSize + chacha20poly1305.NonceSize
	switch {
	case len(packet) < contentAt+chacha20poly1305.Overhead || len(packet) > maxPacket:
		return b, 0, errNotBeacon
	case string(packet[:len(magic)]) != magic || packet[len(magic)] < version:
		return b, 0, errNotBeacon
	case packet[len(magic)] > version:
		return b, 0, errNewer
	}
	header := packet[:headerSize]
	nonce := packet[headerSize:contentAt]
	for key, aead := range ciphers {
		if content, err := aead.Open(nil, nonce, packet[contentAt:], header); err == nil {
			if _, err := b.UnmarshalMsg(content); err != nil {
				return b, key, errNotBeacon
			}
			return b, key, nil
		}
	}
	return b, 0, errOtherKey
}
