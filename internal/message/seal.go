package message

import (
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"sync"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	sealingKeySize     = 32
	saltSize           = 12
	sealOverhead       = chacha20poly1305.Overhead
	sealedChunkContent = ChunkSize - sealOverhead
	metaPiece          = 1<<32 - 1 // the nonce of the properties; a chunk's is its index
	secretsRemembered  = 256
)

// errUnreadable reports sealed content that this node's key does not open.
var errUnreadable = errors.New("message is sealed to another node, or sealed wrongly")

// Sealed reports whether only the queue's node can read the properties and the body.
func (h *Header) Sealed() bool { return len(h.SealingKey) > 0 }

// ContentSize is the length of the body as its sender gave it.
func (h *Header) ContentSize() int64 {
	if !h.Sealed() {
		return int64(h.Size)
	}
	return max(0, int64(h.Size)-int64(h.Chunks())*sealOverhead)
}

// Cipher seals or opens the pieces of one message. The zero value passes them through, for unsealed messages.
type Cipher struct{ aead cipher.AEAD }

// ChunkContent is how many of the sender's bytes fill a chunk.
func (c Cipher) ChunkContent() int {
	if c.aead == nil {
		return ChunkSize
	}
	return sealedChunkContent
}

// SealChunk seals a piece of the body in place, growing it by a tag.
func (c Cipher) SealChunk(index int, content []byte) []byte { return c.seal(uint32(index), content) }

// OpenChunk reverses SealChunk, in place.
func (c Cipher) OpenChunk(index int, chunk []byte) ([]byte, error) {
	return c.open(chunk[:0], uint32(index), chunk)
}

// SealProperties returns a message's meta string.
func (c Cipher) SealProperties(properties []Property) []byte {
	return c.seal(metaPiece, encodeProperties(properties))
}

// OpenProperties reverses SealProperties.
func (c Cipher) OpenProperties(meta []byte) ([]Property, error) {
	encoded, err := c.open(nil, metaPiece, meta)
	if err != nil {
		return nil, err
	}
	return decodeProperties(encoded)
}

func nonce(piece uint32) []byte {
	return binary.BigEndian.AppendUint32(make([]byte, chacha20poly1305.NonceSize-4, chacha20poly1305.NonceSize), piece)
}

func (c Cipher) seal(piece uint32, content []byte) []byte {
	if c.aead == nil || len(content) == 0 {
		return content
	}
	return c.aead.Seal(content[:0], nonce(piece), content, nil)
}

func (c Cipher) open(into []byte, piece uint32, sealed []byte) ([]byte, error) {
	if c.aead == nil || len(sealed) == 0 {
		return sealed, nil
	}
	content, err := c.aead.Open(into, nonce(piece), sealed, nil)
	if err != nil {
		return nil, errUnreadable
	}
	return content, nil
}

// Sealer seals messages to other nodes and opens those sealed to its own. It agrees one secret per peer and run,
// and derives a key per message from that. It is safe for concurrent use.
type Sealer struct {
	self *identity.Identity

	mu      sync.Mutex // held by methods whose names end in Locked
	runKey  *ecdh.PrivateKey
	secrets *cache.LRU[agreement, []byte]
}

type agreement struct {
	sealingKey [sealingKeySize]byte
	node       identity.ID
}

// NewSealer returns a sealer for one run of a node.
func NewSealer(self *identity.Identity) *Sealer {
	return &Sealer{self: self, secrets: cache.New[agreement, []byte](secretsRemembered)}
}

// Seal marks a header as sealed to the node that it names, and returns the cipher for its content.
func (s *Sealer) Seal(h *Header) (Cipher, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.runKey == nil {
		var err error
		if s.runKey, err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
			return Cipher{}, err
		}
	}
	h.Origin = s.self.ID()
	h.SealingKey = s.runKey.PublicKey().Bytes()
	h.Salt = make([]byte, saltSize)
	_, _ = rand.Read(h.Salt) // documented never to fail
	return s.cipherLocked(h, s.runKey, identity.ID(h.Node).AgreementKey)
}

// Open returns the cipher for a message's content.
func (s *Sealer) Open(h *Header) (Cipher, error) {
	if !h.Sealed() {
		return Cipher{}, nil
	}
	if identity.ID(h.Node) != s.self.ID() {
		return Cipher{}, errUnreadable
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	sealingKey := func() (*ecdh.PublicKey, error) { return ecdh.X25519().NewPublicKey(h.SealingKey) }
	return s.cipherLocked(h, s.self.AgreementKey(), sealingKey)
}

func (s *Sealer) cipherLocked(
	h *Header, private *ecdh.PrivateKey, public func() (*ecdh.PublicKey, error),
) (Cipher, error) {
	pair := agreement{[sealingKeySize]byte(h.SealingKey), identity.ID(h.Node)}
	secret, known := s.secrets.Get(pair)
	if !known {
		key, err := public()
		if err != nil {
			return Cipher{}, err
		}
		if secret, err = private.ECDH(key); err != nil {
			return Cipher{}, errUnreadable
		}
		s.secrets.Add(pair, secret)
	}
	// The origin is in the key, so a carrier cannot sign another's ciphertext as its own.
	digest := sha256.New()
	for _, part := range [][]byte{[]byte("jims seal"), secret, h.SealingKey, h.Node, h.Origin[:], h.Salt} {
		digest.Write(part)
	}
	aead, err := chacha20poly1305.New(digest.Sum(nil))
	return Cipher{aead}, err
}
